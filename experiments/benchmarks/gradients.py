"""The memory and the time of the three gradient modes, for IRLS at 256×256."""

import time
import warnings
from collections.abc import Iterator

import torch

import torchsar as ts
from torchsar.simulation.scenes import scattered_points, square_band

from .harness import Row, duration, run_apart


def solve(mode: str, iterations: int, rounds: int) -> None:
    """Print the best seconds of a forward pass without gradients, and of a forward and a backward pass."""
    operator = ts.operators.Spotlight(square_band(0.375, 256), ts.Grid(256, 0.3))
    truth = scattered_points(256, 0).to(torch.complex64)
    samples, prior = operator(truth), ts.regularizers.Lp(0.8, ts.Learned(0.02), 1e-6)
    solver = ts.solvers.IRLS(prior, iterations=iterations, gradient="unrolled" if mode == "none" else mode)
    torch.optim.Adam(solver.parameters())  # as in any training, this imports torch's compiler, which `checkpoint` needs
    warnings.simplefilter("ignore", ts.ConvergenceWarning)  # ten steps are not meant to converge
    times = []
    for gradients in (False, mode != "none") * rounds:
        started = time.perf_counter()
        with torch.set_grad_enabled(gradients):
            loss = ts.linalg.squared_magnitude(solver(operator, samples).image - truth).sum()
        if gradients:
            loss.backward()
        times.append(time.perf_counter() - started)
    print(min(times[::2]), min(times[1::2]))


def _run(mode: str, iterations: int, rounds: int = 1) -> tuple[list[float], float]:
    return run_apart(f"from {__name__} import solve; solve{(mode, iterations, rounds)!r}")


def run() -> Iterator[Row]:
    memory = {mode: _run(mode, 100)[1] for mode in ("none", "unrolled", "checkpoint", "implicit")}
    short = _run("implicit", 10)[1]
    yield Row(
        "peak memory, `implicit`, 100 steps",
        f"{memory['implicit']:.2f} GB",
        f"{short:.2f} GB at 10 steps",
        f"{memory['implicit'] / short - 1:+.0%}",
    )
    checkpoint, unrolled = (memory[mode] - memory["none"] for mode in ("checkpoint", "unrolled"))
    yield Row(
        "memory that `checkpoint` adds, 100 steps",
        f"{checkpoint:.2f} GB",
        f"{unrolled:.2f} GB, `unrolled`",
        f"{checkpoint / unrolled:.2f}×",
    )
    for mode in ("unrolled", "checkpoint", "implicit"):
        (forward, both), _ = _run(mode, 100, rounds=2)
        yield Row(
            f"forward and backward, `{mode}`, 100 steps",
            duration(both),
            f"{duration(forward)} forward alone",
            f"{both / forward:.1f}× the time",
        )
