"""The tutorial's method, from outside the package, in each command."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchsar as ts
from tests.helpers import point_data, relative_error, save_npz
from tests.manual import TUTORIAL, tutorials_method, write_files

OWN, GRID = ("--config-dir", "my_conf"), ts.Grid(24, 0.12)
SCENE = ("in.npz", "grid.shape=24", "grid.spacing=0.12")
QUICK = ("train.steps=3", "train.batch_size=1", "train.examples=1", "data.size=16")
Garrote = tutorials_method()


@pytest.fixture(autouse=True)
def folder(cli):
    write_files(TUTORIAL)
    save_npz("in.npz", point_data(snr=20, azimuth=(0, 8), pulses=64))
    yield
    sys.modules.pop("garrote", None)


def stored(folder, name="image"):
    with np.load(f"{folder}/result.npz") as result:
        return torch.from_numpy(result[name])


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("keys", [{}, {"tiles": {"size": 22, "overlap": 4}}, {"subapertures": {"width": 4}}])
def test_the_command_gives_what_python_gives_and_its_config_repeats_without_the_yaml(cli, keys):
    words = [f"{group}.{key}={value}" for group, each in keys.items() for key, value in each.items()]
    cli("reconstruct", *SCENE, *OWN, "method=garrote", *words, "output=out")
    expected = ts.reconstruct(ts.read("in.npz"), Garrote, weight=0.1, grid=GRID, **keys)
    assert relative_error(stored("out"), expected.image) < 1e-5
    assert relative_error(stored("out", "residual"), expected.extras["residual"]) < 1e-4
    cli("reconstruct", "--config", "out", "output=again")
    assert torch.equal(stored("again"), stored("out"))


def test_compare_takes_it_unasked_or_by_name(cli):
    cli("compare", *SCENE, *OWN, "methods=[matched,garrote]", "output=out")
    matched, own = (float(row["hidden error (dB)"]) for row in table("out/table.csv"))
    assert own < matched - 5
    assert list(yaml.safe_load(cli("compare", *OWN, "--cfg"))["own_methods"]) == ["garrote"]


@pytest.mark.slow
def test_a_sweep_over_methods_and_a_shared_key(cli):
    cli("reconstruct", *SCENE, *OWN, "-m", "method=point,garrote", "method.weight=0.02,0.3", "output=out")
    rows = table("out/sweep.csv")
    assert [row["method"] for row in rows] == ["point", "point", "garrote", "garrote"]
    assert float(rows[2]["residual (dB)"]) < float(rows[3]["residual (dB)"])


def test_its_weight_is_searched(cli):
    cli("reconstruct", *SCENE, *OWN, "method=garrote", "method.weight=auto", "output=out")
    assert 0.003 <= json.loads(Path("out/report.json").read_text())["weight"] <= 0.5
    assert Path("out/weights.png").exists()


@pytest.mark.slow
def test_it_is_trained_evaluated_and_applied(cli):
    cli("train", *OWN, "method=garrote", *QUICK, "output=run")
    (weight,) = json.loads(Path("run/report.json").read_text())["learned"]["weight"]
    assert weight != pytest.approx(0.1, rel=0.05)
    assert "trained" in cli("evaluate", *OWN, "method=garrote", "weights=run", "examples=1", "output=test")
    cli("reconstruct", *SCENE, *OWN, "method=garrote", "weights=run", "output=out")
    expected = ts.reconstruct(ts.read("in.npz"), Garrote, weight=weight, grid=GRID).image
    assert relative_error(stored("out"), expected) < 1e-5
    assert relative_error(ts.learning.load("run", method=Garrote)(ts.read("in.npz"), grid=GRID).image, expected) < 1e-5

    del sys.modules["garrote"]
    assert "garrote.Garrote, which is never imported" in cli("reconstruct", *SCENE, "weights=run", fails=True)
    assert "garrote" not in sys.modules


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("_target_: nowhere.Garrote", "cannot be imported"),
        ("_target_: pathlib.Path", "no subclass of torchsar.methods.Method"),
        ("_target_: Garrote", "must name a module and a class"),
        ("_target_: garrote.Garrote\nwieght: 1", "wieght"),
    ],
)
def test_a_faulty_yaml_is_named_and_harms_no_other_method(cli, content, message):
    Path("my_conf/method/faulty.yaml").write_text(content)
    assert message in cli("reconstruct", *SCENE, *OWN, "method=faulty", fails=True)
    assert "name: garrote" in cli("reconstruct", *OWN, "method=garrote", "--cfg")


def test_a_method_with_a_solver_learns_that_solvers_settings():
    class Sparse(ts.methods.Method):
        weight: float = 0.05

        def make_solver(self, measurement):
            return ts.solvers.IRLS(ts.regularizers.Lp(0.8, self.weight), iterations=3)

    model = ts.learning.Trainable(Sparse, learn=["weight"])
    model(point_data(snr=10), grid=GRID, tiles={"size": 22, "overlap": 4}).power.sum().backward()
    (parameter,) = model.parameters()
    assert parameter.grad.shape == (3,)
    assert parameter.grad.all()


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda image: image, "return ts.Solution.direct"),
        (lambda image: ts.Solution.direct(image[:5]), r"image of shape \(5, 24\)"),
        (lambda image: ts.Solution.direct(image, {"x": image}), "has its own image"),
        (lambda image: ts.Solution.direct(image, {"count": 3}), "must be a tensor"),
    ],
)
def test_a_solution_that_breaks_the_contract_is_refused(solve, message):
    class Faulty(ts.methods.Method):
        def solve(self, measurement, progress):
            return solve(measurement.reference)

    with pytest.raises(ts.InputError, match=message):
        ts.reconstruct(point_data(), Faulty, grid=GRID)


@pytest.mark.parametrize("chosen_by", ["word", "config", "yaml"])
def test_learned_trains_by_its_own_recipe_however_it_is_chosen(cli, chosen_by):
    Path("mine.yaml").write_text("method: learned\n")
    Path("my_conf/method/mine.yaml").write_text("defaults:\n  - learned\nloading: 0.2\n")
    words = {"word": ["method=learned"], "config": ["--config", "mine.yaml"], "yaml": [*OWN, "method=mine"]}[chosen_by]
    config = yaml.safe_load(cli("train", *words, "--cfg"))
    assert (config["train"]["optimizer"], config["data"]["scene"], config["method"]["iterations"]) == (
        "muon",
        "terrain",
        None,
    )


@pytest.mark.slow
def test_each_run_of_a_sweep_trains_by_its_methods_recipe(cli):
    cli("train", "-m", "method=point,learned", "train.steps=1", *QUICK[1:3], "data.size=32", "output=out")
    recipes = [yaml.safe_load(Path(f"out/{run}/config.yaml").read_text())["train"]["optimizer"] for run in (0, 1)]
    assert recipes == ["adam", "muon"]
