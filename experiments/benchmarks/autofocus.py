"""What autofocus adds on Gotcha, in forward and adjoint pairs."""

from collections.abc import Iterator
from functools import partial

import torch

import torchsar as ts
from torchsar.linalg.complex import cis

from .harness import GOTCHA_GRID, Row, duration, gotcha, median_seconds

_PAIRS = 20


def run() -> Iterator[Row]:
    data = gotcha()
    operator, pulses = ts.operators.Spotlight(data.geometry, GOTCHA_GRID), data.shape[0]
    errors = {
        "a smooth error": 12 * torch.linspace(-1, 1, pulses) ** 2,
        "random phases": 2 * torch.pi * torch.rand(pulses, generator=torch.Generator().manual_seed(0)),
    }

    def some_pairs() -> None:
        for _ in range(_PAIRS):
            operator(operator.adjoint(data.samples))

    for name, error in errors.items():
        blurred = ts.PhaseHistory(data.samples * cis(error)[:, None], data.geometry)
        solve = partial(ts.reconstruct, blurred, "matched", grid=GOTCHA_GRID)
        focused, plain, pairs = median_seconds([partial(solve, autofocus=True), solve, some_pairs], rounds=9)
        pair = pairs / _PAIRS
        peer = f"{duration(pair)}, a forward and an adjoint"
        yield Row(
            f"what autofocus adds, for {name}",
            duration(focused - plain),
            peer,
            f"{(focused - plain) / pair:.0f}× the time",
        )
