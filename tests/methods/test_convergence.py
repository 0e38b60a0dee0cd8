"""A solver that reports convergence is near where a long run ends."""

import pytest
import torch

import torchsar as ts
from tests.helpers import randn, relative_error


def distance(result, data, method, steps, **keys):
    long = ts.reconstruct(data, method, **keys | {"iterations": steps, "tolerance": 1e-9})
    return relative_error(result.power.sqrt(), long.power.sqrt())


@pytest.mark.parametrize(("method", "steps"), [("point", 250), ("region", 150), ("dedr", 15)])
def test_the_defaults_converge_on_a_chip(t72, method, steps):
    result = ts.reconstruct(t72, method)
    assert result.converged
    assert distance(result, t72, method, steps) < 0.05


def test_a_small_weight_on_an_oversampled_grid():
    geometry, grid = ts.simulation.circular_aperture(pulses=24, frequencies=24), ts.Grid(32, 0.12)
    samples = ts.operators.Spotlight(geometry, grid)(randn(2, 32, 32) * (randn(32, 32, seed=1).abs() > 2))
    data = ts.PhaseHistory(samples + 0.1 * samples.std() * randn(2, 24, 24, seed=2), geometry)
    keys = {"grid": grid, "p": 1, "weight": 0.005}
    assert not ts.reconstruct(data, "joint", iterations=150, **keys).converged
    result = ts.reconstruct(data, "joint", iterations=1000, **keys)
    assert result.converged
    assert distance(result, data, "joint", 1500, **keys) < 0.05


def test_the_fused_lasso_has_exact_zeros():
    image = ts.ComplexImage(randn(24, 24) + 20 * torch.eye(24), 1.0, ts.Band())
    assert (ts.reconstruct(image, "fused_lasso", weight=0.2).image == 0).float().mean() > 0.8
