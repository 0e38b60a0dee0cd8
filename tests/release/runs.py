"""Small runs of the command line, whose results, configs and weights a release stores."""

import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import rasterio
import torch

import torchsar as ts
from tests.helpers import point_data, save_npz
from tests.io.files import banded, write_raster
from torchsar.cli import main
from torchsar.io.weights import read_weights
from torchsar.learning.storage import write

PULSES = "reconstruct pulses.npz grid.shape=12 grid.spacing=0.25"
SHORT = "train.steps=2 train.batch_size=1 train.examples=1"
IMAGING = {
    **{name: f"{PULSES} method={name}" for name in ("matched", "pfa", "point", "joint", "learned")},
    "anisotropy": "reconstruct pulses.npz grid.shape=20 grid.spacing=0.25 method=anisotropy",
    **{name: f"{PULSES} method={name} method.iterations=5" for name in ("region", "fused_lasso", "dedr")},
    "dictionary": f"{PULSES} method=dictionary method.iterations=5 method.squares=[2] method.lines=[]",
    "weight": f"{PULSES} method.weight=auto method.p=1",
    "subapertures": f"{PULSES} subapertures.width=1.5 frequency_fraction=0.5 method.p=1",
    "autofocus": f"{PULSES} autofocus=true model=exact method=matched",
    "tiles": "reconstruct image.tif tiles.size=20 tiles.overlap=4 method.p=1",
    "enhance": "enhance image.tif",
}
TRAINING = {
    "trained": f"train pulses.npz grid.shape=12 grid.spacing=0.25 method.iterations=3 {SHORT}",
    "trained_dedr": f"train method=dedr data=speckle data.size=16 method.iterations=2 {SHORT}",
}
KEPT = ("config.yaml", "result.npz", "weights.safetensors", "checkpoint.safetensors")


def write_inputs():
    """A faint point in the grid and a bright one beside it, so that the margin matters; and an image on a map."""
    data = point_data([[1.0, -0.5], [2.1, 0.3]], [1j, 10], snr=30, elevation=[30, 30.1], pulses=24, frequencies=24)
    save_npz("pulses.npz", data, samples=data.samples.to(torch.complex64))
    pixels = np.asarray(banded((24, 24), (ts.Band(0.8),) * 2, 0), np.complex64)
    write_raster(Path("image.tif"), pixels, crs="EPSG:32633", transform=rasterio.Affine(2, 0, 5e5, 0, -2, 4e6))


def record_runs(folder):
    folder.mkdir()
    with chdir(folder), warnings.catch_warnings(action="ignore"):
        write_inputs()
        for name, command in (IMAGING | TRAINING).items():
            assert main([*command.split(), f"output={name}"]) == 0
            for file in Path(name).iterdir():
                if file.name not in KEPT:
                    file.unlink()
            without_folder(Path(name), f"{folder}/")
        data, grid = ts.read("pulses.npz"), ts.Grid(12, 0.25)
        images = {name: ts.reconstruct(data, ts.learning.load(name).method, grid=grid).image for name in TRAINING}
        torch.save(images, "trained.pt")
        results = {
            "autofocus": ts.reconstruct(data, "joint", grid=grid, autofocus=True, weight="auto"),
            "anisotropy": ts.reconstruct(data, "anisotropy", grid=ts.Grid(20, 0.25)),
            "map": ts.reconstruct(ts.read("image.tif"), "dedr", iterations=2),
        }
        torch.save(
            {"results": results, "data": [point_data(pulses=8, frequencies=8), ts.read("image.tif")]}, "objects.pt"
        )


def without_folder(run, folder):
    """Inputs are stored by their absolute paths, which would hold on this machine only."""
    config = run / "config.yaml"
    config.write_text(config.read_text().replace(folder, ""))
    for file in run.glob("*.safetensors"):
        tensors, facts = read_weights(file)
        facts["config"]["inputs"] = [each.removeprefix(folder) for each in facts["config"]["inputs"]]
        write(file, tensors, facts)
