"""Each experiment runs from the command line, at a small size."""

import csv
from pathlib import Path

import pytest
from PIL import Image

from torchsar.methods.registry import METHODS

pytestmark = pytest.mark.slow


def table(name):
    with Path("out", f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_multifeature(cli):
    small = (
        "size=12 iterations=10 tuned_iterations=10 snr=[30] scenes=1 tuning_scenes=1 weights=[0.003] exponents=[0.6]"
    )
    cli("experiment", "multifeature", *small.split(), "tuning=truth", "vehicle_azimuth=[0,3]", "output=out")
    matched, *others = (row for row in table("errors") if row["scene"] != "terrain")
    assert len(others) == 7
    for row in others:
        assert min(float(row["default (dB)"]), float(row["tuned (dB)"])) < float(matched["default (dB)"]) - 3
    assert len(list(Path("out").glob("*.png"))) == 3


def test_an_unknown_experiment_or_key(cli):
    assert "did you mean 'multifeature'" in cli("experiment", "multi_feature", fails=True)
    assert "did you mean 'scenes'" in cli("experiment", "multifeature", "scens=1", fails=True)


def test_graph(cli):
    small = "subapertures=1 size=16 spacing=0.18 angles=20 window=3 patch=1 iterations=15 fractions=[0.5]"
    weights = "weights=[0.004] fusion_weights=[0.03] ranking_subapertures=1 plate_scenes=1 tuning=truth"
    cli("experiment", "graph", *small.split(), *weights.split(), "output=out")
    assert [row["method"] for row in table("errors")] == ["matched", "tv", "nonlocal", "extended", "extended", "point"]
    plates = {row["method"]: float(row["tuned (dB)"]) for row in table("ranking") if row["scene"] == "plates"}
    assert max(plates["tv"], plates["extended"]) < min(plates["no fusion"], plates["point"]) - 2


def test_autofocus(cli):
    small = "draws=1 drone_pulses=64 drone_frequencies=24 drone_scene=6 drone_error=0.3"
    cli("experiment", "autofocus", *small.split(), "output=out")
    assert all(
        float(row["autofocus (rad)"]) < min(0.2, float(row["phase gradient (rad)"]) + 0.02) for row in table("errors")
    )
    assert [row["drone"] for row in table("drone")][-1] == "track"


def test_anisotropy(cli):
    small = "scenes=1 tuning_scenes=1 weights=[0.003] second.angles=120 second.span=12 second.scatterers=2"
    cli("experiment", "anisotropy", *small.split(), "kinds=[flat plates]", "output=out")
    assert all(float(row["default (dB)"]) < float(row["ridge (dB)"]) - 5 for row in table("errors"))
    assert table("locations")[0]["found"] == "2 of 2"


def test_dedr_on_a_picture(cli):
    Image.linear_gradient("L").save("ramp.png")
    cli(
        "experiment",
        "dedr",
        "ramp.png",
        "size=64",
        "range_width=2",
        "azimuth_width=3",
        "iterations=3",
        "weights=[0.75]",
        "output=out",
    )
    errors = {row["variant"]: float(row["RMS error (dB)"]) for row in table("errors")}
    assert errors["full"] < errors["diffusion"] < errors["matched"] < errors["printed"]


def test_multichannel(cli):
    small = "draws=6 snr=[27] pair_snr=[40] weights=[0.02] exponents=[0.8] iterations=40 shape=[40,32]"
    cli("experiment", "multichannel", *small.split(), "output=out")
    lone = {row["method"]: float(row["pixels in one"]) for row in table("errors")}
    assert all(10 * lone[name] < lone["independent"] for name in ("gradient", "newton", "group"))
    pairs = {row["method"]: float(row["phase error (rad)"]) for row in table("pairs")}
    assert max(pairs["matched"], pairs["group"]) < 0.35  # a guess would be 0.5 off


def test_learning(cli):
    small = (
        "iterations=3",
        "sweep=2",
        "polish=1",
        "test_scenes=2",
        "train.steps=6",
        "train.batch_size=4",
        "train.examples=2",
    )
    cli("experiment", "learning", *small, "output=out")
    assert [row["solver"] for row in table("errors")] == ["irls", "admm", "dedr", "joint"]
    for row in table("errors"):
        assert float(row["trained (dB)"]) < min(float(row["default (dB)"]), float(row["best constant (dB)"])) - 0.2


def test_weights(cli):
    cli("experiment", "weights", "methods=[point]", "scenes=2", "size=24", "weights_tried=3", "output=out")
    assert float(table("errors")[0]["worst (dB)"]) < 3


def test_tuning(cli):
    cli("experiment", "tuning", "methods=[point]", "snr=[25]", "kept=[half the pulses]", "size=24", "output=out")
    (row,) = table("errors")
    assert float(row["worst (dB)"]) < 3 < float(row["default, median (dB)"])


def test_mask(cli):
    small = "size=16 pulses=32 kept=8 steps=60 random_masks=4 test_scenes=32"
    cli("experiment", "mask", *small.split(), "output=out")
    errors = {row["mask"]: float(row["error (dB)"]) for row in table("errors")}
    assert errors["learned"] < min(errors["random, on average"], errors["even"], errors["contiguous"])


def test_speed_on_the_cpu_alone(cli):
    cli("experiment", "speed", "size=16", "rounds=1", "device=cpu", "output=out")
    assert [row["what"] for row in table("speed")] == [
        *(name for name in METHODS if name != "capon"),
        "a training step of hqs on 8",
    ]
    assert all(float(row["cpu (s)"]) > 0 for row in table("speed"))


def test_volumes(cli):
    cli("experiment", "volumes", "separations=[1.5]", "draws=1", "output=out")
    assert float(table("between_voxels")[0]["tuned"]) == 1
    assert float(table("stack")[0]["capon"]) > 0.9


def test_stripmap(cli):
    small = "radars=[airborne] squints=[2] size=32 missing_pulses=[0.5] scenes=1"
    cli("experiment", "stripmap", *small.split(), "output=out")
    assert float(table("errors")[0]["tuned (dB)"]) < float(table("errors")[0]["matched (dB)"]) - 10
    assert float(table("focus")[0]["worst width (%)"]) < 3
