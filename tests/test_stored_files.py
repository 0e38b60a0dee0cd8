"""What a release stored opens in every later one. Each format version keeps its folder in tests/stored."""

from pathlib import Path

import numpy as np
import pytest

import torchsar as ts
from tests.helpers import point_data, relative_error
from torchsar.core.version import CONFIG_VERSION

every_version = pytest.mark.parametrize(
    "folder", [Path(__file__).parent / "stored" / str(version) for version in range(1, CONFIG_VERSION + 1)]
)


@every_version
def test_a_stored_config_gives_the_stored_result(cli, folder):
    cli("demo", "--config", folder / "config.yaml", "output=again")
    with np.load(folder / "result.npz") as stored, np.load("again/result.npz") as again:
        assert set(stored) <= set(again)
        assert relative_error(again["image"], stored["image"]) < 1e-3


@every_version
def test_stored_weights_still_image(folder):
    result = ts.reconstruct(point_data(), ts.learning.load(folder).method, grid=ts.Grid(12, 0.25))
    assert result.power.argmax() == 4 * 12 + 10


def test_a_config_from_a_later_release_is_refused_with_the_remedy(cli):
    Path("later.yaml").write_text(f"format_version: {CONFIG_VERSION + 1}\n")
    assert "upgrade torchsar" in cli("demo", "--config", "later.yaml", fails=True)
