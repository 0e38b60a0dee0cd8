import csv
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from torchsar.io.weights import read_weights
from torchsar.learning import storage, training
from torchsar.learning.datasets import Files
from torchsar.methods.registry import make_method

SMALL = ["method.iterations=3", "data.size=16", "train.steps=6", "train.batch_size=2", "train.examples=2"]
SMALL += ["train.validate_every=2"]


def weights_of(folder):
    return torch.cat([each.flatten() for _, each in sorted(read_weights(Path(folder, storage.WEIGHTS))[0].items())])


@pytest.fixture
def interrupt(monkeypatch):
    """Make the loss of one training step raise or turn NaN."""

    def at(call, outcome):
        calls, forward = iter(range(1, 99)), training._Objective.forward
        monkeypatch.setattr(
            training._Objective, "forward", lambda *args: forward(*args) * (outcome() if next(calls) == call else 1)
        )

    return at


@pytest.mark.parametrize("prior", ["method", "network"])
@pytest.mark.slow
def test_train_then_evaluate_then_reconstruct(cli, prior):
    cli("train", *SMALL, f"train.prior={prior}", "train.network_learning_rate=0.02", "output=my run")
    rows = list(csv.DictReader(Path("my run/metrics.csv").read_text().splitlines()))
    assert float(rows[-1]["validation (dB)"]) < float(rows[0]["validation (dB)"]) - 0.5
    assert {"curves.png", "parameters.png", "preview.png"} < {file.name for file in Path("my run").iterdir()}

    cli("evaluate", "weights=my run", "examples=4", "output=test")
    matched, _, trained = (row["complex loss (dB)"] for row in json.loads(Path("test/report.json").read_text())["test"])
    assert trained < matched

    data = point_data(snr=20)
    cli("reconstruct", save_npz("in.npz", data), "weights=my run", "output=out")
    with np.load("out/result.npz") as result:
        assert relative_error(result["image"], ts.reconstruct(data, ts.learning.load("my run").method).image) < 1e-5
    assert "are for method=point" in cli("reconstruct", "in.npz", "weights=my run", "method=dedr", fails=True)


