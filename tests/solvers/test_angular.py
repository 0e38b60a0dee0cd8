import pytest
import torch

import torchsar as ts
from tests.helpers import dense, randn, random_geometry, relative_error
from torchsar.dictionaries.angular import PULSES, AngularDictionary, pulse_atoms
from torchsar.operators import AspectResponses
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene
from torchsar.solvers import AngularIRLS, GraphSearch


@pytest.mark.parametrize("pulse", PULSES)
def test_the_dictionary_holds_every_width_and_shift(pulse):
    dictionary, variances = AngularDictionary(7, pulse), randn(2, 28).abs()
    atoms = dense(dictionary, (28,), torch.float64)
    supports = {tuple(atom.abs().gt(1e-9).nonzero().flatten().tolist()) for atom in atoms.T}
    assert supports == {tuple(range(first, end)) for end in range(8) for first in range(end)}
    assert relative_error(atoms.T, pulse_atoms(pulse, dictionary.intervals(), 7)) < 1e-12
    assert relative_error(dictionary.covariance(variances), (atoms * variances[:, None]) @ atoms.T) < 1e-12


def test_the_dual_step_is_the_posters_quasi_newton_step():
    geometry, locations, samples = random_geometry(5, 3), [[0.0, 0.2], [1.0, -0.4]], randn(5, 3)
    atoms, operator = dense(AngularDictionary(5, "triangle"), (15,)).T, AspectResponses(geometry, locations)
    phi = torch.stack(
        [Scatterers([place], atom[None]).echoes(geometry).flatten() for place in locations for atom in atoms], 1
    )
    solver = AngularIRLS("triangle", weight=0.5, p=0.1, epsilon=0.01, cooling=0, iterations=2, normalize=False)
    a, smoothing = torch.zeros(30), 1e-3 * (operator.adjoint(samples) / 3).abs().max() ** 2
    for epsilon in (0.01 + smoothing, 0.01):
        hessian = 2 * phi.mH @ phi + 0.1 * torch.diag((a.abs() ** 2 + epsilon) ** (0.05 - 1))
        a = torch.linalg.solve(hessian, 2 * phi.mH @ samples.flatten())
    assert relative_error(solver(operator, samples).extras["coefficients"].flatten(), a) < 1e-6


@pytest.mark.parametrize("frequencies", [3, 9])
def test_both_solvers_find_the_intervals_of_the_first_example(frequencies):
    geometry = circular_aperture(azimuth=(0, 98), pulses=50, frequencies=frequencies)
    scene, intervals = anisotropic_scene(4, 50, seed=11)
    data, truth, errors = simulate(scene, geometry, snr=20), scene.amplitudes[..., 0], {}
    for solver in ("quasi_newton", "search"):
        result = ts.reconstruct(data, "anisotropy", locations=scene.locations[:, :2].tolist(), solver=solver)
        assert torch.equal(result.extras["responses"].abs() > 0.2, truth != 0)
        errors[solver] = ts.metrics.error_db(result.extras["responses"], truth)
    assert torch.equal(result.extras["intervals"][:, 0], intervals)
    assert errors["search"] - 3 < errors["quasi_newton"] < -28


def test_the_search_takes_a_second_atom_for_a_second_flash_and_handles_batches():
    operator = AspectResponses(circular_aperture(azimuth=(0, 60), pulses=120, frequencies=8), [[0.5, 1]])
    flashes = pulse_atoms("gaussian", torch.tensor([[5, 30], [70, 111]]), 120)
    truth = torch.stack([flashes[0] + 0.6j * flashes[1], 1e-6 * flashes[1], 0 * flashes[0]])[:, None]
    solution = GraphSearch("gaussian", weight=1e-3)(operator, operator(truth))
    assert solution.converged.all()
    assert max(map(relative_error, solution.image[:2], truth[:2])) < 1e-3
    assert not solution.image[2].any()


@pytest.mark.parametrize("pulses", [1, 2, 37])
def test_the_search_ends_on_noise(pulses):
    operator = AspectResponses(circular_aperture(pulses=pulses, frequencies=2), randn(3, 2).real)
    assert GraphSearch(weight=1e-6)(operator, randn(4, pulses, 2)).converged.all()
