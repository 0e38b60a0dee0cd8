"""`quicklook.png`: its orientation, its pixels and its scale."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image


def test_the_quicklook_has_the_first_row_on_top_square_pixels_and_the_batchs_scale(real_data, cli):
    Path("in").mkdir()
    speckle = np.random.default_rng(0).normal(size=(60, 200, 2)) @ [1, 1j]
    for name, gain in (("bright", 10), ("dark", 1)):
        np.save(f"in/{name}.npy", gain * speckle * np.where(np.arange(60) < 30, 3, 1)[:, None])
    cli("enhance", "in", "input.spacing=[2,10]", "output=out")
    reports = [json.loads(Path(f"out/{name}/report.json").read_text())["quicklook"] for name in ("bright", "dark")]
    bright, dark = (
        np.asarray(Image.open(Path(f"out/{name}/quicklook.png")).copy(), float) for name in ("bright", "dark")
    )
    per_db = 255 / (reports[0]["white (dB)"] - reports[0]["black (dB)"])
    assert reports[0] == reports[1]
    assert bright.shape == (60, 40)
    assert (bright - dark).mean() / per_db == pytest.approx(20, abs=0.3)
    assert dark[:25].mean() / per_db + reports[0]["black (dB)"] == pytest.approx(10 * np.log10(18), abs=0.5)
    cli("reconstruct", real_data / "terrain/envisat.h5", "method=matched", "output=envisat")
    with Image.open("envisat/quicklook.png") as picture:
        assert picture.width / picture.height == pytest.approx(7.8 / np.sin(np.radians(19)) / 4.07, rel=0.05)
