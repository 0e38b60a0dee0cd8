import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import direct_matrix, point_data, randn, random_geometry, relative_error
from torchsar.kernels import gridding
from torchsar.operators import Mask, PulsePhase, Spotlight

PRECISIONS = [(torch.complex64, 1e-4), (torch.complex128, 1e-9)]
BACKENDS = ["finufft", "torch"]


def assert_matches_direct_sum(operator, matrix, dtype, tolerance):
    x, y = randn(*operator.input_shape), randn(*operator.output_shape, seed=1)
    assert relative_error(operator(x.to(dtype)).flatten(), matrix @ x.flatten()) < tolerance
    assert relative_error(operator.adjoint(y.to(dtype)).flatten(), matrix.mH @ y.flatten()) < tolerance
    assert relative_error(operator.normal(x.to(dtype)).flatten(), matrix.mH @ (matrix @ x.flatten())) < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    spacing=st.tuples(st.floats(0.05, 0.6), st.floats(0.05, 0.6)),
    center=st.tuples(st.floats(-80, 80), st.floats(-80, 80)),
    seed=st.integers(0, 99),
)
def test_agrees_with_the_direct_sum_on_any_grid(backend, dtype, tolerance, shape, spacing, center, seed):
    geometry, grid = random_geometry(seed=seed), ts.Grid(shape, spacing, center)
    assert_matches_direct_sum(
        Spotlight(geometry, grid, backend=backend), direct_matrix(geometry, grid), dtype, tolerance
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_keeps_its_accuracy_from_orbit_on_a_long_grid_after_a_narrowing_cast(backend, dtype, tolerance):
    geometry, grid = random_geometry(distance=700e3), ts.Grid((3, 2049), 0.25, center=(900.0, -400.0))
    operator = Spotlight(geometry, grid, backend=backend).float()
    assert_matches_direct_sum(operator, direct_matrix(geometry, grid), dtype, tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
def test_masks_weights_and_frequencies_per_pulse(backend, monkeypatch):
    monkeypatch.setattr(gridding, "_CHUNK_ENTRIES", 2000)
    base, grid = random_geometry(), ts.Grid((7, 4), 0.3)
    geometry = ts.Geometry(base.frequencies + 1e7 * randn(9, 1).real, base.positions)
    mask, weights = randn(9, 7).real > 0, randn(9, 7, seed=2).abs()
    operator = Spotlight(geometry, grid, mask=mask, weights=weights, backend=backend)
    matrix = (mask * weights).reshape(-1, 1) * direct_matrix(geometry, grid)
    assert_matches_direct_sum(operator, matrix, torch.complex128, 1e-9)
    assert operator.adjoint(torch.where(mask, randn(9, 7), torch.nan)).isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_channel_has_its_own_geometry_and_mask(backend):
    geometry, grid, masks = random_geometry(channels=(2,)), ts.Grid((4, 5), 0.3, (1, 2)), randn(3, 1, 9, 7).real > 0
    operator, x = Spotlight(geometry, grid, mask=masks, backend=backend), randn(4, 5)
    for item, channel in [(0, 1), (2, 0)]:
        own = ts.Geometry(geometry.frequencies, geometry.positions[channel])
        matrix = masks[item].reshape(-1, 1) * direct_matrix(own, grid)
        assert relative_error(operator(x)[item, channel].flatten(), matrix @ x.flatten()) < 1e-9
        assert relative_error(operator.normal(x)[item, channel].flatten(), matrix.mH @ matrix @ x.flatten()) < 1e-9


def test_masks_and_pulse_phases_keep_the_fast_normal(monkeypatch):
    spotlight = Spotlight(random_geometry(), ts.Grid((4, 5), 0.3))
    operator = PulsePhase((9, 7)) @ (Mask(randn(9, 7).real > 0) @ spotlight)
    expected = operator.adjoint(operator(randn(4, 5)))
    monkeypatch.delattr(Spotlight, "forward")
    assert relative_error(operator.normal(randn(4, 5)), expected) < 1e-9


@pytest.mark.slow
def test_the_torch_backend_never_loads_finufft():
    code = (
        "import sys, torchsar as ts\n"
        "data = ts.simulation.simulate(ts.simulation.Scatterers([[0, 0]], [1]), ts.simulation.circular_aperture())\n"
        "ts.reconstruct(data, backend='torch', iterations=1)\n"
        "assert 'finufft' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_whole_reconstruction_under_torch_func():
    data = point_data(snr=10, pulses=12, frequencies=12)

    def energy(samples):
        return ts.reconstruct(ts.PhaseHistory(samples, data.geometry), iterations=3, dtype="complex128").power.sum()

    samples = data.samples.to(torch.complex128).requires_grad_()
    assert relative_error(torch.func.grad(energy)(samples), torch.autograd.grad(energy(samples), samples)[0]) < 1e-8


def test_works_under_torch_func():
    operator, x = Spotlight(random_geometry(), ts.Grid((4, 5), 0.3)), randn(3, 4, 5)
    expected = operator.normal(x)
    assert relative_error(torch.func.vmap(operator.normal)(x), expected) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": torch.ones(3, 3)}, "'mask' has shape"),
        ({"weights": torch.ones(9, 7, requires_grad=True)}, "Diagonal"),
        ({"weights": torch.full((9, 7), torch.nan)}, "NaN"),
        ({"backend": "cuda"}, "unknown backend"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ts.InputError, match=message):
        Spotlight(random_geometry(), ts.Grid(4, 0.3), **options)
