import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, small_problem
from torchsar.operators import Stacked
from torchsar.regularizers import Lp
from torchsar.solvers import JointDescent, LagrangeNewton, Problem

POSTER = {"bandwidth": 1e9, "azimuth": (-10, 10), "elevation": [29.5, 29.57], "pulses": 48}
POINTS = [[-0.8, -0.3, 0.0], [-0.73, 0.31, 0.8], [0.44, 0.26, 0.4], [0.61, -0.37, -0.5]]
GRID = ts.Grid((48, 40), (0.08, 0.025))


def test_the_newton_system_is_autograds_hessian_of_the_lagrangian():
    operator, matrix, samples = small_problem((2, 3), batch=(2,))
    penalty, image, beta = Lp(0.7, 2.0, 0.01), randn(2, 2, 3), randn(2, 3, seed=3).real

    def lagrangian(planes, beta):
        x = torch.view_as_complex(planes)
        misfit = (samples.flatten(1) - x.flatten(1) @ matrix.T).abs().square().sum() / 2
        power = planes.square().sum(-1)
        return misfit + 2.0 * ((power + 0.01) ** 0.35).sum() + (beta * (power[0] - power[1])).sum() / 2

    step = randn(2, 2, 3, seed=5)
    point, direction = (torch.view_as_real(image), beta), (torch.view_as_real(step), 0 * beta)
    expected = torch.autograd.functional.hvp(lagrangian, point, direction)[1][0]
    problem = Problem(Stacked(operator, 2), samples, normalize=False)
    result = LagrangeNewton(penalty).hessian(problem, image, torch.stack([beta, -beta]))(step)
    assert relative_error(torch.view_as_real(result), expected) < 1e-8


def test_both_solvers_reach_one_objective_with_equal_magnitudes():
    data, objectives = point_data(POINTS, [1, 1j, -1, 0.7], snr=-5, **POSTER), []
    for solver in ("gradient", "newton"):
        result = ts.reconstruct(data, "joint", grid=GRID, solver=solver, p=1)
        assert result.converged
        assert relative_error(result.image[0].abs(), result.image[1].abs()) < 1e-6
        objectives.append(result.history["objective"][-1].item())
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-3)


def test_the_phase_step_follows_the_gradient():
    operator, _, samples = small_problem(batch=(2,))
    problem, solver = Problem(Stacked(operator, 2), samples), JointDescent(Lp(), phase_step=1e-6, magnitude_step=1e-6)
    size, phases = 1 + randn(5, 6).abs(), randn(2, 5, 6).real.requires_grad_()
    image = torch.polar(size.expand(2, 5, 6), phases)
    (gradient,) = torch.autograd.grad(problem.misfit(image, problem.normal(image)), phases)
    turned = (solver.step(problem, solver.start(problem, image.detach())).image / image).angle()
    assert relative_error(turned, -1e-6 * gradient / (problem.max_gain * size**2)) < 1e-4


@pytest.mark.parametrize("solver", ["group", "gradient", "newton"])
def test_heights_are_right_to_a_centimetre_without_noise(solver):
    result = ts.reconstruct(point_data(POINTS, [1, 1j, -1, 0.7], **POSTER), "joint", grid=GRID, solver=solver)
    distance, nearest = torch.cdist(torch.tensor(POINTS).double(), result.extras["points"][:, :3]).min(1)
    assert (result.extras["points"][nearest, 2] - torch.tensor(POINTS)[:, 2]).abs().max() < 0.01
    assert distance.max() < 0.03
    assert len(result.extras["points"]) == 4


def test_one_channel_is_refused():
    with pytest.raises(ts.InputError, match="at least two channels"):
        ts.reconstruct(point_data(), "joint")


def test_a_rejected_newton_step_is_not_a_small_one():
    operator, _, samples = small_problem((8, 9), batch=(2,))
    history = ts.solvers.LagrangeNewton(Lp(0.5, 0.05), iterations=25)(
        ts.operators.Stacked(operator, 2), samples
    ).history
    is_rejected = history["objective"].diff() == 0
    assert is_rejected.any()
    assert history["change"][1:][is_rejected][0] > 1e-4
