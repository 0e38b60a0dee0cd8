"""Each experiment runs from the command line, at a small size."""

import csv
from pathlib import Path

from PIL import Image


def table(name):
    with Path("out", f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_multifeature(cli):
    small = (
        "size=12",
        "iterations=3",
        "snr=[30]",
        "scenes=1",
        "tuning_scenes=1",
        "weights=[0.01]",
        "vehicle_azimuth=[0,3]",
    )
    cli("experiment", "multifeature", *small, "output=out")
    errors = {row["method"]: float(row["default (dB)"]) for row in table("errors") if row["scene"] != "terrain"}
    assert len(errors) == 8
    assert errors["region"] < errors["matched"]
    assert len(list(Path("out").glob("*.png"))) == 3


def test_an_unknown_experiment_or_key(cli):
    assert "did you mean 'multifeature'" in cli("experiment", "multi_feature", fails=True)
    assert "did you mean 'scenes'" in cli("experiment", "multifeature", "scens=1", fails=True)


def test_graph(cli):
    small = "subapertures=2", "size=24", "spacing=0.2", "window=3", "iterations=8", "fractions=[0.5]"
    cli(
        "experiment",
        "graph",
        *small,
        "weights=[0.01]",
        "fusion_weights=[0.003]",
        "ranking_subapertures=1",
        "output=out",
    )
    assert [row["method"] for row in table("errors")] == ["matched", "tv", "nonlocal", "extended", "extended", "point"]
    assert all(float(row["best (dB)"]) < 0 for row in table("ranking"))


def test_anisotropy(cli):
    cli(
        "experiment",
        "anisotropy",
        "scenes=1",
        "second.angles=400",
        "second.span=40",
        "second.scatterers=3",
        "output=out",
    )
    least_squares, *others = (float(row["median error (dB)"]) for row in table("errors"))
    assert max(others) < -28 < least_squares


def test_dedr_on_a_picture(cli):
    Image.linear_gradient("L").save("ramp.png")
    cli("experiment", "dedr", "ramp.png", "size=64", "range_width=2", "azimuth_width=3", "iterations=3", "output=out")
    errors = {row["variant"]: float(row["RMS error (dB)"]) for row in table("errors")}
    assert errors["full"] < errors["diffusion"] < errors["matched"] < errors["printed"]


def test_multichannel(cli):
    cli("experiment", "multichannel", "draws=4", "snr=[21]", "output=out")
    lone = {row["method"]: float(row["pixels in one"]) for row in table("errors")}
    assert all(10 * lone[name] < lone["independent"] for name in ("gradient", "newton", "group"))


def test_learning(cli):
    small = (
        "iterations=3",
        "sweep=2",
        "polish=1",
        "test_scenes=2",
        "train.steps=3",
        "train.batch_size=2",
        "train.examples=2",
    )
    cli("experiment", "learning", *small, "output=out")
    assert [row["solver"] for row in table("errors")] == ["irls", "admm", "dedr", "joint"]
    assert all(row["trained (dB)"] != row["best constant (dB)"] for row in table("errors"))


def test_weights(cli):
    cli("experiment", "weights", "methods=[point]", "scenes=2", "size=24", "weights_tried=3", "output=out")
    assert float(table("errors")[0]["worst (dB)"]) < 3
