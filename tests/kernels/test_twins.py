"""Each compiled loop against its torch twin, on one thread and on several."""

import multiprocessing

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import direct_matrix, randn, random_geometry, relative_error
from torchsar.dictionaries import Background, Shapes, Spikes
from torchsar.kernels import choice, minor_cycle, threads
from torchsar.kernels.fourier import Filter, Window, transform
from torchsar.kernels.gridding import KaiserBessel
from torchsar.kernels.ridge import Fit, ridge_step
from torchsar.solvers.speckle import metric_step


def single(*shape, seed=0, real=False):
    return randn(*shape, seed=seed, dtype=torch.float32 if real else torch.complex64)


def flat(result):
    return result.flatten() if isinstance(result, torch.Tensor) else torch.cat([flat(each) + 0j for each in result])


@pytest.fixture(params=[1, 3], ids=["one thread", "three"])
def twins(request, monkeypatch):
    """Checks that `compute()` runs the loops of that name, and gives the same without them."""

    def check(name, compute, tolerance=1e-5):
        used, load = [], choice._module
        monkeypatch.setattr(choice, "_module", lambda name: used.append(name) or load(name))
        monkeypatch.setattr(threads.threads_for, "__defaults__", (1,))
        monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
        fast = flat(compute())
        assert name in used
        used.clear()
        monkeypatch.setenv("TORCHSAR_KERNELS", "0")
        assert relative_error(fast, flat(compute())) < tolerance
        assert not used

    return check


LENGTHS = st.sampled_from([64, 72, 75, 90, 96, 125, 512])


@given(rows=LENGTHS, columns=LENGTHS, spare=st.tuples(*[st.integers(0, 50)] * 2), sign=st.sampled_from([-1, 1]))
def test_transforms_agree_with_numpy(rows, columns, spare, sign):
    given_, wanted = (
        [Window(first, n - less, n) for n, less in zip((rows, columns), lesses, strict=True)]
        for first, lesses in ((-5, spare), (7, spare[::-1]))
    )
    images, padded = single(2, given_[0].size, given_[1].size), np.zeros((2, rows, columns), complex)
    padded[:, given_[0].indices[:, None], given_[1].indices] = images
    spectrum = np.fft.fft2(padded) if sign < 0 else np.fft.ifft2(padded, norm="forward")
    expected = spectrum[:, wanted[0].indices[:, None], wanted[1].indices]
    assert relative_error(transform(images, given_, wanted, sign), expected) < 1e-6


@pytest.mark.parametrize(
    ("shape", "gains"), [((3, 2, 61, 43), (2, 125, 90)), ((64, 75), (64, 75)), ((9, 8), (2, 72, 64))]
)
def test_filter(twins, shape, gains):
    twins("fourier", lambda: Filter(single(*gains, real=True))(single(*shape).conj()))


@pytest.mark.parametrize("width", [5, 8])
def test_gridding(twins, width):
    places, values, rasters = 100 * randn(2, 30_000, dtype=torch.float64), single(2, 30_000), single(2, 21, 30)
    kernel = KaiserBessel(places, (21, 30), width, values)
    twins("gridding", lambda: (kernel.gather(rasters), kernel.scatter(values)))


def test_the_compiled_spotlight_agrees_with_the_direct_sum():
    geometry, grid = random_geometry(20, 15), ts.Grid((67, 61), 0.3, (2, -1))
    operator, matrix, image = ts.operators.Spotlight(geometry, grid), direct_matrix(geometry, grid), single(67, 61)
    echoes = matrix @ image.flatten().to(matrix)
    assert relative_error(operator(image).flatten(), echoes) < 1e-5
    assert relative_error(operator.normal(image).flatten(), matrix.mH @ echoes) < 1e-5


@pytest.mark.parametrize(
    "graph", [ts.graphs.Extended(0.3, 0.4, 7), ts.graphs.Nonlocal(0.3, 7)], ids=["extended", "nonlocal"]
)
@pytest.mark.parametrize("kind", [ts.solvers.ADMM, ts.solvers.FusedMagnitudes])
def test_edges(twins, graph, kind):
    operator, samples = ts.operators.Diagonal(1 + 0.2 * single(37, 45, real=True)), single(2, 37, 45)
    solver = kind(graph, weight=0.05, fusion_weight=torch.tensor([0.002, 0.01]).view(2, 1, 1), iterations=5)

    def solve():
        solution = solver(operator, samples)
        return solution.image, *solution.history.values()

    twins("edges", solve, 1e-4)


