"""The files of `method=covariance`, and its training."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import torch
from PIL import Image
from torchsar.experiments.benchmarks import covariance_cases as cases
from torchsar.experiments.benchmarks.prior_cases import discs

import torchsar as ts


def saved(folder, names, samples):
    Path(folder).mkdir()
    for name, each in zip(names, samples, strict=True):
        np.save(f"{folder}/{name}.npy", each.numpy())
    return [f"{folder}/{name}.npy" for name in names]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("tiles", [[], ["tiles.size=80", "tiles.overlap=16"]], ids=["whole", "tiles"])
@pytest.mark.slow
def test_enhance_adds_polarimetry_to_what_learned_gives(cli, real_data, tiles):
    file = next((real_data / "nisar").glob("calib*"))
    cli("enhance", file, "output=out", *tiles)
    cli("enhance", file, "output=plain", "method.polarimetry=false", *tiles)
    ours, plain = (dict(np.load(f"{each}/result.npz")) for each in ("out", "plain"))
    assert set(ours) - set(plain) == {"covariance", "entropy", "anisotropy", "alpha"}
    assert all(np.array_equal(ours[name], each) for name, each in plain.items())
    assert "already done" in cli("enhance", file, "output=out", *tiles)
    assert "polarimetry: true" in Path("out/config.yaml").read_text()
    assert ours["alpha"][50, 25] < 20 < np.median(ours["alpha"])

    assert Path("out/T3/config.txt").read_text().split()[1::3] == ["100", "50", "monostatic", "full"]
    hh, hv, vh, vv = (ts.read(file).header.channels.index(each) for each in ("HH", "HV", "VH", "VV"))
    matrix = ours["covariance"] * ours["intensity_factor"].mean()
    expected = {
        "T22": (matrix[hh, hh] + matrix[vv, vv] - 2 * matrix[hh, vv]).real / 2,
        "T13_imag": (matrix[hh, hv] + matrix[hh, vh] + matrix[vv, hv] + matrix[vv, vh]).imag / 2,
    }
    for name, values in expected.items():
        with rasterio.open(f"out/T3/{name}.bin") as written:
            np.testing.assert_allclose(written.read(1), values, rtol=1e-3, atol=1e-4 * np.median(matrix[hh, hh].real))


def test_a_second_run_replaces_the_folder_of_matrices_but_no_file_of_the_users(cli):
    files = saved(
        "in", ["VH", "VV"], cases.formed(cases.dates(discs(40, 1), 0, 1)).samples * torch.tensor([[[0.3]], [[1]]])
    )
    cli("reconstruct", *files, "method=covariance", "output=out")
    assert Path("out/C2/config.txt").read_text().endswith("pp2\n")
    assert np.fromfile("out/C2/C11.bin", "<f4").mean() > 5 * np.fromfile("out/C2/C22.bin", "<f4").mean()
    assert {"C2/C12_real.bin", "composite.png"} < set(json.loads(Path("out/report.json").read_text())["files"])
    Path("out/C2/mine.txt").touch()
    cli("reconstruct", *files, "method=matched", "output=out", "overwrite=true")
    assert [each.name for each in Path("out/C2").iterdir()] == ["mine.txt"]


def test_dates_get_tiffs_and_a_composite_on_one_scale(cli):
    ground = cases.dates(torch.ones(64, 64), 0.6, 2)
    ground[1, :, 32:] *= 0.3
    cli(
        "reconstruct",
        *saved("in", ["may", "june"], cases.formed(ground).samples),
        "method=covariance",
        "export=tiff",
        "output=out",
    )
    stored = np.load("out/result.npz")
    for name in ("phase", "coherence", "change"):
        np.testing.assert_array_equal(tifffile.imread(f"out/{name}.tiff").squeeze(), stored[name].squeeze())
        assert Path(f"out/{name}.png").exists()
    colours = np.asarray(Image.open("out/composite.png")).astype(float)
    stable, darkened = (np.ptp(colours[:, columns].mean((0, 1))) for columns in (slice(4, 24), slice(40, 60)))
    assert stable < 8
    assert darkened > 50


@pytest.mark.slow
def test_it_is_trained_on_the_users_pairs_by_the_split_look(cli):
    np.save("pair.npy", cases.formed(cases.dates(discs(96, 3), 0.6, 3)).samples.numpy())
    keys = "train.steps=12", "train.examples=2", "train.crop=32", "train.simulated_share=0", "train.batch_size=1"
    cli(
        "train",
        "pair.npy",
        "method=covariance",
        "train.prior=network",
        "train.network_learning_rate=0.002",
        *keys,
        "output=run",
    )
    untrained = float(Path("run/metrics.csv").read_text().splitlines()[1].split(",")[2])
    assert json.loads(Path("run/report.json").read_text())["validation"][-1]["split_look loss (dB)"] < untrained
    cli("reconstruct", "pair.npy", "weights=run", "method=covariance", "method.false_alarm=0.1", "output=out")
    assert np.load("out/result.npz")["change"].mean() > 0.03
    assert np.load("out/result.npz")["covariance"].shape == (2, 2, 96, 96)
