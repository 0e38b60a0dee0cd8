"""What holds for every method that images on a grid."""

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, relative_error

GRID = ts.Grid((20, 23), (0.25, 0.2), center=(0.5, -0.3))
METHODS = {
    "matched": {},
    "matched, windowed": {"window": "taylor"},
    "pfa": {},
    "pfa, windowed": {"window": "hann"},
    "point": {},
    "point, l1": {"p": 1},
    "region": {"region_weight": 1e-4, "weight": 0.02},
    "dictionary": {"squares": [2, 3], "lines": [], "cooling": 0.6, "weight": 0.02},
    "fused_lasso": {"window": 3, "weight": 0.02, "fusion_weight": 1e-4, "iterations": 40},
}


@pytest.fixture(params=METHODS)
def run(request):
    name, settings = request.param.split(",")[0], METHODS[request.param]
    return lambda data, **options: ts.reconstruct(data, name, **{"grid": GRID, **settings, **options})


def test_a_scatterer_on_a_pixel_keeps_its_place_amplitude_and_phase(run):
    result = run(point_data([[1.5, -1.1]], [3 - 4j], azimuth=(38, 42)))
    row, column = divmod(int(result.power.argmax()), 23)
    assert (result.grid.x[column], result.grid.y[row]) == pytest.approx((1.5, -1.1))
    assert result.image[row, column].item() == pytest.approx(3 - 4j, rel=0.06)
    assert result.image.dtype == torch.complex64


def test_channels_are_a_batch(run):
    data = point_data(snr=20, elevation=[30, 35])
    alone = ts.PhaseHistory(data.samples[1], ts.Geometry(data.geometry.frequencies, data.geometry.positions[1]))
    together = run(data, dtype="complex128").image
    assert together.dtype == torch.complex128
    assert relative_error(together[1], run(alone, dtype="complex128").image) < 1e-3


def test_the_order_of_pulses_and_frequencies_makes_no_difference(run):
    data, order = point_data(snr=20), torch.from_numpy(np.random.default_rng(0).permutation(32))
    geometry = ts.Geometry(data.geometry.frequencies.flip(0), data.geometry.positions[order])
    assert relative_error(run(ts.PhaseHistory(data.samples[order].flip(1), geometry)).image, run(data).image) < 2e-3


def test_zero_data_give_a_zero_image(run):
    result = run(point_data(amplitudes=[0j]))
    assert not result.image.any()
    assert not result.power.any()


def test_tensors_are_made_on_the_device_of_the_data(run):
    data = point_data(snr=20)
    with torch.device("meta"):
        image = run(data, backend="torch").image
    assert relative_error(image, run(data).image) < 5e-3


def test_sub_apertures_are_solved_apart_and_composed_by_the_maximum(run):
    data = point_data(snr=20, azimuth=(176, 183), pulses=70)
    result = run(data, subapertures={"width": 4})
    assert result.extras["azimuth"].tolist() == pytest.approx([178, 181.5])
    last = run(data.select(torch.arange(40, 70)))
    assert relative_error(result.image[1], last.image) < 0.01
    assert relative_error(result.power, torch.maximum(run(data.select(torch.arange(40))).power, last.power)) < 0.01
