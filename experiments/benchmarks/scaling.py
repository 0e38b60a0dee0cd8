"""How the work grows: with tiles, with a batch, and with pulses. And each solver's share of time in FFTs."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsar as ts
from torchsar.cli import main
from torchsar.simulation import Scatterers, circular_aperture, simulate

from .harness import GOTCHA_GRID, Row, data_folder, duration, gotcha, median_seconds, run_apart, versus

_METHODS: dict[str, dict[str, Any]] = {
    "ProximalGradient": {"method": "point", "p": 1},
    "IRLS": {"method": "point"},
    "IRLS with the region penalty": {"method": "region"},
    "Alternating, shapes": {"method": "dictionary", "iterations": 2},
    "ADMM": {"method": "fused_lasso", "iterations": 8},
    "DEDR": {"method": "dedr", "iterations": 2},
    "JointDescent": {"method": "joint", "solver": "gradient"},
    "LagrangeNewton": {"method": "joint", "solver": "newton", "iterations": 3},
}


def run() -> Iterator[Row]:
    chips = ts.read(data_folder() / "mstar")
    assert isinstance(chips, ts.ComplexImage)
    yield from _tiles(chips.samples[0].numpy())
    yield _batch(chips)
    yield _pulses()
    yield from _fft_shares()


def tiled(path: str) -> None:
    """Print the seconds of the command on a large image."""
    started = time.perf_counter()
    assert main(["reconstruct", path, "method.iterations=3", f"output={path}.out"]) == 0
    print(time.perf_counter() - started)


def _tiles(chip: np.ndarray) -> Iterator[Row]:
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (2591, 8192):  # ten times the pixels
            path = Path(folder, f"{side}.npy")
            np.save(path, np.tile(chip, (64, 64))[:side, :side])
            measured.append(run_apart(f"from {__name__} import tiled; tiled({str(path)!r})"))
    ((small,), _), ((large,), gigabytes) = measured
    what = "`point` on 8192×8192 in tiles, 3 steps"
    yield Row(
        what,
        f"{duration(large)}, {gigabytes:.2f} GB",
        f"{duration(small)} at 2591×2591",
        f"{large / small:.1f}× the time",
    )


def _batch(chips: ts.ComplexImage) -> Row:
    samples = torch.stack([chips.samples[index % 3].roll(index, 0) for index in range(64)])
    solve = partial(ts.reconstruct, iterations=20, tolerance=None)
    together, apart = median_seconds(
        [
            lambda: solve(ts.ComplexImage(samples, chips.spacing, chips.bands)),
            lambda: [solve(ts.ComplexImage(each, chips.spacing, chips.bands)) for each in samples],
        ],
        rounds=2,
    )
    return versus("`point`, 20 steps, per chip in a batch of 64", together / 64, "a loop", apart / 64)


def _pulses() -> Row:
    solver, steps = ts.solvers.IRLS(ts.regularizers.Lp()), []
    for pulses in (4690, 469):
        data = simulate(Scatterers([[1, 2]], [1]), circular_aperture(pulses=pulses, frequencies=424), snr=0)
        problem = ts.solvers.Problem(
            ts.operators.Spotlight(data.geometry, GOTCHA_GRID), data.samples.to(torch.complex64)
        )
        steps.append(partial(solver.step, problem, solver.start(problem, problem.backprojection)))
    many, few = median_seconds(steps, rounds=7, calls=3)
    return Row(
        "an IRLS step at 512×512, 4690 pulses",
        duration(many),
        f"{duration(few)} with 469",
        f"{many / few:.2f}× the time",
    )


def _fft_shares() -> Iterator[Row]:
    one = gotcha()
    two = ts.PhaseHistory(torch.stack([one.samples] * 2), one.geometry)
    for name, settings in _METHODS.items():
        options: dict[str, Any] = {"iterations": 15, "grid": GOTCHA_GRID, **settings}
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            seconds = ts.reconstruct(two if settings["method"] == "joint" else one, **options).seconds
        in_ffts = sum(event.self_cpu_time_total for event in profile.key_averages() if "_fft_" in event.key) / 1e6
        yield Row(f"share of time in FFTs on Gotcha: {name}", f"{in_ffts / seconds:.0%}")
