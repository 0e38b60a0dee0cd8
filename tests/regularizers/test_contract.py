"""The suite that every regularizer passes."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import Stateless, dense, randn, relative_error
from torchsar.regularizers import Lp, MagnitudeGradient


def learned(kind, p):
    return kind(ts.Learned(p), ts.Learned(0.3), ts.Learned(1e-10))


REGULARIZERS = {
    "lp 0.1": lambda: learned(Lp, 0.1),
    "lp 1": lambda: learned(Lp, 1.0),
    "lp 2": lambda: learned(Lp, 2.0),
    "gradient 0.5": lambda: learned(MagnitudeGradient, 0.5),
    "sum": lambda: learned(Lp, 0.8) + learned(MagnitudeGradient, 1.0),
}
every_regularizer = pytest.mark.parametrize("make", REGULARIZERS.values(), ids=REGULARIZERS)


@every_regularizer
@given(seed=st.integers(0, 999), distance=st.floats(1e-3, 3))
def test_the_majorizer_lies_above_the_penalty(make, seed, distance):
    regularizer, x = make().double().requires_grad_(False), randn(4, 5, seed=seed)
    x[0, :2] = 0
    other, curvature = x + distance * randn(4, 5, seed=seed + 1), regularizer.majorize(x)
    rise = ((other.conj() * curvature(other)).sum() - (x.conj() * curvature(x)).sum()).real / 2
    assert regularizer(other) - regularizer(x) <= rise + 1e-5


@every_regularizer
def test_the_majorizer_has_the_slope_of_the_penalty_and_knows_its_diagonal(make):
    regularizer, x = make().double(), randn(4, 5).requires_grad_()
    curvature = regularizer.majorize(x)
    assert relative_error(curvature(x), torch.autograd.grad(regularizer(x), x)[0]) < 1e-10
    assert relative_error(curvature.diagonal.flatten(), dense(curvature, (4, 5)).diagonal()) < 1e-10


@every_regularizer
def test_a_global_phase_changes_nothing(make):
    regularizer, x, turn = make(), randn(2, 4, 5), 0.6 + 0.8j
    assert relative_error(regularizer(turn * x), regularizer(x)) < 1e-10
    assert relative_error(regularizer.majorize(turn * x)(turn * x), turn * regularizer.majorize(x)(x)) < 1e-10


@every_regularizer
@pytest.mark.parametrize("size", [0, 1e-20, 1e-40])
def test_finite_at_and_near_zero(make, size):
    regularizer, x = make(), (size * randn(4, 5, dtype=torch.complex64)).requires_grad_()
    total = regularizer(x) + regularizer.majorize(x)(x).real.sum()
    assert all(each.isfinite().all() for each in (total, *torch.autograd.grad(total, [x, *regularizer.parameters()])))


@every_regularizer
def test_gradcheck(make):
    regularizer = make()
    assert Stateless(lambda x: regularizer.majorize(x)(x) * regularizer(x), part=regularizer).gradcheck(randn(3, 4))


@pytest.mark.parametrize("p", [1, 2])
def test_the_proximal_step_is_the_minimum(p):
    regularizer, x = Lp(p, 0.4), randn(4, 5)
    best = regularizer.prox(x, torch.tensor(1.5))
    candidates = torch.cat([best[None], best + 0.01 * randn(200, 4, 5)])
    assert ((candidates - x).abs().square().sum((1, 2)) / 2 + 1.5 * regularizer.exact(candidates)).argmin() == 0


@pytest.mark.parametrize("options", [{"p": 0}, {"p": 2.1}, {"weight": -1}, {"weight": float("nan")}, {"epsilon": 0}])
def test_settings_out_of_range(options):
    with pytest.raises(ts.InputError, match=f"{next(iter(options))} must be a number"):
        Lp(**options)


def test_a_volumes_gradient_has_a_majorizer_too():
    regularizer, x = MagnitudeGradient(0.5, 0.3, space_axes=3).double(), randn(3, 4, 5).requires_grad_()
    curvature, other = regularizer.majorize(x), randn(3, 4, 5, seed=1)
    rise = ((other.conj() * curvature(other)).sum() - (x.conj() * curvature(x)).sum()).real / 2
    assert regularizer(other) - regularizer(x) <= rise
    assert relative_error(curvature(x), torch.autograd.grad(regularizer(x), x)[0]) < 1e-10
    assert relative_error(curvature.diagonal.flatten(), dense(curvature, (3, 4, 5)).diagonal()) < 1e-10
