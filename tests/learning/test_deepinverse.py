"""Its denoisers as our priors, and our operators as its physics."""

import warnings

import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, relative_error, small_problem

pytestmark = pytest.mark.slow  # to import


@pytest.fixture(scope="module")
def deepinv():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import deepinv
    return deepinv


DENOISERS = {
    "dncnn": lambda models: models.DnCNN(2, 2, depth=3, nf=4, pretrained=None),
    "dncnn, grey": lambda models: models.DnCNN(1, 1, depth=3, nf=4, pretrained=None),
    "drunet, colour": lambda models: models.DRUNet(3, 3, nc=(4, 4, 4, 4), nb=1, pretrained=None),
    "median": lambda models: models.MedianFilter(),
    "tv": lambda models: models.TVDenoiser(n_it_max=200, crit=1e-7),
}


@pytest.mark.parametrize("name", DENOISERS)
def test_its_denoisers_are_priors_that_respect_a_global_phase(deepinv, name):
    data, keys = point_data(snr=10), {"iterations": 3, "tolerance": None, "grid": ts.Grid(16, 0.2), "margin": False}
    images = []
    for turn in (1, 0.6 + 0.8j):
        torch.manual_seed(0)
        turned = ts.PhaseHistory(data.samples * turn, data.geometry)
        images.append(ts.reconstruct(turned, "pnp_admm", prior=DENOISERS[name](deepinv.models), **keys).image / turn)
    assert relative_error(*images) < 1e-3


def test_its_solver_on_our_physics_matches_a_dense_solve(deepinv):
    operator, matrix, samples = small_problem()
    physics = ts.operators.as_physics(operator, max_iter=200, tol=1e-10)
    measured = torch.stack([samples.real, samples.imag])[None] / physics.norm
    planes = physics.prox_l2(torch.zeros(1, 2, 5, 6).double(), measured, gamma=10.0)
    normal = matrix.mH @ matrix + physics.norm**2 / 10 * torch.eye(30)
    expected = torch.linalg.solve(normal, matrix.mH @ samples.flatten())
    assert relative_error(torch.complex(*planes[0]).flatten(), expected) < 1e-4
