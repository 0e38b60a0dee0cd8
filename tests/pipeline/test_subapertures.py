import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, relative_error
from torchsar.corrections.frequency_subset import keep_frequencies
from torchsar.pipeline import subapertures
from torchsar.simulation import Scatterers, circular_aperture, simulate, vehicle

GRID = ts.Grid(16, 0.15)


def test_each_pixel_knows_its_strongest_aspect_across_north():
    geometry = circular_aperture(azimuth=(350, 370), pulses=80, frequencies=16)
    first = torch.arange(80) < 20
    data = simulate(Scatterers([[0.6, 0], [-0.6, 0.3]], torch.stack([first, 2 * first.flip(0)])), geometry)
    result = ts.reconstruct(data, "matched", grid=GRID, subapertures={"width": 5})
    assert result.extras["aspect"][[8, 10], [12, 4]].tolist() == pytest.approx([-7.5, 7.5])
    assert result.power[[8, 10], [12, 4]].tolist() == pytest.approx([1, 4], rel=1e-3)
    assert result.preview().axes[2].get_title() == "strongest aspect"


@pytest.mark.parametrize(
    ("span", "options", "middles"),
    [
        (12, {"width": 5}, [2.5, 7.5, 11]),
        (10.2, {"width": 5}, [2.5, 7.6]),
        (9, {"width": 5, "overlap": 3}, [2.5, 4.5, 6.5]),
        (3, {"width": 5}, [1.5]),
    ],
)
def test_parts(span, options, middles):
    data = point_data(azimuth=(0, span), pulses=60, elevation=[30, 31])
    result = ts.reconstruct(data, "matched", grid=GRID, subapertures=options)
    assert result.extras["azimuth"].tolist() == pytest.approx(middles)
    assert (result.image.shape, result.power.shape) == ((2, len(middles), 16, 16), (2, 16, 16))


def test_the_size_of_a_batch_changes_nothing(monkeypatch):
    data, options = point_data(azimuth=(0, 12), pulses=60, snr=10), {"grid": GRID, "subapertures": {"width": 4}, "p": 1}
    together = ts.reconstruct(data, **options)
    monkeypatch.setattr(subapertures, "_BATCH_BYTES", 1)
    apart = ts.reconstruct(data, **options)
    assert relative_error(apart.image, together.image) < 1e-4
    assert relative_error(apart.history["objective"], together.history["objective"]) < 1e-4


def test_a_quarter_of_the_frequencies_predicts_the_rest_at_default_settings():
    geometry, grid = circular_aperture(azimuth=(40, 45), pulses=70, frequencies=44), ts.Grid(128, 0.1)
    data = simulate(vehicle(geometry, seed=5), geometry, snr=25)
    seen = keep_frequencies(data, 0.25, seed=2).mask
    assert (seen.sum(1) == 11).all()
    image = ts.reconstruct(data, "fused_lasso", grid=grid, frequency_fraction=0.25, seed=2).image
    assert ts.metrics.error_db(ts.operators.Spotlight(geometry, grid)(image)[~seen], data.samples[~seen]) < -18


def test_fusion_acts_at_baseband():
    """A patch that is flat at baseband keeps its level under a fusion that would erase its carrier."""
    geometry, grid = circular_aperture(pulses=32, frequencies=32), ts.Grid(24, 0.2)
    patch = torch.zeros(24, 24, dtype=torch.complex128)
    patch[6:18, 6:18] = torch.exp(-1j * geometry.wavevectors[0].mean() * grid.x[6:18])
    data = simulate(Scatterers.on_grid(patch, grid), geometry)
    image = ts.reconstruct(data, "fused_lasso", grid=grid, graph="tv", weight=0.0, fusion_weight=0.02).image
    assert relative_error(image, patch) < 0.1


def test_real_data(gotcha, t72):
    grid = ts.Grid(24, 0.2, center=(-15.6, 21.6))
    result = ts.reconstruct(gotcha, "fused_lasso", grid=grid, subapertures={"width": 1}, iterations=15)
    assert result.image.shape == (4, 24, 24)
    assert ts.metrics.peak_near(result.power, (12, 12), 12) == pytest.approx((12, 12), abs=1)
    power = ts.reconstruct(t72, "fused_lasso", window=5, iterations=15).power
    assert ts.metrics.peak_near(power, (64, 64), 64) == pytest.approx((66, 66), abs=1)
