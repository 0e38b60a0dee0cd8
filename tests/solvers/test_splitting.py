import pytest
import torch

import torchsar as ts
from tests.helpers import randn
from torchsar.regularizers import Lp
from torchsar.solvers import HalfQuadratic, PlugAndPlayADMM


def solved(kind, gains, samples, weight, coupling, **settings):
    solver = kind(Lp(2, weight), coupling=coupling, iterations=3, inner_iterations=12, **settings)
    return solver(ts.operators.Diagonal(gains), samples).image


@pytest.mark.parametrize("kind", [HalfQuadratic, PlugAndPlayADMM])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("learns_operator", [False, True])
def test_the_implicit_gradient_of_the_data_step_matches_finite_differences(kind, gradient, learns_operator):
    gains = torch.linspace(0.5, 2, 6, dtype=torch.float64).reshape(2, 3).requires_grad_(learns_operator)
    weight, coupling = (torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (0.3, 0.7))
    assert torch.autograd.gradcheck(
        lambda *inputs: solved(kind, *inputs, inner_gradient="implicit", gradient=gradient),
        (gains, randn(2, 2, 3).requires_grad_(), weight, coupling),
        fast_mode=True,
    )


def test_an_implicit_data_step_is_refused_within_torch_func():
    def loss(samples):
        return solved(HalfQuadratic, torch.ones(2, 3), samples, 0.3, 0.7, inner_gradient="implicit").abs().sum()

    with pytest.raises(ts.InputError, match="does not work within"):
        torch.func.grad(loss)(randn(2, 3))
