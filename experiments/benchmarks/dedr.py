"""What preconditioning saves DEDR, and the memory of the paper's experiment."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsar.linalg.circulant import circulant_spectrum
from torchsar.measurements.images import ImageMeasurement
from torchsar.simulation.fractional import fields, fractional_sar
from torchsar.solvers.speckled_scene import solution_operator

from .harness import Row, command_memory


def run() -> Iterator[Row]:
    truth = fields(512, 0).float()
    data = fractional_sar(truth)
    measurement = ImageMeasurement.of(data, data.grid, torch.zeros(0, dtype=torch.complex64))
    matched = measurement.reference
    counts: list[int] = []

    def normal(image: Tensor) -> Tensor:
        counts[-1] += 1
        return measurement.operator.normal(image)

    for spectrum in (circulant_spectrum(measurement.operator.normal, matched), None):
        counts.append(0)
        solution_operator(normal, truth, truth.mean(), matched, spectrum=spectrum, iterations=2000, tolerance=1e-3)
    what = "DEDR's solve in the paper's setting, from zero to 1e-3"
    yield Row(
        what,
        f"{counts[0]} applications of Ψ",
        f"{counts[1]} without preconditioning",
        f"{counts[1] / counts[0]:.1f}× fewer",
    )
    yield command_memory("`experiment dedr`", "experiment", "dedr", "iterations=4")
