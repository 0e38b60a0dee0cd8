"""Whole runs against the first release, which runs in a process of its own from the checkout's history."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchsar as ts

from .harness import GOTCHA_GRID, Row, data_folder, duration, gotcha, median_seconds, run_apart, versus

_RELEASE = "3507541"
_CHIP = "mstar/T72_HB03787.015"
_REGION_STEPS = 2000
_WORKER = f"""
import json, sys, torch, torchsar as ts
inputs = dict(gotcha=(ts.read(sys.argv[1] + "/gotcha"), ts.Grid(512, 0.2)))
inputs["chip"] = ts.read(sys.argv[1] + "/{_CHIP}"), None
for line in sys.stdin:
    name, keys = json.loads(line)
    if name in inputs:
        result = ts.reconstruct(inputs[name][0], grid=inputs[name][1], **keys)
    else:
        torch.save(dict(power=result.power, image=result.image, **result.history), name)
    print(flush=True)
"""
_FIRST_CALL = """
import os, tempfile, time, torchsar as ts
with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
    data, times = ts.read({!r}), []
    for _ in range(2):
        times.append(ts.reconstruct(data, {!r}, grid=ts.Grid(512, 0.2), **{!r}).seconds)
    print(times[0] - times[1])
"""
Release = Callable[..., None]


def run() -> Iterator[Row]:
    with _release() as (release, last_result):
        yield from _point(release, last_result)
        for method, rounds in (("dedr", 3), ("fused_lasso", 2), ("dictionary", 2)):
            yield _whole_run(release, last_result, method, rounds)
        yield _region(release, last_result)
    for method in ("point", "fused_lasso", "dictionary", "dedr"):
        code = _FIRST_CALL.format(str(data_folder() / "gotcha"), method, {} if method == "point" else {"iterations": 1})
        yield Row(f"compilation in the first call of `{method}`, once", duration(run_apart(code)[0][0]))


@contextmanager
def _release() -> Iterator[tuple[Release, Callable[[], dict[str, Tensor]]]]:
    archive = subprocess.run(["git", "archive", _RELEASE], capture_output=True, check=False)
    if archive.returncode:
        raise ts.InputError("run this benchmark in a full clone, whose history holds the release")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        shutil.move(Path(folder, "conf"), Path(folder, "torchsar"))
        command = [sys.executable, "-c", _WORKER, str(data_folder().absolute())]
        environment = os.environ | {"PYTHONPATH": folder}
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as worker:

            def ask(name: str, **keys: Any) -> None:
                assert worker.stdin and worker.stdout
                print(json.dumps([name, keys]), file=worker.stdin, flush=True)
                if not worker.stdout.readline():
                    raise RuntimeError("the release's process ended")

            def last_result() -> dict[str, Tensor]:
                ask(path := str(Path(folder, "result.pt")))
                return torch.load(path, weights_only=True)

            ask("gotcha", method="matched")
            yield ask, last_result


def _point(release: Release, last_result: Callable[[], dict[str, Tensor]]) -> Iterator[Row]:
    """The release had no margin, so only a run without one has its objective."""
    ours = partial(ts.reconstruct, gotcha(), "point", grid=GOTCHA_GRID)
    default, bare, theirs = median_seconds([ours, partial(ours, margin=False), partial(release, "gotcha")], rounds=7)
    objectives = ours(margin=False).history["objective"][-1], last_result()["objective"][-1]
    yield versus("`point`, set-up included", default, "the release", theirs)
    yield versus(
        f"the same with `margin=false` (objective {objectives[0]:.4f})",
        bare,
        f"the release ({objectives[1]:.4f})",
        theirs,
    )


def _whole_run(release: Release, last_result: Callable[[], dict[str, Tensor]], method: str, rounds: int) -> Row:
    solve, results = partial(ts.reconstruct, gotcha(), method, grid=GOTCHA_GRID), []
    solve(iterations=1)
    contenders: list[Callable[[], object]] = [
        lambda: results.append(solve()),
        partial(release, "gotcha", method=method),
    ]
    ours, theirs = median_seconds(contenders, rounds, warm_up=False)
    if method == "dedr":
        return versus("`dedr`, a whole run", ours, "the release", theirs)
    own, their = solve(margin=False).history["objective"][-1], last_result()["objective"][-1]
    return versus(f"`{method}`, a whole run (objective {own:.4f})", ours, f"the release ({their:.4f})", theirs)


def _region(release: Release, last_result: Callable[[], dict[str, Tensor]]) -> Row:
    theirs = partial(release, "chip", method="region", iterations=_REGION_STEPS, tolerance=None)
    theirs()
    goal = last_result()["objective"][-1]
    solve = partial(ts.reconstruct, ts.read(data_folder() / _CHIP), "region", tolerance=None)
    reached = (solve(iterations=_REGION_STEPS // 4).history["objective"] <= goal).nonzero()
    if not len(reached):
        raise RuntimeError(f"`region` stays above the release's objective of {goal}")
    steps = int(reached[0]) + 1
    times = median_seconds([partial(solve, iterations=steps), theirs], rounds=2, warm_up=False)
    return versus(
        f"`region` on the T72 ({steps} steps)", times[0], "the release's 2,000 steps, to that objective", times[1]
    )
