"""`benchmark`, from Python and on the command line, with a user's network."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchsar as ts
from tests.helpers import point_data, relative_error, save_npz
from tests.manual import ROOT
from tests.networks import Planes
from torchsar.learning import benchmark
from torchsar.learning.benchmarking import benchmark as running
from torchsar.learning.datasets import Simulated

SCENES = Simulated(scene="points", size=16, snr=(10, 10))
POINT = ts.methods.PnpAdmm(iterations=6, tolerance=None, weight=0.5)
OWN = "prior=tests.networks.Planes"
TRAIN = ("train", "method=hqs", "method.iterations=2", OWN, "prior.width=4", "data.size=16", "train.steps=2")
TRAIN += ("train.batch_size=2", "train.examples=2")


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def errors(rows, method):
    return np.array([float(row["error_db"]) for row in rows if row["method"] == method])


def test_the_tables_are_the_statistics_of_the_items_and_all_see_the_same_examples(tmp_path):
    benchmark({"matched": "matched", "l_1 & co": POINT, "twin": POINT}, SCENES, examples=5, output=tmp_path)
    rows = table(tmp_path / "items.csv")
    assert errors(rows, "twin").tolist() == errors(rows, "l_1 & co").tolist()
    markdown, latex = ((tmp_path / name).read_text(encoding="utf-8") for name in ("table.md", "table.tex"))
    for values in (errors(rows, "matched"), errors(rows, "twin") - errors(rows, "matched")):
        mean, reach = values.mean(), stats.sem(values) * stats.t.ppf(0.975, 4)
        assert f"{mean:.2f} ± {reach:.2f}" in markdown
        assert rf"${mean:.2f} \pm {reach:.2f}$" in latex
    assert r"l\_1 \& co" in latex
    assert {"curves.png", "preview.png"} < {each.name for each in tmp_path.iterdir()}


def test_the_conditions_act_on_simulated_scenes_and_on_a_users_pairs():
    pairs = [(each.data, each.truth) for each in map(SCENES.model_copy(update={"snr": (60, 60)}).example, range(3))]
    for data in (SCENES, pairs):
        rows = benchmark(["matched"], data, snr=[-10, 20], missing_pulses=[0, 0.6], examples=3, grid=ts.Grid(16, 0.3))
        mean = np.reshape([row["error_db"] for row in rows], (2, 2, 3)).mean(-1)
        assert (mean[0] > mean[1] + 3).all()
        assert (mean[:, 1] > mean[:, 0] + 2).all()


def test_tuning_finds_a_weight_as_good_as_a_grid_does(tmp_path):
    grid = {str(each): POINT.model_copy(update={"weight": each}) for each in (0.003, 0.01, 0.03, 0.1, 0.3)}
    rows = benchmark(grid, SCENES, examples=8)
    tuned = errors(benchmark({"tuned": POINT}, SCENES, examples=8, tune=True, output=tmp_path), "tuned").mean()
    assert tuned < min(errors(rows, each).mean() for each in grid) + 0.3
    assert json.loads((tmp_path / "report.json").read_bytes())["tuned"][0]["weight"] < 0.3


@pytest.mark.slow
def test_tuning_returns_to_a_weight_that_a_later_one_has_outdated():
    scenes = Simulated(scene="regions", size=24, snr=(20, 20))
    by_hand = ts.methods.FusedLasso(weight=0.001, fusion_weight=0.02)
    tuned = errors(benchmark({"tuned": "fused_lasso"}, scenes, examples=8, tune=True), "tuned").mean()
    assert tuned < errors(benchmark({"by hand": by_hand}, scenes, examples=8), "by hand").mean() + 1


def test_it_resumes_and_is_extended_but_not_changed(tmp_path, monkeypatch):
    solves, solve = [], running.item_metrics

    def counted(method, *given):
        solves.append(method.name)
        return solve(method, *given) if len(solves) != 2 else 1 / 0

    monkeypatch.setattr(running, "item_metrics", counted)
    with pytest.raises(ZeroDivisionError):
        benchmark(["matched", POINT], SCENES, examples=2, output=tmp_path)
    rows = benchmark(["matched", POINT], SCENES, examples=2, output=tmp_path)
    assert benchmark(["matched", POINT, "pfa"], SCENES, examples=2, output=tmp_path)[:4] == rows
    assert solves == ["matched", "pnp_admm", "pnp_admm", "pfa"]
    with pytest.raises(ts.InputError, match="overwrite"):
        benchmark(["matched", POINT.model_copy(update={"weight": 0.1}), "pfa"], SCENES, examples=2, output=tmp_path)


def scaling(gain):
    return lambda image: gain * image


@pytest.mark.parametrize(
    "priors",
    [
        (scaling(0.1), scaling(0.9)),
        (lambda x: x / 2, lambda x: x * 2),
        (torch.nn.LeakyReLU(0.1), torch.nn.LeakyReLU(0.5)),
    ],
)
def test_another_network_with_the_same_tensors_does_not_get_the_old_numbers(priors, tmp_path):
    first, second = ({"mine": ts.learning.Trainable(POINT, prior=each)} for each in priors)
    assert benchmark(first, SCENES, examples=1, output=tmp_path) == benchmark(
        first, SCENES, examples=1, output=tmp_path
    )
    with pytest.raises(ts.InputError, match="overwrite"):
        benchmark(second, SCENES, examples=1, output=tmp_path)


def test_the_error_of_magnitudes_is_of_the_same_image_as_the_error():
    (row,) = benchmark([ts.methods.Dedr(iterations=3)], SCENES, examples=1)
    assert row["magnitude_error_db"] < row["error_db"]


@pytest.mark.slow
def test_a_users_network_goes_through_every_command(cli):
    cli(*TRAIN, "output=run")
    cli("evaluate", "weights=run", OWN, "data.snr=0", "examples=2", "output=test")
    assert len(table("test/items.csv")) == 6
    save_npz("in.npz", point_data(snr=20))
    cli("reconstruct", "in.npz", "weights=run", OWN, "grid.shape=16", "output=out")
    expected = ts.learning.load("run", prior=Planes(4))(ts.read("in.npz"), grid={"shape": 16}).image
    with np.load("out/result.npz") as result:
        assert relative_error(torch.from_numpy(result["image"]), expected) < 1e-5
    cli("reconstruct", "--config", "out", "output=again")
    methods = "methods=[matched,run,{name:point,p:1,iterations:9}]"
    assert "point p=1 iterations=9" in cli("benchmark", methods, OWN, "data.size=16", "examples=2", "output=table")
    cli("benchmark", "--config", "table", "output=repeated")
    assert errors(table("repeated/items.csv"), "run").tolist() == errors(table("table/items.csv"), "run").tolist()


def test_a_run_that_has_a_methods_name_is_not_taken_for_that_method(cli):
    cli(*TRAIN, "output=hqs")
    assert "./hqs" in cli("benchmark", "methods=[hqs]", fails=True)
    assert "./hqs" in cli("benchmark", "methods=[{name:hqs},./hqs]", OWN, "data.size=16", "examples=1")


def test_it_takes_files_with_their_truths_and_sweeps(cli):
    Path("pairs").mkdir()
    for seed in range(2):
        example = SCENES.example(seed)
        save_npz(f"pairs/{seed}.npz", example.data)
        np.save(f"pairs/{seed}.npz.truth.npy", example.truth.numpy())
    cli("benchmark", "-m", "pairs", "methods=[matched]", "grid.shape=16", "grid.spacing=0.3", "snr=0,30", "output=out")
    noisy, clean = (errors(table(f"out/{each}/items.csv"), "matched") for each in (0, 1))
    assert len(noisy) == 2
    assert (noisy > clean + 1).all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("train", "prior=no_such.Net"), "cannot be imported"),
        (("train", "prior=tests.networks.Nope"), "does not have"),
        (("train", "prior=pathlib.Path"), "no subclass of torch.nn.Module"),
        (("train", OWN, "prior.depth=2"), "depth"),
        (("benchmark", "methods=[pont]"), "did you mean 'point'"),
        (("benchmark", "methods=[point,point]"), "two of the methods"),
        (("benchmark", "baseline=pfa"), "baseline"),
        (("benchmark", "snr=[]"), "snr"),
        (("benchmark", OWN), "no method takes prior"),
    ],
)
def test_bad_input_gets_a_line_that_names_the_cause(cli, words, cause):
    assert cause in cli(*words, fails=True)


def test_a_sweep_of_demos_gives_the_true_error_over_seeds(cli):
    cli("demo", "-m", "scene=terrain", "scene.size=48", "method=matched,dedr", "seed=0,1", "output=out")
    runs, groups = table("out/sweep.csv"), table("out/grouped.csv")
    for group in groups:
        own = [float(row["error (dB)"]) for row in runs if row["method"] == group["method"]]
        assert float(group["error (dB)"]) == pytest.approx(np.mean(own), abs=0.01)
    assert float(groups[1]["error (dB)"]) < float(groups[0]["error (dB)"]) - 1


@pytest.mark.slow
def test_under_torchrun_a_users_network_trains_and_the_table_is_the_same(cli):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "torchsar"]
    words = "benchmark", "methods=[matched,run]", OWN, "data.size=16", "examples=2"
    for command in ((*TRAIN, "output=run"), (*words, "output=two")):
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
        subprocess.run([*launcher, *command], check=True, timeout=200, env=environment)
    cli(*words, "output=one")
    assert errors(table("two/items.csv"), "run") == pytest.approx(errors(table("one/items.csv"), "run"), abs=1e-3)
