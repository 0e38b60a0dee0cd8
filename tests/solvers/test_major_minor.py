"""Major and minor cycles: their optimum, their safeguard, and when a method takes them."""

import cvxpy
import pytest
import torch

import torchsar as ts
from tests.helpers import plan_for, randn, relative_error, small_problem
from tests.solvers import test_contract as contract
from torchsar import Learned as L
from torchsar.regularizers import GroupLp, Lp
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.solvers import IRLS, MajorMinor, ProximalGradient

GRID = ts.Grid(64, 0.22)


@pytest.fixture(scope="module")
def data():
    scene = Scatterers(3 * randn(30, 2, dtype=torch.float64).clamp(-2, 2), randn(30, seed=1))
    return simulate(scene, circular_aperture(pulses=48, frequencies=48), snr=10)


@pytest.mark.parametrize("channels", [1, 2])
def test_it_finds_cvxpys_optimum(channels):
    operator, matrix, samples = small_problem(batch=(channels,))
    x = cvxpy.Variable((channels, 30), complex=True)
    lengths = cvxpy.norm(cvxpy.vstack([cvxpy.real(x), cvxpy.imag(x)]), axis=0)
    misfit = cvxpy.sum_squares(x @ matrix.numpy().T - samples.flatten(1).numpy())
    cvxpy.Problem(cvxpy.Minimize(misfit / 2 + 5 * channels**0.5 * cvxpy.sum(lengths))).solve()
    penalty, model = (Lp(1, 5.0), operator) if channels == 1 else (GroupLp(1, 5.0), ts.operators.Stacked(operator, 2))
    solution = MajorMinor(penalty, iterations=500, tolerance=1e-7, normalize=False)(model, samples)
    assert solution.converged.all()
    assert relative_error(solution.image.flatten(1), x.value) < 1e-3


@pytest.mark.parametrize("p", [0.5, 1.0])
def test_the_objective_falls_even_where_the_patch_is_wrong(p):
    """The middle pixel has the least gain, so undamped steps would diverge."""
    gains = 0.5 + randn(9, 9).abs() ** 2
    gains[4, 4] = 0.3
    operator, samples = ts.operators.Diagonal(gains), randn(9, 9, seed=1)
    solution = MajorMinor(Lp(p, 0.1), iterations=60, normalize=False)(operator, samples)
    objectives, image = solution.history["objective"], solution.image
    assert (objectives.diff() <= 1e-12).all()
    assert objectives[-1] == pytest.approx(
        (gains * image - samples).abs().square().sum() / 2 + 0.1 * (image.abs() ** p).sum()
    )
    assert objectives[-1] < 0.5 * samples.abs().square().sum() / 2


@pytest.mark.parametrize("group", [False, True])
@pytest.mark.parametrize(
    "check",
    [
        contract.test_a_batch_gives_what_a_loop_gives,
        contract.test_implicit_gradients_agree_with_finite_differences,
        contract.test_tensors_are_made_on_the_device_of_the_data,
        contract.test_copies_and_casts_solve_alike,
        contract.test_an_item_that_is_not_finite_is_reported_and_spoils_no_other,
        lambda make, problem: contract.test_scaled_or_turned_data_give_the_same_image_scaled_or_turned(
            make, problem, 1e-20j
        ),
    ],
    ids=["batch", "implicit", "device", "copies", "not finite", "scale"],
)
@pytest.mark.filterwarnings("ignore::torchsar.core.errors.ConvergenceWarning")
def test_the_contract_of_solvers(check, group):
    operator, _, samples = small_problem(batch=(3, 2) if group else (3,))
    check(
        lambda **loop: MajorMinor((GroupLp if group else Lp)(L(0.8), L(0.05)), **loop),
        (ts.operators.Stacked(operator, 2) if group else operator, samples),
    )


