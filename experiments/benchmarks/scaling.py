"""How the work grows: with pixels, tiles, a batch and pulses. And each solver's time over that of its FFTs."""

import cProfile
import pstats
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
from torchsar.cli.memory import PeakMemory
from torchsar.simulation import Scatterers, circular_aperture, simulate

from .harness import GOTCHA_GRID, Row, data_folder, duration, gotcha, median_seconds, run_apart, versus

_METHODS: dict[str, dict[str, Any]] = {
    "MajorMinor": {"method": "point", "iterations": 100},
    "ProximalGradient": {"method": "point", "p": 1, "solver": "proximal"},
    "IRLS": {"method": "point", "solver": "irls"},
    "PolarIRLS": {"method": "region"},
    "Alternating, shapes": {"method": "dictionary", "solver": "alternating", "iterations": 8},
    "ADMM": {"method": "fused_lasso", "fuse_magnitudes": False},
    "DEDR": {"method": "dedr", "iterations": 4},
    "LearnedDEDR": {"method": "learned", "iterations": 4},
    "JointDescent": {"method": "joint", "solver": "gradient"},
    "LagrangeNewton": {"method": "joint", "solver": "newton", "iterations": 3},
}


def run() -> Iterator[Row]:
    chips = ts.read(data_folder() / "mstar")
    assert isinstance(chips, ts.ComplexImage)
    yield from (_pixels(method) for method in ("point", "learned"))
    yield from _tiles(chips.samples[0].numpy())
    yield _batch(chips)
    yield _pulses()
    yield from _fft_shares()


def whole(method: str, side: int) -> None:
    """Print the seconds and the added gigabytes of one solve, after a small one has loaded all that it needs."""
    chip = ts.read(data_folder() / "mstar" / "T72_HB03787.015")
    assert isinstance(chip, ts.ComplexImage)
    ts.reconstruct(chip, method)
    image = ts.ComplexImage(chip.samples.tile(13, 13)[:side, :side].clone(), chip.spacing, chip.bands)
    with PeakMemory(image.samples.device) as memory:
        ts.reconstruct(image, method)
    print(median_seconds([partial(ts.reconstruct, image, method)], 2, warm_up=False)[0], memory.bytes / 1e9)


def _pixels(method: str) -> Row:
    large, small = (run_apart(f"from {__name__} import whole; whole({method!r}, {side})")[0] for side in (1620, 512))
    ours, theirs = (f"{duration(seconds)}, {gigabytes:.2f} GB added" for seconds, gigabytes in (large, small))
    ratios = f"{large[0] / small[0]:.1f}× the time, {large[1] / small[1]:.1f}× the memory"
    return Row(f"`{method}` on 1620×1620", ours, f"{theirs} at 512×512", ratios)


def tiled(path: str) -> None:
    """Print the seconds of the command on a large image."""
    started = time.perf_counter()
    assert main(["reconstruct", path, "input.spacing=1", f"output={path}.out"]) == 0
    print(time.perf_counter() - started)


def _tiles(chip: np.ndarray) -> Iterator[Row]:
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (2591, 8192):  # ten times the pixels
            path = Path(folder, f"{side}.npy")
            np.save(path, np.tile(chip, (64, 64))[:side, :side])
            measured.append(run_apart(f"from {__name__} import tiled; tiled({str(path)!r})"))
    ((small,), _), ((large,), gigabytes) = measured
    what = "`point` on 8192×8192 in tiles, a whole run"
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
        solve = partial(ts.reconstruct, two if settings["method"] == "joint" else one, margin=False, **options)
        solve(iterations=1)
        with cProfile.Profile() as profile:
            seconds = solve().seconds
        calls = pstats.Stats(profile).get_stats_profile().func_profiles
        in_ffts = sum(call.cumtime for name, call in calls.items() if name == "_pass" or "_fft.fft_" in name)
        yield Row(
            f"{name} on Gotcha",
            duration(seconds),
            f"{duration(in_ffts)}, its FFTs alone",
            f"{seconds / in_ffts:.1f}× the time",
        )