def test_a_killed_run_resumes_to_the_same_weights(cli, interrupt):
    cli("train", *SMALL, "output=whole")
    interrupt(4, lambda: sys.exit("killed"))
    with pytest.raises(SystemExit):
        cli("train", *SMALL, "output=cut")
    assert "other settings" in cli("train", *SMALL, "seed=1", "output=cut", fails=True)
    assert "resuming" in cli("train", *SMALL, "output=cut")
    assert torch.equal(weights_of("cut"), weights_of("whole"))
    assert Path("cut/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


@pytest.mark.slow
def test_two_processes_end_as_one_does(cli):
    cli("train", *SMALL, "output=one")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    command = [*launcher, "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "torchsar", "train", *SMALL]
    subprocess.run([*command, "output=two"], check=True, timeout=200, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
    assert (weights_of("two") - weights_of("one")).abs().max() < 1e-5


def test_nan_stops_the_run_and_keeps_the_last_good_checkpoint(cli, interrupt):
    interrupt(4, lambda: torch.nan)
    assert "NaN at step 4" in cli("train", *SMALL, "output=run", fails=True)
    tensors, facts = read_weights(Path("run", storage.CHECKPOINT))
    assert facts["rows"][-1]["step"] == 2
    assert all(each.isfinite().all() for each in tensors.values())


def test_damaged_or_mismatched_weights(tmp_path):
    train = {"learn": None, "per_iteration": True, "prior": "method", "gradient": "unrolled"}
    config, path = {"seed": 0, "method": {"name": "point", "iterations": 3}, "train": train}, tmp_path / storage.WEIGHTS
    state = storage.build(config).state_dict()
    storage.write(path, state, {"config": config})
    whole = path.read_bytes()
    for content, message in ((whole[:-5], "truncated or damaged"), (whole[:-1] + b"\x01", "checksum")):
        path.write_bytes(content)
        with pytest.raises(ts.InputError, match=message):
            ts.learning.load(tmp_path)
    storage.write(path, state, {"config": config | {"method": {"name": "point", "iterations": 4}}})
    with pytest.raises(ts.InputError, match="do not match"):
        ts.learning.load(tmp_path)


def test_learning_from_files_without_truth(cli):
    Path("chips").mkdir()
    for seed in range(2):
        np.save(f"chips/{seed}.npy", (randn(24, 24, seed=seed) ** 3).numpy())
    cli("train", "chips", *SMALL, "input.band_width=0.8", "train.crop=16", "output=run")
    assert "hidden loss" in cli("evaluate", "weights=run", "examples=2")
    assert "train.loss=hidden" in cli("train", "chips", *SMALL, "train.loss=complex", fails=True)


def test_augmentation_moves_the_truth_and_the_band_with_the_image(tmp_path):
    tone = torch.exp(2j * torch.pi * (0.2 * torch.arange(20) - 0.1 * torch.arange(24)[:, None])).numpy()
    np.save(tmp_path / "a.npy", tone)
    np.save(tmp_path / "a.npy.truth.npy", 2 * tone)
    examples = Files([tmp_path], 10, {"band_width": 0.5, "band_center": (0.2, -0.1)}).draw(range(12))
    assert len({tuple(band.center for band in example.data.bands) for example in examples}) == 4
    for image, _, truth, *_ in examples:
        steps = [image.samples[0, 1] / image.samples[0, 0], image.samples[1, 0] / image.samples[0, 0]]
        assert [step.angle().item() / (2 * np.pi) for step in steps] == pytest.approx(
            [b.center for b in image.bands], abs=1e-4
        )
        assert relative_error(truth, 2 * image.samples) < 1e-6


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train.gradient=implicit"], "one fixed point"),
        (["train.learn=[wait]"], "did you mean 'weight'"),
        (["method=dedr", "train.prior=network"], "not of DEDR"),
        (["method=anisotropy"], "cannot be trained"),
    ],
)
def test_what_cannot_be_trained(cli, words, message):
    assert message in cli("train", *words, fails=True)


@pytest.mark.parametrize(
    "settings",
    # Long runs of conjugate gradients would amplify the rounding of the parameters to float32.
    [
        {"method": "fused_lasso", "weight": "clutter", "fusion_weight": "clutter"},
        {
            "method": "dictionary",
            "dictionary": "point_region",
            "inner_iterations": 5,
            "weight": "clutter",
            "solver": "alternating",
        },
    ],
)
def test_before_training_a_model_is_its_method_on_any_grid(settings):
    keys, data = dict(settings), point_data(snr=10)
    method = make_method(keys.pop("method"), keys | {"iterations": 3})
    images = [
        ts.reconstruct(data, each, dtype="complex128").image for each in (ts.learning.Trainable(method).method, method)
    ]
    assert relative_error(*images) < 1e-5


TUNING = ["method=learned", "data.size=32", "train.crop=32", "train.examples=4", "train.validate_every=4"]


@pytest.fixture
def striped_files(cli):
    """Scenes of a kind that the shipped prior has never met: rows of alternating power."""
    Path("mine").mkdir()
    for seed in range(2):
        np.save(f"mine/{seed}.npy", (randn(64, 64, seed=seed) * (1 + 3 * (torch.arange(64) % 8 < 4))).numpy())
    return "mine"


@pytest.mark.slow
def test_fine_tuning_on_files_without_truth(cli, striped_files):
    cli(
        "train",
        striped_files,
        *TUNING,
        "train.steps=30",
        "train.examples=8",
        "train.validate_every=30",
        "train.simulated_share=0",
        "output=run",
    )
    _, before, after = (
        row["split_look loss (dB)"] for row in json.loads(Path("run/report.json").read_text())["validation"]
    )
    assert after < before
    cli("enhance", "mine/0.npy", "weights=run", "output=out")
    data = ts.read("mine/0.npy")
    with np.load("out/result.npz") as result:
        assert relative_error(result["power"], ts.reconstruct(data, ts.learning.load("run").method).power) < 1e-5
        assert relative_error(result["power"], ts.reconstruct(data, "learned").power) > 1e-3
    assert "split_look loss" in cli("evaluate", "weights=run", "examples=2")


@pytest.mark.slow
def test_the_prior_trains_from_nothing_and_resumes_exactly(cli, striped_files, interrupt):
    words = ["train", striped_files, *TUNING, "train=prior", "train.steps=14"]
    cli(*words, "output=whole")
    rows = list(csv.DictReader(Path("whole/metrics.csv").read_text().splitlines()))
    assert float(rows[-1]["validation (dB)"]) < float(rows[0]["validation (dB)"]) - 0.1
    interrupt(6, lambda: sys.exit("killed"))
    with pytest.raises(SystemExit):
        cli(*words, "output=cut")
    assert "resuming" in cli(*words, "output=cut")
    assert (weights_of("cut") - weights_of("whole")).abs().max() < 1e-4


@pytest.mark.parametrize("words", [SMALL, [*TUNING, "train.steps=1"]], ids=["hidden", "split_look"])
def test_a_bad_file_is_found_first_and_left_out(cli, striped_files, words):
    Path("mine/cut.npy").write_bytes(Path("mine/0.npy").read_bytes()[:999])
    with pytest.warns(ts.ModelWarning, match=r"left out .*cut\.npy: truncated"):
        assert len(Files([striped_files], 16, {}).files) == 2
    with warnings.catch_warnings(action="ignore"):
        cli("train", striped_files, *words, "train.crop=16", "output=run")
