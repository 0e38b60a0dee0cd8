"""The suite that every solver passes. A new solver adds one line to SOLVERS."""

import copy
import pickle

import pytest
import torch

import torchsar as ts
from tests.habits import Call, every_habit
from tests.helpers import Stateless, randn, random_geometry, relative_error, small_problem
from torchsar import Learned as L
from torchsar import solvers
from torchsar.dictionaries import Shapes, Spikes
from torchsar.regularizers import Denoiser, GroupLp, LearnedProx, LearnedWeights, Lp, MagnitudeGradient, ShrinkageNet


def learned(**starts):
    return {name: L(value) for name, value in starts.items()}


def network(**options):
    torch.manual_seed(0)
    return ShrinkageNet(3, 2, **options)


def power_net():
    torch.manual_seed(0)
    network = ts.regularizers.PowerNet((2, 3, 2))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return network


class Smoother(torch.nn.Module):
    """Of real planes, and with no regard for their phase."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Conv2d(2, 2, 3, padding=1, bias=False)

    def forward(self, planes, sigma):
        return 0.6 * planes - sigma * self.layer(planes.to(self.layer.weight)).tanh()


def admm(graph, **options):
    settings = learned(weight=0.03, fusion_weight=0.004, sparsity_penalty=0.6, fusion_penalty=0.4)
    return solvers.ADMM(graph, **settings, **options)


SOLVERS = {
    "irls": lambda **loop: solvers.IRLS(Lp(L(0.8), L(0.05), L(1e-4)), step_size=L(0.9), **loop),
    "irls, network": lambda **loop: solvers.IRLS(LearnedWeights(network(weights=True)), **loop),
    "proximal, network": lambda **loop: solvers.ProximalGradient(LearnedProx(network()), **loop),
    "irls, region": lambda **loop: solvers.IRLS(Lp(1, L(0.02), 1e-3) + MagnitudeGradient(1, L(0.02), 1e-3), **loop),
    "polar": lambda **loop: solvers.PolarIRLS(
        Lp(1, L(0.02), 1e-3) + MagnitudeGradient(1, L(0.02), 1e-3), step_size=L(0.9), **loop
    ),
    "proximal": lambda **loop: solvers.ProximalGradient(Lp(1, L(0.05)), step_size=L(0.9), **loop),
    "hqs": lambda **loop: solvers.HalfQuadratic(Lp(1, L(0.05)), coupling=L(0.5), **loop),
    "pnp admm": lambda **loop: solvers.PlugAndPlayADMM(Lp(1, L(0.05)), coupling=L(0.5), **loop),
    "primal-dual": lambda **loop: solvers.PrimalDual(
        Lp(1, L(0.05)), **learned(step_size=1.9, dual_step=0.5, extrapolation=0.9), **loop
    ),
    "hqs, denoiser": lambda **loop: solvers.HalfQuadratic(Denoiser(Smoother(), L(0.05)), **loop),
    "alternating": lambda **loop: solvers.Alternating(
        Spikes(L(1.0)) + Shapes([2], [], L(1.2)),
        **learned(weight=0.05, p=0.8, phase_weight=0.1, q=0.7, epsilon=1e-3, cooling=0.5, step_size=0.9),
        inner_iterations=4,
        **loop,
    ),
    "polar dictionary": lambda **loop: solvers.PolarDictionary(
        Spikes(L(1.0)) + Shapes([2], [], L(1.2)),
        **learned(weight=0.05, pixel_weight=0.02, p=0.8, epsilon=1e-3, cooling=0.5, step_size=0.9),
        inner_iterations=4,
        **loop,
    ),
    "fused magnitudes": lambda **loop: solvers.FusedMagnitudes(
        ts.graphs.Extended(0.3, L(0.3), window=3), **learned(weight=0.03, fusion_weight=0.004), **loop
    ),
    "admm": lambda **loop: admm(ts.graphs.Extended(0.3, L(0.3), window=3), **loop),
    "admm, non-local magnitudes": lambda **loop: admm(ts.graphs.Nonlocal(L(0.3), 3), fuse_magnitudes=True, **loop),
    "dedr": lambda **loop: solvers.DEDR(
        **learned(loading=0.1, l1_weight=0.05, l2_weight=0.05, threshold=0.05),
        cell=1.5,
        point_contrast=2.0,
        inner_iterations=5,
        metric_iterations=4,
        **loop,
    ),
    "learned": lambda **loop: solvers.LearnedDEDR(
        power_net(), loading=L(0.1), cell=(1.5, 4), inner_iterations=3, **loop
    ),
    "angular": lambda **loop: solvers.AngularIRLS(**learned(weight=0.02, p=0.6, epsilon=1e-4, cooling=0.5), **loop),
    "autofocus": lambda **loop: solvers.Autofocus(first_share=0.1, last_share=0.3, **loop),
    "joint, group": lambda **loop: solvers.IRLS(GroupLp(L(0.8), L(0.05), 1e-4), **loop),
    "joint, gradient": lambda **loop: solvers.JointDescent(
        Lp(L(0.8), L(0.05), 1e-4), **learned(magnitude_step=0.9, phase_step=0.8), **loop
    ),
    "joint, newton": lambda **loop: solvers.LagrangeNewton(Lp(L(0.8), L(0.05), 1e-3), inner_iterations=3, **loop),
}


@pytest.fixture(params=SOLVERS)
def make(request):
    return SOLVERS[request.param]


@pytest.fixture
def problem(make):
    """An operator of the kind that the solver takes, and a batch of three."""
    name = next(name for name, each in SOLVERS.items() if each is make)
    if name == "angular":
        operator = ts.operators.AspectResponses(random_geometry(), [[0, 0], [0.4, -0.3]])
        return operator, operator(randn(3, 2, 1) * (torch.arange(9) > 3)) + 0.1 * randn(3, 9, 7)
    if name.startswith("joint"):
        operator, _, samples = small_problem(batch=(3, 2))
        return ts.operators.Stacked(operator, 2), samples
    operator, _, samples = small_problem(batch=(3,))
    return operator, samples


@pytest.mark.parametrize("factor", [1e-20, 1e-6, 1e6, 0.6 + 0.8j])
def test_scaled_or_turned_data_give_the_same_image_scaled_or_turned(make, problem, factor):
    (operator, samples), solver = problem, make(iterations=4)
    expected = solver(operator, samples).image
    result = solver(operator, (factor * samples).to(torch.complex64)).image
    assert result.dtype == torch.complex64
    assert relative_error(result.to(torch.complex128) / factor, expected) < 2e-3


def test_a_batch_gives_what_a_loop_gives(make, problem):
    (operator, samples), solver = problem, make(iterations=120, tolerance=1e-2)
    samples = torch.stack([samples[0], 1e-5 * samples[1], 0 * samples[2]])
    together, apart = solver(operator, samples), [solver(operator, item) for item in samples]
    assert together.iterations.tolist() == [int(each.iterations) for each in apart]
    assert together.iterations[2] < together.iterations[0]
    assert together.converged.all()
    assert not together.image[2].any()
    for image, each in zip(together.image[:2], apart, strict=False):
        assert relative_error(image, each.image) < 1e-6


def with_learned_gains(model):
    return ts.operators.Diagonal(torch.nn.Parameter(1 + 0.1 * randn(9, 1)), model.output_shape) @ model


def test_gradients_reach_the_settings_the_operator_and_the_data(make, problem):
    (model, samples), solver = problem, make(iterations=4)
    operator = with_learned_gains(model)
    function = Stateless(lambda samples: outputs(solver(operator, samples)), solver=solver, operator=operator)
    assert function.gradcheck(samples[:2])


def outputs(solution):
    return torch.cat([solution.image.flatten(), solution.extras.get("power", solution.image[..., :0]).flatten()])


@every_habit
def test_torchs_habits(make, problem, habit):
    model, samples = problem
    operator = ts.operators.Diagonal(torch.nn.Parameter(1 + 0.1 * randn(9, 1).real), model.output_shape) @ model
    solver = make(iterations=2)
    habit(Call(lambda solver, operator: outputs(solver(operator, samples[0])), solver=solver, operator=operator))


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
def test_gradient_modes_that_torch_func_cannot_follow_say_so(gradient):
    operator, _, samples = small_problem()
    with pytest.raises(ts.InputError, match=r"within torch\.func"):
        torch.func.grad(lambda y: SOLVERS["irls"](gradient=gradient)(operator, y).image.abs().sum())(samples)


def test_recording_gradients_does_not_change_the_image(make, problem):
    solver = make(iterations=5)
    with torch.no_grad():
        plain = solver(*problem)
    recorded = solver(*problem)
    assert relative_error(recorded.image, plain.image) < 1e-9
    assert all(relative_error(recorded.history[name], values) < 1e-6 for name, values in plain.history.items())


def test_checkpoints_give_the_unrolled_gradients(make, problem):
    operator, samples, gradients = with_learned_gains(problem[0]), problem[1], []
    for mode in ("unrolled", "checkpoint"):
        solver, data = make(iterations=10, tolerance=0.02, gradient=mode).double(), samples.clone().requires_grad_()
        loss = outputs(solver(operator, data)).abs().sum()
        gradients.append(torch.autograd.grad(loss, [data, *operator.parameters(), *solver.parameters()]))
    torch.testing.assert_close(*gradients, rtol=1e-10, atol=1e-12)


def test_implicit_gradients_agree_with_finite_differences(make, problem):
    """Along one random direction in the settings, the operator and the data, through a tensor that is no leaf."""
    if make().has_fixed_depth:
        with pytest.raises(ts.InputError, match="no fixed point"):
            make(gradient="implicit")(*problem)
        return
    solver = make(iterations=600, tolerance=1e-10, gradient="implicit").double()
    model, samples = problem[0], problem[1][0]
    if not isinstance(solver, solvers.AngularIRLS):  # a well-posed problem, which converges soon
        model = ts.operators.Spotlight(ts.simulation.circular_aperture(pulses=9, frequencies=7), ts.Grid((5, 6), 0.33))
        model = ts.operators.Stacked(model, 2) if samples.ndim == 3 else model
        scene = randn(*model.input_shape)
        samples = model(scene + scene.sgn()) + 0.3 * randn(*model.output_shape)
    if isinstance(solver, solvers.DEDR):
        solver.tolerance, solver.point_contrast = 1e-20, None  # its change is squared, and points may come and go
    operator, samples = with_learned_gains(model), samples.clone().requires_grad_()
    inputs = [samples, *operator.parameters(), *solver.parameters()]
    directions = [
        randn(*each.shape or (1,), seed=seed, dtype=each.dtype).reshape(each.shape) for seed, each in enumerate(inputs)
    ]

    def loss():
        values = outputs(solver(operator, samples * samples.abs().mean()))
        return (values * randn(len(values), seed=9)).real.sum()

    gradients = torch.autograd.grad(loss(), inputs, materialize_grads=True)
    slope = sum(
        (gradient.conj() * direction).real.sum() for gradient, direction in zip(gradients, directions, strict=True)
    )
    losses, size = [], 1e-6 if isinstance(solver, solvers.DEDR) else 1e-4  # DEDR has kinks
    with torch.no_grad():
        for step in (size, -2 * size):
            for each, direction in zip(inputs, directions, strict=True):
                each += step * direction
            losses.append(loss())
    assert slope.item() == pytest.approx((losses[0] - losses[1]).item() / (2 * size), rel=1e-4)


def test_every_setting_gets_a_gradient_even_beside_zero_data(make, problem):
    (operator, samples), solver = problem, make(iterations=4)
    samples = torch.stack([samples[0], 0 * samples[1]]).to(torch.complex64).requires_grad_()
    ts.linalg.squared_magnitude(solver(operator, samples).image).sum().backward()
    assert samples.grad.isfinite().all()
    for name, parameter in solver.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.any(), name


def test_a_fixed_loop_never_waits_for_the_device(make, problem):
    """Meta tensors have no values, so any wait raises."""
    operator, samples = problem
    solution = make(iterations=2).to("meta")(operator.to("meta"), samples.to("meta"))
    assert solution.image.shape == (3, *operator.input_shape)
    assert solution.history["change"].shape == (2, 3)


def test_tensors_are_made_on_the_device_of_the_data(make, problem):
    solver = make(iterations=2)
    with torch.device("meta"):
        image = solver(*problem).image
    assert relative_error(image, solver(*problem).image) < 1e-12


def test_copies_and_casts_solve_alike(make, problem):
    solver, other = make(iterations=3), make(iterations=3)
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter -= 0.1
    expected = solver(*problem).image
    other.load_state_dict(solver.state_dict())
    for each in (other, pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver).double()):
        assert relative_error(each(*problem).image, expected) < 1e-5


def test_an_item_that_is_not_finite_is_reported_and_spoils_no_other(make, problem):
    (operator, samples), solver = problem, make(iterations=3)
    expected = solver(operator, samples).image
    samples[1, ..., 0, 0] = torch.nan
    solution = solver(operator, samples)
    assert solution.status[1] == solvers.Stop.NOT_FINITE
    assert "NaN" in solution.messages[1]
    assert relative_error(solution.image[::2], expected[::2]) < 1e-9
