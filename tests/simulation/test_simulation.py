import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import direct_matrix, randn, random_geometry, relative_error
from torchsar.core import filters
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.random_radars import observe_terrain


def test_echoes_follow_the_model():
    geometry, grid, image = random_geometry(), ts.Grid((3, 4), 0.31, (2.2, -7.1)), randn(3, 4)
    echoes = Scatterers.on_grid(image, grid).echoes(geometry)
    assert relative_error(echoes.flatten(), direct_matrix(geometry, grid) @ image.flatten()) < 1e-10


def test_noise_has_the_stated_level_and_follows_the_seed():
    scene, geometry = Scatterers.region((0, 3), (1, 2), 0.1, count=20), circular_aperture()
    noisy = simulate(scene, geometry, snr=12, seed=3).samples
    assert ts.metrics.error_db(noisy, scene.echoes(geometry)) == pytest.approx(-12, abs=0.2)
    assert torch.equal(noisy, simulate(scene, geometry, snr=12, seed=3).samples)
    assert not torch.equal(noisy, simulate(scene, geometry, snr=12, seed=4).samples)


def test_gaps():
    geometry = circular_aperture(pulses=20, frequencies=10)
    data = simulate(Scatterers([[0, 0]], [1]), geometry, missing_pulses=0.3, missing_bands=[(10e9, 10.1e9)])
    assert (data.mask.any(1).sum(), data.mask.any(0).sum()) == (14, 8)
    assert torch.equal(data.samples != 0, data.mask)


@pytest.mark.parametrize("seed", range(24))
def test_the_truth_of_a_random_radar_predicts_its_matched_filter(seed):
    data, truth = observe_terrain(np.random.default_rng(seed), 48, 2)
    result = ts.reconstruct(
        data, "dedr", variant="matched", grid=ts.Grid(truth.shape[-2:], 1.0), region_of_interest=False
    )
    inside = (..., slice(4, -4), slice(4, -4))
    smoothed = filters.blur(truth, (2.0, 2.0))
    assert 0.4 < (result.power / smoothed)[inside].median() / np.log(2) < 4  # noise and sidelobes only add
