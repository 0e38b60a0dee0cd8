from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import dense, randn, relative_error, small_problem
from torchsar import graphs
from torchsar.solvers import ADMM

SHAPE, SPACING = (5, 6), (0.3, 0.2)
PAIRS = list(combinations(np.ndindex(SHAPE), 2))


def reach(a, b):
    return max(abs(a[0] - b[0]), abs(a[1] - b[1]))


def extended(a, b, first):
    return (reach(a, b) <= 2) * np.exp(-((np.subtract(a, b) * SPACING[::-1]) ** 2).sum() / (2 * 0.3**2))


def non_local(a, b, first):
    guide = np.pad(np.abs(first) / np.abs(first).max(), 4)
    inside = [step for step in np.ndindex(3, 3) if all(0 <= a[n] + step[n] - 1 < SHAPE[n] for n in (0, 1))]
    squares = [(guide[a[0] + i + 3, a[1] + j + 3] - guide[b[0] + i + 3, b[1] + j + 3]) ** 2 for i, j in inside]
    return (reach(a, b) <= 2) * np.exp(-sum(squares) / 9 / (2 * 0.3**2))


# Each graph, and its weight for a pair of pixels written out from the definition.
GRAPHS = {
    "tv": (graphs.TotalVariation(), lambda a, b, first: np.abs(np.subtract(a, b)).sum() == 1),
    "extended": (graphs.Extended(SPACING, 0.3, window=5), extended),
    "non-local": (graphs.Nonlocal(0.3, window=5), non_local),
    "edge list": (
        graphs.EdgeList([[n + 7, n] for n in range(23)], [n / 10 for n in range(23)]),
        lambda a, b, first: (6 * (b[0] - a[0]) + b[1] - a[1] == 7) * (6 * a[0] + a[1]) / 10,
    ),
}


def difference_matrix(weigh, first):
    pixels = np.eye(30).reshape(*SHAPE, 30)
    return np.array([weight * (pixels[a] - pixels[b]) for a, b in PAIRS if (weight := weigh(a, b, first))])


@pytest.mark.parametrize("name", GRAPHS)
def test_reaches_the_optimum_of_cvxpy(name):
    (graph, weigh), (operator, matrix, samples) = GRAPHS[name], small_problem(noise=0.5)
    differences = difference_matrix(weigh, operator.adjoint(samples).numpy())
    s = cp.Variable(30, complex=True)
    objective = cp.sum_squares(samples.flatten().numpy() - matrix.numpy() @ s) / 2 + 4 * cp.norm1(s)
    objective += 1.5 * cp.norm1(differences @ s)
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    solver = ADMM(graph, weight=4.0, fusion_weight=1.5, iterations=2000, tolerance=1e-6, normalize=False)
    solution = solver(operator, samples)
    s.value = solution.image.flatten().numpy()
    assert solution.converged
    assert objective.value == pytest.approx(optimum, rel=1e-4)
    solver.iterations = 2  # the history is that of `s`, which comes back whole while `u` differs
    whole = solver(operator, samples)
    s.value = whole.image.flatten().numpy()
    assert whole.history["objective"][-1].item() == pytest.approx(objective.value, rel=1e-7)
    for residual in ("primal_residual", "dual_residual"):
        assert solution.history[residual][-1] < 1e-3 * solution.history[residual].max()


@pytest.mark.parametrize("name", GRAPHS)
def test_laplacian_and_degrees_follow_the_weights(name):
    (graph, weigh), first = GRAPHS[name], randn(*SHAPE)
    differences, operator = difference_matrix(weigh, first.numpy()), graph.on(first)
    laplacian = np.sign(differences).T @ differences
    assert relative_error(dense(operator.laplacian, SHAPE), laplacian) < 1e-6
    assert relative_error(operator.degrees(first).flatten(), laplacian.diagonal().copy()) < 1e-6


def test_fusing_magnitudes_flattens_a_region_of_random_phase():
    truth = torch.zeros(16, 16, dtype=torch.complex128)
    truth[4:12, 4:12] = randn(8, 8).sgn()
    operator, noisy = ts.operators.Diagonal(torch.ones(16, 16)), truth + 0.2 * randn(16, 16, seed=1)
    errors = {}
    for magnitudes in (False, True):
        solver = ADMM(graphs.TotalVariation(), weight=0.1, fusion_weight=0.1, fuse_magnitudes=magnitudes, iterations=80)
        errors[magnitudes] = solver(operator, noisy).image.abs()[4:12, 4:12].std()
    assert errors[True] < 0.3 * noisy.abs()[4:12, 4:12].std() < errors[False]


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([[0, 1, -2]], "negative weight"),
        ([[0, 1], [3, 16]], r"edge 1, \[3, 16\], has an index out of range"),
        ([[0]], "row"),
    ],
)
def test_bad_edge_lists(edges, message):
    with pytest.raises(ts.InputError, match=message):
        ts.reconstruct(ts.ComplexImage(randn(4, 4), 1.0, ts.Band()), "fused_lasso", edges=edges)


@pytest.mark.parametrize("seed", range(5))
def test_rounding_does_not_steer_the_penalty_of_edges_that_are_all_fused(seed):
    operator, _, samples = small_problem(batch=(3,), seed=seed)
    solver = ADMM(graphs.EdgeList([[0, 1]], [1.0]), weight=0.02, fusion_weight=2.0, iterations=6)
    first, *others = (solver(operator, (each * samples).to(torch.complex64)).image / each for each in (1, 1.3, 1.7))
    assert max(relative_error(each, first) for each in others) < 1e-4
