"""What the defaults make of noise, of clutter, and of what lies beyond the grid."""

import math

import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from torchsar.measurements.pulses import PulseMeasurement
from torchsar.simulation import Scatterers, scenes, simulate

WINDOW = {"shape": 160, "spacing": 0.25, "center": [-15, 5]}


def in_db(value):
    return 10 * math.log10(float(value))


def measurement(data, grid):
    return PulseMeasurement.of(data, grid, data.samples, "auto")


@pytest.mark.parametrize("missing", [0.0, 0.5])
def test_the_floor_is_that_of_the_noise_and_not_of_the_aliases(missing):
    grid, geometry = ts.Grid(32, 0.3), scenes.square_band(0.375, 32)
    clean = simulate(Scatterers.on_grid(scenes.scattered_points(32, 5), grid), geometry, missing_pulses=missing)
    noise = 0.05 * clean.samples.abs().square().mean().sqrt() * randn(32, 32)
    both, alone = (
        measurement(ts.PhaseHistory(each, geometry, clean.mask), grid) for each in (clean.samples + noise, noise)
    )
    assert 0.7 < both.floor * both.levels.peak / alone.levels.median < 2.2
    assert both.levels.clutter > 3 * both.floor


def strips(snr, size=96, samples=96, levels=(0, -17, -6, -11)):
    power = (10 ** (torch.tensor(levels, dtype=torch.float64) / 10)).repeat_interleave(size // 4).expand(size, size)
    grid, geometry = ts.Grid(size, 0.3), scenes.square_band(0.375, samples)
    speckle = randn(size, size, seed=7)
    echoes = ts.operators.Spotlight(geometry, grid)(power.sqrt() * speckle / speckle.std())
    noise = randn(samples, samples, seed=8)
    noise = noise / noise.std() * echoes.std() / 10 ** (snr / 20)
    return ts.PhaseHistory(echoes + noise, geometry), grid, power, float(noise.var())


def test_dedr_does_not_count_noise_as_scene():
    data, grid, truth, noise = strips(15, 128, 128)
    result, matched = (ts.reconstruct(data, "dedr", grid=grid, variant=each) for each in ("full", "matched"))
    blurs = [torch.from_numpy(gaussian_filter(matched.power.numpy(), each)) for each in (1, 1.5, 2, 3, 4)]
    best = min(ts.metrics.log_error_db(each, truth) for each in blurs)
    assert result.extras["noise"] == pytest.approx(noise, rel=0.1)
    assert ts.metrics.log_error_db(result.power, truth) < 0.6 * best
    assert abs(in_db((result.power / truth)[:, 40:56].mean())) < 0.7


@pytest.mark.parametrize("size", [64, 120], ids=["partly lit", "evenly lit"])
def test_dedr_does_not_count_ground_beyond_the_grid_as_noise(size):
    data, _, _, _ = strips(60, size, levels=(0, 0, 0, 0))
    result, without = (ts.reconstruct(data, "dedr", grid=ts.Grid(40, 0.3), noise=each) for each in ("scene", None))
    assert result.extras["noise"] == without.extras["noise"]
    assert abs(in_db(result.power.mean())) < 1


def test_anisotropy_says_when_the_aperture_is_too_narrow():
    data = point_data([[1.0, -0.5]], [1j], snr=30, pulses=16, frequencies=16, azimuth=(0, 4))
    with pytest.warns(ts.ModelWarning, match="4° is too narrow"):
        ts.reconstruct(data, "anisotropy", locations=[[1.0, -0.5]])


@pytest.mark.parametrize("name", ["region", "dictionary"])
def test_bright_objects_do_not_glow(name):
    """Ground 20 dB below a block, from 3 to 8 pixels away, is as bright as the ground far from it."""
    power = torch.ones(64, 64, dtype=torch.float64)
    power[24:40, 24:40] = 100
    grid, geometry = ts.Grid(64, 0.3), scenes.square_band(0.4, 64)
    data = ts.PhaseHistory(ts.operators.Spotlight(geometry, grid)(power.sqrt() * randn(64, 64)), geometry)
    result = ts.reconstruct(data, name, grid=grid).power
    is_near, is_far = torch.zeros(64, 64, dtype=torch.bool), torch.ones(64, 64, dtype=torch.bool)
    is_near[16:48, 16:48], is_near[21:43, 21:43], is_far[8:56, 8:56] = True, False, False
    assert in_db(result[is_near].mean() / result[is_far].mean()) < 3


def test_fused_lasso_keeps_cars_whole_on_a_clean_ground(gotcha):
    result = ts.reconstruct(gotcha, "fused_lasso", grid=WINDOW)
    rows, columns = (result.grid.y + 2).abs() < 1, (result.grid.x + 14).abs() < 5
    assert result.converged
    assert (result.power[rows][:, columns] > 0).float().mean() > 0.95
    assert (result.power[result.grid.y > 8] > 1e-6 * result.power.max()).float().mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused_lasso", "dictionary"])
def test_convergence_is_near_the_end_of_a_long_run(name, t72):
    result, long = ts.reconstruct(t72, name), ts.reconstruct(t72, name, iterations=300, tolerance=None)
    assert result.converged
    assert relative_error(result.image, long.image) < 0.05
