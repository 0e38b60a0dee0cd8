import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from torchsar.methods import weighting
from torchsar.methods.measurement import ImageMeasurement
from torchsar.simulation import Scatterers, simulate
from torchsar.simulation.scenes import scattered_points, square_band

GEOMETRY, GRID, TRUTH = square_band(0.375, 32), ts.Grid(32, 0.3), scattered_points(32, seed=3)
SCENE = Scatterers.on_grid(TRUTH, GRID)


def test_the_rules_find_known_answers_for_each_item():
    weights, best = weighting.falling(1, 1e-4, 3), torch.tensor([0.02, 3e-3])
    assert (
        relative_error(weighting.best_predictor(lambda w: 1 + (math.log(w) - best.log()) ** 2, weights).weight, best)
        < 1e-4
    )
    assert relative_error(weighting.discrepancy(lambda w: (w / best) ** 0.7, weights).weight, best) < 1e-4


@pytest.mark.parametrize("snr", [5, 22, 40])
def test_auto_is_near_the_best_weight(snr):
    data, weights = simulate(SCENE, GEOMETRY, snr=snr), torch.logspace(-4, -1, 13)[:, None, None]
    swept = ts.reconstruct(ts.PhaseHistory(data.samples.expand(13, -1, -1), GEOMETRY), grid=GRID, weight=weights).image
    error = ts.metrics.error_db(ts.reconstruct(data, grid=GRID, weight="auto").image, TRUTH)
    assert error < min(ts.metrics.error_db(image, TRUTH) for image in swept) + 3


def test_discrepancy_leaves_the_noise_as_the_residual():
    data = simulate(SCENE, GEOMETRY, snr=15)
    noise = float((data.samples - SCENE.echoes(GEOMETRY)).abs().square().mean())
    result = ts.reconstruct(data, grid=GRID, weight="discrepancy", noise=noise, p=1)
    residual = ts.operators.Spotlight(GEOMETRY, GRID)(result.image) - data.samples
    assert residual.abs().square().mean().item() == pytest.approx(noise, rel=0.1)
    with pytest.raises(ts.InputError, match=r"needs method\.noise"):
        ts.reconstruct(data, grid=GRID, weight="discrepancy")


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "region"},
        {"method": "dictionary", "squares": [2], "lines": [], "cooling": 0.3},
        {"method": "fused_lasso", "iterations": 24},
        {"method": "dedr", "iterations": 2},
        {"method": "joint"},
        {"method": "anisotropy", "locations": [[1.0, -0.5]]},
        {"method": "point", "subapertures": {"width": 1.5}},
    ],
    ids=lambda settings: settings["method"],
)
def test_every_regularized_method_chooses_and_shows_its_weight(settings, tmp_path):
    result = ts.reconstruct(point_data(snr=10, elevation=[30, 30.1]), grid=ts.Grid(12, 0.25), weight="auto", **settings)
    assert result.power.flatten(1).argmax(1).tolist() == [4 * 12 + 10] * 2
    result.save(tmp_path / "out")
    assert (tmp_path / "out/weights.png").exists()
    assert np.all(np.array(json.loads((tmp_path / "out/report.json").read_text())["weight"]) > 0)


def test_what_is_hidden_of_an_image_does_not_reach_the_solver():
    image = ts.ComplexImage(randn(16, 16), 1, ts.Band(0.8, window="taylor"))
    seen, hidden = ImageMeasurement.of(image, image.grid, image.samples).hide(0.3, np.random.default_rng(0))
    for values in (seen.samples, seen.reference):
        assert hidden.operator(values).abs().max() < 1e-12
    assert hidden.count / (hidden.count + seen.count) == pytest.approx(0.3, abs=0.01)


def test_compare_tabulates_every_method_that_applies(cli):
    cli("compare", save_npz("in.npz", point_data(snr=10)), "grid.shape=24", "grid.spacing=0.25", "output=out")
    rows = {row["method"]: row for row in csv.DictReader(Path("out/table.csv").read_text().splitlines())}
    assert list(rows) == ["matched", "pfa", "point", "region", "dictionary", "fused_lasso", "dedr"]
    for column in ("hidden error (dB)", "lobe x (m)", "sidelobe energy (dB)"):
        assert float(rows["point"][column]) < float(rows["matched"][column])
