"""The results, configs and weights that a release's commands stored open whole, and repeat."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch

import torchsar as ts
from tests.helpers import relative_error
from tests.release.record import STORED
from tests.release.runs import IMAGING, TRAINING

pytestmark = pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")


@pytest.fixture(params=sorted(folder.parent.name for folder in STORED.glob("*/runs")), autouse=True)
def stored_runs(request, cli):
    shutil.copytree(STORED / request.param / "runs", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", IMAGING)
def test_a_stored_config_gives_every_stored_array(cli, name):
    cli(IMAGING[name].split()[0], "--config", name, "output=again")
    with np.load(f"{name}/result.npz") as stored, np.load("again/result.npz") as again:
        for field in set(stored) - {"format_version"}:
            size = np.nanmax(np.abs(stored[field]), initial=0)
            found = again[field]
            if field == "relative_phase":  # where a pixel is blank, it was 0 or ±π and is NaN
                is_blank = (stored["image"] == 0).any(0)
                found = np.where(is_blank & np.isnan(found), stored[field], found)
            np.testing.assert_allclose(found, stored[field], atol=2e-3 * size, err_msg=field)


@pytest.mark.parametrize("name", TRAINING)
def test_stored_weights_image_as_they_did(cli, name):
    result = ts.reconstruct(ts.read("pulses.npz"), ts.learning.load(name).method, grid=ts.Grid(12, 0.25))
    assert relative_error(result.image, torch.load("trained.pt", weights_only=True)[name]) < 1e-3
    assert "trained" in cli("evaluate", f"weights={name}", "examples=1", "output=test")


def parameters(run):
    return torch.nn.utils.parameters_to_vector(ts.learning.load(run).parameters())


@pytest.mark.parametrize("name", TRAINING)
def test_a_stored_training_config_gives_the_stored_weights(cli, name):
    cli("train", "--config", name, "output=again")
    assert relative_error(parameters("again"), parameters(name)) < 1e-3


def test_a_stored_checkpoint_resumes_by_the_same_command(cli):
    Path("cut").mkdir()
    shutil.copy("trained_dedr/checkpoint.safetensors", "cut")
    assert "resuming" in cli(*TRAINING["trained_dedr"].split(), "output=cut")
    assert relative_error(parameters("cut"), parameters("trained_dedr")) < 1e-6


def test_saved_results_still_write_all_their_files():
    expected = {
        "autofocus": {"autofocus.png", "weights.png", "points.csv"},
        "anisotropy": {"scatterers.csv"},
        "map": {"power.tiff"},
    }
    for name, result in torch.load("objects.pt", weights_only=False)["results"].items():
        result.save(f"saved-{name}", export="tiff")
        assert expected[name] <= set(json.loads(Path(f"saved-{name}/report.json").read_text())["files"])
    assert corner_of("saved-map/power.tiff") == (5e5, 4e6)


def test_saved_data_keep_their_wavefronts_and_their_place():
    pulses, image = torch.load("objects.pt", weights_only=False)["data"]
    plane, exact = (ts.reconstruct(pulses, "matched", model=model).image for model in ("plane", "exact"))
    assert torch.equal(plane, exact)
    ts.reconstruct(image, "matched").save("out", export="tiff")
    assert corner_of("out/power.tiff") == (5e5, 4e6)


def corner_of(path):
    with rasterio.open(path) as tiff:
        return tiff.transform.c, tiff.transform.f
