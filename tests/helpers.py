"""Small problems, and oracles that share no code with the package."""

import numpy as np
import torch

import torchsar as ts
from torchsar.methods.registry import make_method
from torchsar.pipeline.plan import make_plan
from torchsar.pipeline.settings import PlanSettings

LIGHT = 299_792_458.0
CONSTANTS = ("positions", "frequencies")
"""The tensors of a module that get no gradient."""


def randn(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed), device="cpu")


def relative_error(result, reference):
    result, reference = (torch.as_tensor(each).detach().to(torch.complex128) for each in (result, reference))
    assert result.shape == reference.shape
    return float((result - reference).norm() / reference.norm())


def arrays(folder):
    """Those of the result in an output folder."""
    with np.load(f"{folder}/result.npz") as result:
        return dict(result)


def random_geometry(pulses=9, frequencies=7, distance=1e4, seed=0, channels=()):
    """Uneven frequencies, and an uneven track that is not a circle."""
    random = np.random.default_rng(seed)
    azimuth = np.radians(20 + random.uniform(-2, 2, (*channels, pulses)))
    height = random.uniform(0.5, 0.52, azimuth.shape)
    positions = distance * np.stack([np.cos(azimuth), np.sin(azimuth), height], -1)
    return ts.Geometry(frequencies=random.uniform(9.7e9, 10.3e9, frequencies), positions=positions)


def direct_matrix(geometry, grid):
    """The spotlight model written out: (pulses · frequencies, rows · columns)."""
    positions = geometry.positions.numpy()
    directions = positions / np.linalg.norm(positions, axis=-1, keepdims=True)
    x = grid.center[0] + grid.spacing[0] * (np.arange(grid.shape[1]) - grid.shape[1] // 2)
    y = grid.center[1] + grid.spacing[1] * (np.arange(grid.shape[0]) - grid.shape[0] // 2)
    path = directions[:, 0, None, None] * x + directions[:, 1, None, None] * y[:, None]
    phases = 4 * np.pi / LIGHT * geometry.frequencies.numpy()[..., None, None] * path[:, None]
    return torch.from_numpy(np.exp(1j * phases).reshape(-1, x.size * y.size))


def dense(function, shape, dtype=torch.complex128):
    """The matrix of a linear function of tensors of `shape`."""
    size = int(np.prod(shape))
    return torch.stack([function(unit.reshape(shape)).flatten() for unit in torch.eye(size, dtype=dtype)], 1)


def small_problem(shape=(5, 6), seed=0, batch=(), noise=0.05, pulses=9, frequencies=7):
    """An operator, its dense matrix, and noisy samples of a few points."""
    geometry, grid = random_geometry(pulses, frequencies, seed=seed), ts.Grid(shape, 0.3)
    matrix = direct_matrix(geometry, grid)
    scene = randn(*batch, *shape, seed=seed)
    scene = scene * (scene.abs() > 1.2)
    samples = (scene.flatten(-2) @ matrix.T).unflatten(-1, geometry.shape)
    return ts.operators.Spotlight(geometry, grid), matrix, samples + noise * randn(*samples.shape, seed=seed + 1)


def point_data(locations=((1.0, -0.5),), amplitudes=(2j,), snr=None, **aperture):
    geometry = ts.simulation.circular_aperture(**{"pulses": 32, "frequencies": 32, **aperture})
    return ts.simulation.simulate(ts.simulation.Scatterers(locations, amplitudes), geometry, snr=snr)


def plan_for(data, method="matched", **keys):
    return make_plan(data, make_method(method, {}), PlanSettings.parse(keys))


def save_npz(path, data, **changes):
    arrays = {"samples": data.samples, "frequencies": data.geometry.frequencies, "positions": data.geometry.positions}
    np.savez(path, **{name: np.asarray(value) for name, value in (arrays | changes).items() if value is not None})
    return path


class Stateless(torch.nn.Module):
    """A module as a function of its parameters and buffers, for gradcheck."""

    def __init__(self, call, **modules):
        super().__init__()
        self.parts, self.call = torch.nn.ModuleDict(modules).double(), call

    def forward(self, *inputs):
        return self.call(*inputs)

    def gradcheck(self, *inputs, **options):
        """In real numbers, which takes a quarter of the calls. A buffer is scaled, so that a mask keeps its zeros."""
        parameters = dict(self.named_parameters())
        buffers = {name: each for name, each in self.named_buffers() if is_differentiable(name, each)}
        given = [*parameters.values(), *inputs, *map(torch.ones_like, buffers.values())]

        def function(*reals):
            values = iter(torch.view_as_complex(x) if y.is_complex() else x for x, y in zip(reals, given, strict=True))
            tensors, arguments = {name: next(values) for name in parameters}, tuple(next(values) for _ in inputs)
            tensors |= {name: each * next(values) for name, each in buffers.items()}
            return as_real(torch.func.functional_call(self, tensors, arguments))

        quick = {"fast_mode": True, "nondet_tol": 1e-10, "check_undefined_grad": False}
        reals = [as_real(each.detach()).clone().requires_grad_() for each in given]
        return torch.autograd.gradcheck(function, reals, **quick | options)


def is_differentiable(name, tensor):
    return (tensor.is_floating_point() or tensor.is_complex()) and not name.endswith(CONSTANTS)


def as_real(tensor):
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