def test_a_step_of_admm_leaves_its_state_alone():
    problem = ts.solvers.Problem(ts.operators.Diagonal(torch.ones(40, 40)), single(40, 40))
    solver = ts.solvers.ADMM(ts.graphs.Extended(0.3, 0.4, 7), weight=0.05, fusion_weight=0.01)
    state = solver.start(problem, problem.backprojection)
    assert solver.step(problem, state).edge_multipliers.any()
    assert not state.edge_multipliers.any()


def test_metric(twins):
    level, observed = single(2, 65, 70, real=True), single(2, 65, 70, seed=1).abs() ** 2
    l1 = torch.tensor([0.3, 0.9]).view(2, 1, 1, 1)
    twins(
        "metric", lambda: metric_step(level, torch.zeros(2, 2, 65, 70), observed, 0.1 * observed.flip(-1), l1, 0.02, 9)
    )


def test_boxes(twins):
    atoms = (Spikes() + Shapes() + Background()).on((31, 37))
    twins(
        "boxes", lambda: (atoms(single(2, *atoms.input_shape, real=True)), atoms.adjoint(single(2, 31, 37, real=True)))
    )


def test_ridge(twins):
    atoms, gains = (Spikes() + Shapes()).on((31, 37)), 1 + single(31, 37).abs()
    scales = torch.tensor([1e-12, 0, 1.0])[:, None]
    target, start = (
        scales[..., None] * single(3, 31, 37, real=True),
        scales * single(3, *atoms.input_shape, real=True) / 9,
    )
    fit = Fit(
        atoms,
        lambda image: [atoms.adjoint(image)],
        gains.mul,
        2 * torch.ones(3, 1),
        target,
        target - gains * atoms(start),
    )
    ridge = 5 * single(3, *atoms.input_shape, seed=1).abs()
    twins("ridge", lambda: ridge_step(fit, [ridge], [start], 0.8, 4)[0] / (scales + 1e-20))


@pytest.mark.parametrize(("channels", "p"), [(1, 1.0), (2, 0.7)])
def test_minor_cycle(twins, channels, p):
    slope, image = randn(channels, 70, 9), torch.zeros(channels, 70, 9, dtype=torch.complex128)
    patch, image[:, 31, 4] = 0.1 * randn(channels, 5, 3, seed=1), 2j
    patch[:, 2, 1], threshold = 1, minor_cycle.threshold_of(0.9, p)
    descent = minor_cycle.Descent(0.9, p, threshold, 1.02 * threshold, 1e-3, 1.4, 40)

    def descend():
        places = minor_cycle.find_places(image, slope, 0.8 * threshold)
        return places, minor_cycle.descend(image, slope[:, *places.T], patch, places, descent)

    twins("minor_cycle", descend, 1e-9)


def test_without_numba_the_torch_path_runs_and_says_so_once(monkeypatch):
    def broken(name):
        raise ImportError("no llvmlite")

    image = ts.ComplexImage(single(64, 64) + 20 * torch.eye(64), 1.0, ts.Band())
    monkeypatch.setattr(choice, "_module", broken)
    choice._numba_loads.cache_clear()
    with pytest.warns(ts.ModelWarning, match="Numba cannot load .no llvmlite") as said:
        results = [ts.reconstruct(image) for _ in range(2)]
    choice._numba_loads.cache_clear()
    assert len(said) == 1
    assert results[0].converged


def test_a_forked_worker_runs_the_loops_after_its_parent_used_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    convolve, image = Filter(single(256, 256, real=True)), single(256, 256)
    expected = convolve(image).numpy()

    def work():
        torch.set_num_threads(1)
        assert np.array_equal(convolve(image).numpy(), expected)

    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


@pytest.mark.parametrize("team", ["torch's", "its own"])
def test_threads_return_in_order_and_pass_errors_on(monkeypatch, team):
    if team == "its own":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    assert threads.in_parts(lambda part, parts, base: base + part, 3, 10) == [10, 11, 12]
    with pytest.raises(ZeroDivisionError):
        threads.in_parts(lambda part, parts: 1 / part, 3)
