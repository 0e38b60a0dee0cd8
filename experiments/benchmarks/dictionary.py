"""The dictionary solver: against dense matrices, against size, and its memory."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchsar as ts
from torchsar.dictionaries import Atoms, Shapes, Spikes
from torchsar.simulation.scenes import points_and_square, square_band

from .harness import GOTCHA_KEYS, Row, command_memory, data_folder, duration, gotcha, median_seconds, versus


class _DenseModel(ts.operators.LinearOperator):
    def __init__(self, operator: ts.operators.LinearOperator) -> None:
        super().__init__(operator.input_shape, operator.output_shape)
        units = torch.eye(32 * 32, dtype=torch.complex64).unflatten(1, (32, 32))
        self.matrix, self.gram = operator(units).flatten(1), operator.normal(units).flatten(1)

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(-2) @ self.matrix).unflatten(-1, self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return (y.flatten(-2) @ self.matrix.mH).unflatten(-1, self.input_shape)

    def normal(self, x: Tensor) -> Tensor:
        return (x.flatten(-2) @ self.gram).unflatten(-1, self.input_shape)


class _DenseAtoms(Atoms):
    name = "dense"

    def __init__(self, dictionary: ts.dictionaries.Dictionary) -> None:
        super().__init__()
        self.matrix = dictionary.on((32, 32)).adjoint(torch.eye(32 * 32).unflatten(1, (32, 32)))

    def norms(self, shape: tuple[int, int]) -> Tensor:
        return torch.ones(self.matrix.shape[-1])

    def synthesize(self, coefficients: Tensor, shape: tuple[int, int]) -> Tensor:
        return torch.mv(self.matrix, coefficients[0]).reshape(1, *shape)

    def analyze(self, images: Tensor) -> Tensor:
        return images.flatten(-2) @ self.matrix


def run() -> Iterator[Row]:
    operator = ts.operators.Spotlight(square_band(0.375, 32), ts.Grid(32, 0.3))
    samples, atoms = operator(points_and_square(32, 0).to(torch.complex64)), Spikes() + Shapes()
    pairs = (atoms, operator), (_DenseAtoms(atoms), _DenseModel(operator))
    solves = [partial(ts.solvers.Alternating(each, iterations=50), model, samples) for each, model in pairs]
    ours, dense = median_seconds(solves, rounds=3)
    yield versus("`shapes`, 32×32, 50 steps", ours, "the same solver on dense matrices, set-up excluded", dense)

    data, solver = gotcha(), ts.solvers.Alternating(atoms, iterations=3)
    models = [ts.operators.Spotlight(data.geometry, ts.Grid(size, 0.2)) for size in (162, 512)]
    small, large = median_seconds([partial(solver, model, data.samples) for model in models], rounds=3)
    yield Row(
        "`shapes`, a step at 512×512",
        duration(large / 3),
        f"{duration(small / 3)} at 162×162",
        f"{large / small:.1f}× the time",
    )
    keys = "method=dictionary", *GOTCHA_KEYS
    yield command_memory("`dictionary` on Gotcha, a whole run", "reconstruct", data_folder() / "gotcha", *keys)
