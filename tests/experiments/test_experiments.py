"""Each experiment runs from the command line, at a small size."""

import csv
from pathlib import Path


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
    assert errors["shapes"] < errors["matched"]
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
