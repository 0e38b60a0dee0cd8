"""What the compiled loops cost once, and what the FFT of our own and the use of torch's threads buy."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest.mock import patch

import torchsar as ts
from torchsar.kernels import fourier, threads

from .harness import GOTCHA_GRID, Row, data_folder, duration, gotcha, median_seconds, run_apart

_FIRST_CALL = """
import os, tempfile, time, torchsar as ts
with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
    data, times = ts.read({!r}), []
    for _ in range(2):
        times.append(ts.reconstruct(data, {!r}, grid=ts.Grid(512, 0.2), **{!r}).seconds)
    print(times[0] - times[1])
"""
_RUNS: dict[str, dict[str, Any]] = {
    "point": {},
    "dedr": {},
    "fused_lasso": {"iterations": 15, "fuse_magnitudes": False},
}


def _without_numba(data: ts.PhaseHistory) -> Row:
    job = partial(ts.reconstruct, data, "point", grid=GOTCHA_GRID)
    plain = partial(_within, patch.dict(os.environ, TORCHSAR_KERNELS="0"), job)
    ours, theirs = median_seconds([job, plain], rounds=9)
    return Row(
        "`point`", duration(ours), f"{duration(theirs)} with TORCHSAR_KERNELS=0", f"{theirs / ours:.1f}× the time"
    )


def run() -> Iterator[Row]:
    data = gotcha()
    yield _without_numba(data)
    operator = ts.operators.Spotlight(data.geometry, GOTCHA_GRID)
    image = operator.adjoint(data.samples)
    jobs: dict[str, Any] = {"20 times `Spotlight.normal`": lambda: [operator.normal(image).sum() for _ in range(20)]}
    jobs |= {f"`{name}`": partial(ts.reconstruct, data, name, grid=GOTCHA_GRID, **keys) for name, keys in _RUNS.items()}
    plainer = {
        "torch's FFT": patch.object(fourier, "_loops", lambda *_: None),
        "a thread pool of our own": patch.object(threads, "_openmp_parallel", lambda: None),
    }
    for what, job in jobs.items():
        ours, *others = median_seconds([job, *(partial(_within, each, job) for each in plainer.values())], rounds=7)
        for name, seconds in zip(plainer, others, strict=True):
            yield Row(what, duration(ours), f"{duration(seconds)} with {name}", f"saves {1 - ours / seconds:.0%}")
    for method in ("point", "fused_lasso", "dictionary", "dedr"):
        code = _FIRST_CALL.format(str(data_folder() / "gotcha"), method, {} if method == "point" else {"iterations": 1})
        yield Row(f"compilation in the first call of `{method}`, once", duration(run_apart(code)[0][0]))


def _within(context: AbstractContextManager[Any], job: Any) -> None:
    with context:
        job()
