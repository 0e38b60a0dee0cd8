"""A user's own operator, and gradients to the acquisition."""

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.helpers import dense, direct_matrix, point_data, randn, random_geometry, relative_error
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.operators import FromFunction, Spotlight

GRID = ts.Grid((5, 6), (0.3, 0.2), center=(0.4, -0.2))
MATRIX = randn(40, 30)


def own():
    return FromFunction(lambda image: MATRIX.to(image) @ image.flatten(), (5, 6))


def test_a_function_that_takes_no_batch_is_its_matrix():
    assert relative_error(dense(own().adjoint, (40,)), MATRIX.mH) < 1e-12
    assert relative_error(dense(2j * own() - own(), (5, 6)), (2j - 1) * MATRIX) < 1e-12


@pytest.mark.parametrize("function", [torch.abs, torch.conj, lambda x: x + 1, lambda x: x * x, lambda x: x.real])
def test_a_function_that_is_not_linear_is_refused(function):
    with pytest.raises(ts.InputError, match="not linear"):
        FromFunction(function, (5, 6))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: FromFunction(lambda x: MATRIX.to(x) @ x, (5, 6)), r"fails on a complex tensor of shape \(5, 6\)"),
        (lambda: FromFunction(lambda x: x.detach(), (5, 6)), "torch's operations"),
        (lambda: own() + ts.operators.Diagonal(randn(5, 6)), r"\(40,\)"),
        (lambda: ts.Measured(own(), randn(39)), r"\(40,\)"),
        (lambda: ts.Measured(torch.fft.fft2, randn(5, 6)), "FromFunction"),
        (lambda: ts.reconstruct(ts.Measured(own(), randn(40)), "point", grid={"shape": 8}), "operator takes"),
    ],
)
def test_what_does_not_fit_is_named(make, cause):
    with pytest.raises(ts.InputError, match=cause):
        make()


def test_reconstruct_gives_what_the_solver_gives():
    samples, loop = randn(2, 40), {"iterations": 7, "tolerance": None}
    result = ts.reconstruct(ts.Measured(own(), samples), "pnp_admm", weight=0.1, dtype="complex128", **loop)
    expected = ts.solvers.PlugAndPlayADMM(ts.regularizers.Lp(1, 0.1), **loop)(own(), samples).image
    assert relative_error(result.image, expected) < 1e-9


@pytest.mark.parametrize(
    "method", ["matched", "point", "region", "dictionary", "fused_lasso", "dedr", "learned", "hqs", "primal_dual"]
)
@pytest.mark.filterwarnings("ignore::torchsar.ConvergenceWarning")
def test_every_imaging_method_finds_a_point_through_a_users_operator(method, tmp_path):
    data, grid = point_data([[0.5, -0.25]], snr=20), ts.Grid(17, 0.25)
    measured = ts.Measured(FromFunction(Spotlight(data.geometry, grid), grid.shape), data.samples)
    result = ts.reconstruct(measured, method, **({} if method in ("matched", "learned") else {"iterations": 8}))
    assert result.power.argmax() == ts.reconstruct(data, "matched", grid=grid).power.argmax()
    result.save(tmp_path / "out")


@pytest.mark.parametrize("backend", ["finufft", "torch"])
@pytest.mark.parametrize("name", ["forward", "adjoint", "normal"])
def test_gradients_to_the_geometry_pass_gradcheck(name, backend):
    geometry = random_geometry()

    def apply(moves, shifts, values):
        moved = ts.Geometry(geometry.frequencies + 1e7 * shifts, geometry.positions + 10 * moves)
        return getattr(Spotlight(moved, GRID, backend=backend), name)(values)

    inputs = torch.zeros(9, 3).double(), torch.zeros(7).double(), randn(2, *((9, 7) if name == "adjoint" else (5, 6)))
    assert torch.autograd.gradcheck(
        apply, [each.requires_grad_() for each in inputs], eps=1e-4, fast_mode=True, nondet_tol=1e-9
    )


def test_gradients_to_the_geometry_are_those_of_the_direct_sum():
    start, image, weights = random_geometry(), randn(5, 6), randn(9, 7, seed=1)
    frequencies, positions = nn.Parameter(start.frequencies.clone()), nn.Parameter(start.positions.clone())
    operator = Spotlight(ts.Geometry(frequencies, positions), GRID)
    x, y = torch.meshgrid(torch.as_tensor(GRID.x), torch.as_tensor(GRID.y), indexing="xy")
    ranges = nn.functional.normalize(positions, dim=-1)[:, :2] @ torch.stack([x.flatten(), y.flatten()])
    matrix = (4j * torch.pi / SPEED_OF_LIGHT * frequencies[:, None] * ranges[:, None]).exp()
    assert relative_error(matrix.flatten(0, 1), direct_matrix(start, GRID)) < 1e-9
    found, expected = (
        torch.autograd.grad((each * weights).real.sum(), [frequencies, positions])
        for each in (operator(image), matrix @ image.flatten())
    )
    assert {id(each) for each in operator.parameters()} == {id(frequencies), id(positions)}
    assert max(map(relative_error, found, expected)) < 1e-6


def test_gradients_reach_the_positions_through_a_solver():
    geometry, samples = random_geometry(), randn(9, 7)
    solver = ts.solvers.HalfQuadratic(ts.regularizers.Lp(1, 0.05), iterations=3, tolerance=None)

    def image(moves):
        return solver(Spotlight(ts.Geometry(geometry.frequencies, geometry.positions + moves), GRID), samples).image

    assert torch.autograd.gradcheck(
        image, torch.zeros(9, 3).double().requires_grad_(), eps=1e-4, fast_mode=True, nondet_tol=1e-9
    )


def test_a_pulse_mask_keeps_its_count_in_both_modes():
    mask = ts.operators.PulseMask((9, 1), 4)
    mask.logits.data += torch.arange(9.0)
    mask.draw(torch.Generator().manual_seed(0))
    assert mask(torch.ones(9, 1)).square().sum().item() == pytest.approx(4, abs=1e-4)
    assert mask.eval()(torch.ones(9, 1)).flatten().tolist() == [0] * 5 + [1] * 4
