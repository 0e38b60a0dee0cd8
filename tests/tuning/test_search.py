import json

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data
from torchsar.learning.datasets import Simulated
from torchsar.simulation import Scatterers, simulate
from torchsar.simulation.scenes import scattered_points, square_band

GEOMETRY, GRID, TRUTH = square_band(0.375, 32), ts.Grid(32, 0.3), scattered_points(32, seed=3)
SCENE = Scatterers.on_grid(TRUTH, GRID)


@pytest.mark.parametrize("snr", [5, 22, 40])
def test_auto_is_near_the_best_weight(snr):
    data, weights = simulate(SCENE, GEOMETRY, snr=snr), torch.logspace(-4, -1, 13)[:, None, None]
    swept = ts.reconstruct(ts.PhaseHistory(data.samples.expand(13, -1, -1), GEOMETRY), grid=GRID, weight=weights).image
    error = ts.metrics.error_db(ts.reconstruct(data, grid=GRID, weight="auto").image, TRUTH)
    assert error < min(ts.metrics.error_db(image, TRUTH) for image in swept) + 3


@pytest.mark.parametrize(
    ("method", "seed", "keys"),
    [("fused_lasso", 802, {}), ("dictionary", 803, {"squares": [2, 3, 4, 6], "lines": [], "cooling": 0.7})],
)
@pytest.mark.slow
def test_a_warm_path_does_not_mislead_the_search(method, seed, keys):
    example = Simulated.parse({"scene": "regions", "size": 32, "snr": (35, 35), "missing_pulses": 0}).example(seed)
    many = ts.PhaseHistory(example.data.samples.expand(4, -1, -1), example.data.geometry)
    weights = torch.logspace(-3.5, -2, 4)[:, None, None]
    swept = ts.reconstruct(many, method, grid=example.grid, weight=weights, **keys).image
    chosen = ts.reconstruct(example.data, method, grid=example.grid, weight="auto", **keys).image
    errors = [ts.metrics.error_db(image, example.truth) for image in (chosen, *swept)]
    assert errors[0] < min(errors) + 3


def test_discrepancy_leaves_the_noise_as_the_residual():
    data = simulate(SCENE, GEOMETRY, snr=15)
    noise = float((data.samples - SCENE.echoes(GEOMETRY)).abs().square().mean())
    result = ts.reconstruct(data, grid=GRID, weight="discrepancy", noise=noise, p=1)
    residual = ts.operators.Spotlight(GEOMETRY, GRID)(result.image) - data.samples
    assert residual.abs().square().mean().item() == pytest.approx(noise, rel=0.1)
    with pytest.raises(ts.InputError, match=r"needs the noise power per sample: method\.noise"):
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
@pytest.mark.filterwarnings("ignore:the aperture of .* is too narrow")
def test_every_regularized_method_chooses_and_shows_its_weight(settings, tmp_path):
    result = ts.reconstruct(point_data(snr=10, elevation=[30, 30.1]), grid=ts.Grid(12, 0.25), weight="auto", **settings)
    assert result.power.flatten(1).argmax(1).tolist() == [4 * 12 + 10] * 2
    result.save(tmp_path / "out")
    assert (tmp_path / "out/weights.png").exists()
    assert np.all(np.array(json.loads((tmp_path / "out/report.json").read_text())["weight"]) > 0)
