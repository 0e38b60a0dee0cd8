import pytest
import torch

import torchsar as ts
from tests.helpers import relative_error, small_problem
from torchsar.regularizers import Lp
from torchsar.solvers import IRLS, Stop


def test_history_progress_and_the_reason_for_stopping():
    operator, matrix, samples = small_problem()
    calls, prior = [], Lp(0.8, 3.0)
    solution = IRLS(prior, iterations=4, normalize=False)(operator, samples, progress=lambda *step: calls.append(step))
    assert calls == [(1, 4), (2, 4), (3, 4), (4, 4)]
    assert (solution.status, solution.iterations, solution.converged) == (Stop.ITERATION_LIMIT, 4, False)
    objective = (samples.flatten() - matrix @ solution.image.flatten()).abs().square().sum() / 2 + prior(solution.image)
    assert relative_error(solution.history["objective"][-1], objective) < 1e-8


def test_each_step_takes_its_own_value():
    operator, _, samples = small_problem()
    weight = ts.Learned(0.1, per_iteration=True)
    solver = IRLS(Lp(weight=weight), iterations=2).double()
    weight.raw.data = torch.tensor([0.3, 0.01], dtype=torch.float64).log()
    first = IRLS(Lp(weight=0.3), iterations=1)(operator, samples).image
    second = IRLS(Lp(weight=0.01), iterations=1)(operator, samples, start=first).image
    assert relative_error(solver(operator, samples).image, second) < 1e-10


def test_training_lowers_the_loss():
    operator, _, clean = small_problem(batch=(4,), noise=0)
    noisy = small_problem(batch=(4,), noise=2.0)[2]
    solver = IRLS(Lp(weight=ts.Learned(0.002, per_iteration=True)), iterations=3)
    optimizer, losses = torch.optim.Adam(solver.parameters(), lr=0.3), []
    for _ in range(12):
        optimizer.zero_grad()
        losses.append((operator(solver(operator, noisy).image) - clean).abs().square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.parametrize("push", [-1e4, 1e4])
def test_learned_settings_stay_in_range(push):
    prior = Lp(ts.Learned(0.8), ts.Learned(0.02))
    assert (prior.p().item(), prior.weight().item()) == pytest.approx((0.8, 0.02))
    for parameter in prior.parameters():
        parameter.data += push
    assert 0 < prior.p() <= 2
    assert 0 < prior.weight() < torch.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [({"iterations": 0}, "iterations"), ({"tolerance": -1}, "tolerance"), ({"gradient": "unroled"}, "'unrolled'")],
)
def test_bad_settings(options, message):
    with pytest.raises(ts.InputError, match=message):
        IRLS(Lp(), **options)


def test_per_iteration_values_belong_to_one_depth():
    prior = Lp(weight=ts.Learned(0.1, per_iteration=True))
    IRLS(prior, iterations=2)
    with pytest.raises(ts.InputError, match="2 iterations but the solver runs 3"):
        IRLS(prior, iterations=3)


def test_implicit_gradients_warn_before_convergence_and_refuse_per_iteration_values():
    operator, _, samples = small_problem()
    with pytest.warns(ts.ConvergenceWarning, match="has not converged"):
        IRLS(Lp(weight=ts.Learned(0.1)), iterations=2, gradient="implicit")(operator, samples)
    with pytest.raises(ts.InputError, match="one fixed point"):
        IRLS(Lp(weight=ts.Learned(0.1, per_iteration=True)), gradient="implicit")


def test_implicit_gradients_pass_gradcheck_on_a_batch_and_a_weight_that_is_no_leaf():
    operator, _, samples = small_problem((3, 3), batch=(2,))

    def solve(samples, root):
        return IRLS(Lp(1.2, root**2, 1e-3), iterations=500, tolerance=1e-13, gradient="implicit")(
            operator, samples
        ).image

    inputs = samples.requires_grad_(), torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, nondet_tol=1e-9)


@pytest.mark.parametrize(("mode", "most"), [("checkpoint", 0.2), ("implicit", 0.05)])
def test_the_lean_modes_keep_fewer_tensors(mode, most):
    (operator, _, samples), saved = small_problem(), {}
    for gradient in ("unrolled", mode):
        with torch.autograd.graph.saved_tensors_hooks(saved.setdefault(gradient, []).append, lambda _: None):
            IRLS(Lp(1.5, ts.Learned(0.1)), iterations=100, gradient=gradient)(operator, samples)
    assert len(saved[mode]) < most * len(saved["unrolled"])
