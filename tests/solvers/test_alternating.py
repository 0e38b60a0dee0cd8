import statistics

import pytest
import torch

import torchsar as ts
from tests.helpers import dense, relative_error, small_problem
from torchsar.dictionaries import Regions, Spikes
from torchsar.simulation import Scatterers, simulate
from torchsar.simulation.scenes import points_and_square, square_band


def test_two_steps_agree_with_the_dense_equations():
    operator, model, samples = small_problem()
    dictionary, y = Spikes() + Regions(weight=2.0), samples.flatten()
    atoms = dense(dictionary.on((5, 6)), (60,))
    weight, p, phase_weight, q, epsilon, gamma = 3.0, 0.6, 5.0, 0.6, 0.01, 0.8
    weights = weight * torch.tensor([1.0, 2.0]).repeat_interleave(30)
    start = model.mH @ y / len(y)
    alpha, beta, smoothing = torch.zeros(60, dtype=torch.float64), start.sgn(), 1e-3 * start.abs().max() ** 2
    for _ in range(2):
        forward = model @ (beta[:, None] * atoms)
        hessian = (forward.mH @ forward).real + torch.diag(
            weights * p * (alpha**2 + epsilon + smoothing) ** (p / 2 - 1)
        )
        alpha = (1 - gamma) * alpha + gamma * torch.linalg.solve(hessian, (forward.mH @ y).real)
        forward = model * (atoms.real @ alpha)
        hessian = forward.mH @ forward + phase_weight * q * torch.diag(beta.abs() ** (2 * q - 2))
        target = forward.mH @ y + phase_weight * q * beta.abs() ** (q - 2) * beta
        beta, smoothing = ((1 - gamma) * beta + gamma * torch.linalg.solve(hessian, target)).sgn(), smoothing / 2

    settings = {"weight": weight, "p": p, "phase_weight": phase_weight, "q": q, "epsilon": epsilon, "step_size": gamma}
    solver = ts.solvers.Alternating(
        dictionary, **settings, cooling=0.5, inner_iterations=200, iterations=2, normalize=False
    )
    solution = solver(operator, samples)
    assert relative_error(solution.extras["coefficients"], alpha) < 1e-7
    assert relative_error(solution.image.flatten(), beta * (atoms.real @ alpha)) < 1e-7


@pytest.mark.parametrize(("dictionary", "other"), [("shapes", "part_shapes"), ("point_region", "part_regions")])
def test_points_and_a_square_come_out_apart_at_default_settings(dictionary, other):
    geometry, grid = square_band(0.375, 32), ts.Grid(32, 0.3)
    truths = [points_and_square(32, seed) for seed in range(3)]
    samples = torch.stack([simulate(Scatterers.on_grid(truth, grid), geometry, snr=30).samples for truth in truths])
    result = ts.reconstruct(ts.PhaseHistory(samples, geometry), "dictionary", grid=grid, dictionary=dictionary)
    assert statistics.median(map(ts.metrics.error_db, result.image.abs(), torch.stack(truths).abs())) < -25
    points, found = torch.stack(truths).abs() >= 0.7, result.extras["part_points"].abs() > 0.2
    assert (found != points).sum() <= 2  # a point at the border or against the square fits a larger atom as well
    assert relative_error(result.extras["part_points"] + result.extras[other], result.image) < 1e-5


@pytest.mark.parametrize("dictionary", ["shapes", "point_region", "wavelet", "point_wavelet", "dct", "curvelet"])
def test_every_dictionary_keeps_a_real_tank_above_its_clutter(t72, dictionary):
    power = ts.reconstruct(t72, "dictionary", dictionary=dictionary, iterations=6, grid={"shape": [57, 48]}).power
    assert power[22:38, 18:32].mean() > 10 * power[-8:].mean()


def test_grass_is_a_smooth_background_and_not_a_pavement_of_squares(real_data):
    chip = ts.read(real_data / "mstar" / "BMP2_HB03787.000", rows=(40, 120), columns=(32, 96))
    with_it, without = (ts.reconstruct(chip, "dictionary", background=each).image.abs() for each in ("auto", False))
    jumps = [float((each[48:].log().diff().abs() > 0.15).float().mean()) for each in (with_it, without)]
    assert jumps[0] < 0.02 < jumps[1]
    assert with_it[8:32].max() > 5 * with_it[48:].median()