def test_what_it_cannot_do_is_refused():
    operator, _, samples = small_problem()
    solver = MajorMinor(Lp(1, 0.05))
    for attempt, cause in [
        (lambda: MajorMinor(Lp(1, L(0.05)), gradient="unrolled")(operator, samples), "implicit"),
        (lambda: torch.func.jvp(lambda y: solver(operator, y).image, (samples,), (samples,)), "implicit"),
        (lambda: MajorMinor(Lp(1.5))(operator, samples), "p at most 1"),
        (lambda: MajorMinor(Lp(1, torch.ones(5, 6)))(operator, samples), "one weight for each image"),
        (lambda: MajorMinor(GroupLp())(operator, samples), "Stacked"),
        (lambda: MajorMinor(Lp() + Lp()), "an Lp or a GroupLp"),
        (lambda: solver(operator.to("meta"), samples.to("meta")), "CPU"),
    ]:
        with pytest.raises(ts.InputError, match=cause):
            attempt()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, MajorMinor),
        ({"p": 1}, MajorMinor),
        ({"tolerance": None}, IRLS),
        ({"iterations": 8}, IRLS),
        ({"epsilon": 1e-4}, IRLS),
        ({"p": 1.5}, IRLS),
        ({"weight": L(0.02)}, IRLS),
        ({"p": 1, "weight": 1e-4}, ProximalGradient),
        ({"grid": ts.Grid(64, 0.05)}, IRLS),
    ],
    ids=str,
)
def test_auto_takes_cycles_only_where_they_suit(data, keys, expected):
    keys = dict(keys)
    measurement = plan_for(data, grid=keys.pop("grid", GRID)).first_measurement()
    assert type(ts.methods.Point(**keys).make_solver(measurement)) is expected


def test_a_trained_solver_keeps_its_steps_unless_its_gradients_are_implicit(data):
    measurement = plan_for(data, grid=GRID).first_measurement()
    unrolled, implicit = (
        ts.learning.Trainable("point", per_iteration=False, gradient=each) for each in ("unrolled", "implicit")
    )
    assert type(unrolled.method.prepared_solver(measurement)) is IRLS
    assert type(implicit.method.prepared_solver(measurement)) is MajorMinor
    implicit(data, grid=GRID).power.sum().backward()
    assert implicit.settings["regularizer/weight"].raw.grad < 0


def test_the_default_ends_lower_than_irls_in_far_fewer_transforms(gotcha):
    cycles, irls = (ts.reconstruct(gotcha, grid=ts.Grid(96, 0.2, (-5, -12)), solver=each) for each in ("auto", "irls"))
    assert cycles.converged
    assert cycles.iterations < 20
    assert cycles.history["objective"][-1] < irls.history["objective"][-1]


def test_joint_takes_them_and_keeps_one_support(data):
    both = ts.PhaseHistory(
        torch.stack([data.samples, 0.3j * data.samples + 0.1 * randn(48, 48)]), data.geometry, None, data.metadata
    )
    cycles, unrolled = (ts.reconstruct(both, "joint", grid=GRID, p=1, solver=each) for each in ("group", "unrolled"))
    assert cycles.iterations < unrolled.iterations
    assert torch.equal(*(cycles.image != 0))
    assert relative_error(cycles.image, unrolled.image) < 0.02


def test_an_empty_channel_does_not_change_the_solver_of_the_others(t72):
    alone = ts.reconstruct(t72)
    beside = ts.reconstruct(ts.ComplexImage(torch.stack([t72.samples, 0 * t72.samples]), t72.spacing, t72.bands))
    assert alone.report()["solver"] == beside.solver == "MajorMinor"
    assert relative_error(beside.image[0], alone.image) < 1e-3


@pytest.mark.parametrize("keys", [{}, {"weight": "auto"}], ids=str)
@pytest.mark.filterwarnings("ignore:.* of the pixels are blank")
def test_the_default_is_the_same_picture_without_numba(t72, gotcha, monkeypatch, keys):
    pair = ts.ComplexImage(
        torch.stack([t72.samples, 0.5j * t72.samples.roll(1, 0)])[:, 32:96, 32:96], t72.spacing, t72.bands
    )
    runs = (t72, "point"), (pair, "joint")
    expected = [ts.reconstruct(*run, **keys) for run in runs]
    monkeypatch.setenv("TORCHSAR_KERNELS", "0")
    for run, compiled in zip(runs, expected, strict=True):
        plain = ts.reconstruct(*run, **keys)
        assert plain.solver == compiled.solver
        assert relative_error(plain.image, compiled.image) < 0.01


@pytest.mark.parametrize("keys", [{}, {"weight": "auto"}], ids=str)
def test_without_numba_only_rounding_picks_another_minimum_and_it_is_as_low(gotcha, monkeypatch, keys):
    def solved(dtype):
        return ts.reconstruct(gotcha, grid=ts.Grid(96, 0.2, (-5, -12)), dtype=dtype, **keys)

    single, double = solved("complex64"), solved("complex128")
    monkeypatch.setenv("TORCHSAR_KERNELS", "0")
    assert relative_error(solved("complex128").image, double.image) < 1e-9
    plain = solved("complex64")
    assert plain.solver == single.solver == "MajorMinor"
    assert relative_error(plain.history["objective"][-1], single.history["objective"][-1]) < 1e-3
