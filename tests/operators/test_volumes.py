"""The operators on voxels, against the direct sum."""

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import randn, random_geometry, relative_error
from torchsar import operators as ops
from torchsar.operators import exact_range
from torchsar.operators.range_projection import RangeProjection
from torchsar.simulation.sparse_scenes import passes


def scanner(bistatic=False):
    steps = torch.linspace(-0.1, 0.1, 12, dtype=torch.float64)
    positions = torch.cartesian_prod(steps, steps, torch.tensor([0.25], dtype=torch.float64))
    return ts.Geometry(np.linspace(77e9, 81e9, 9), positions, positions.flip(0) * 1.1 if bistatic else None)


def nearer(geometry, factor):
    return ts.Geometry(geometry.frequencies, geometry.positions / factor)


NEAR = ts.Grid((7, 10, 9), (0.004, 0.003, 0.01), (0.01, -0.02, 0.03))
FAR = ts.Grid((9, 12, 11), (0.3, 0.2, 0.4), (3, -2, 1))
CASES = {
    "passes": (lambda: nearer(passes(8, 0.4, 0.6, 40), 4), FAR),
    "scanner": (scanner, NEAR),
    "bistatic": (lambda: scanner(bistatic=True), NEAR),
    "a band for each pulse": (lambda: ts.Geometry(1e9 + 1e8 * randn(9, 5).real.abs(), 20 * randn(9, 3).real), FAR),
}


def error_db(operator, geometry, model, dtype):
    volume = randn(*operator.input_shape)
    direct = ts.simulation.Scatterers.on_grid(volume, operator.grid).echoes(geometry, model)
    return 20 * np.log10(relative_error(operator(volume.to(dtype)), direct))


@pytest.mark.parametrize(("dtype", "bound"), [(torch.complex64, -60), (torch.complex128, -160)])
@pytest.mark.parametrize(("kind", "model"), [(ops.Spotlight, "plane"), (ops.ExactRange, "exact")])
@pytest.mark.parametrize("case", CASES)
def test_a_volume_agrees_with_the_direct_sum(case, kind, model, dtype, bound):
    geometry, grid = CASES[case][0](), CASES[case][1]
    assert error_db(kind(geometry, grid), geometry, model, dtype) < bound


@pytest.mark.parametrize("backend", ["finufft", "torch"])
@pytest.mark.parametrize("case", ["passes", "bistatic"])
def test_sub_apertures_of_a_volume_do_too(case, backend, monkeypatch):
    monkeypatch.setattr(exact_range, "_PROJECTIONS_PER_POINT", 1e-9)
    monkeypatch.setattr(RangeProjection, "forward", None)
    geometry, grid = CASES[case][0](), CASES[case][1]
    operator = ops.ExactRange(geometry, grid, backend=backend)
    assert error_db(operator, geometry, "exact", torch.complex64) < -60
    assert ops.adjoint_error(operator, torch.complex64) < 1e-4


@pytest.mark.parametrize("bistatic", [False, True])
def test_the_compiled_projection_equals_its_twin(bistatic, monkeypatch):
    operator = ops.ExactRange(scanner(bistatic), ts.Grid((9, 15, 15), NEAR.spacing))
    volume, samples = (randn(2, *each, dtype=torch.complex64) for each in (operator.input_shape, operator.output_shape))
    compiled = operator(volume), operator.adjoint(samples)
    monkeypatch.setenv("TORCHSAR_KERNELS", "0")
    for ours, twin in zip(compiled, (operator(volume), operator.adjoint(samples)), strict=True):
        assert 0 < relative_error(ours, twin) < 3e-5


@pytest.mark.parametrize("shape", [(1, 4, 5), (33, 36, 41)])
def test_the_convolution_is_the_normal_operator(shape):
    operator = ops.Spotlight(random_geometry(channels=(2,)), ts.Grid(shape, FAR.spacing, FAR.center))
    volume = randn(2, *shape)
    assert relative_error(operator.normal(volume.to(torch.complex64)), operator.adjoint(operator(volume))) < 1e-4


def test_the_tomographic_operator_is_its_sum():
    kz, volume = torch.tensor([0.0, 0.3, -1.1]).double(), randn(*FAR.shape)
    direct = torch.stack([sum(x * torch.exp(1j * k * z) for x, z in zip(volume, FAR.z, strict=True)) for k in kz])
    assert relative_error(ops.Tomographic(kz, FAR)(volume), direct) < 1e-12


def test_a_prior_for_the_other_number_of_axes_is_refused():
    volume, image = ops.Spotlight(random_geometry(), FAR), ops.Spotlight(random_geometry(), ts.Grid(4, 0.3))
    with pytest.raises(ts.InputError, match="give it space_axes=3"):
        ts.solvers.IRLS(ts.regularizers.MagnitudeGradient())(volume, randn(*volume.output_shape))
    with pytest.raises(ts.InputError, match="is for volumes"):
        ts.solvers.IRLS(ts.regularizers.MagnitudeGradient(space_axes=3))(image, randn(3, *image.output_shape))
