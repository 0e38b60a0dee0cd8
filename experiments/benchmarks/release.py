"""This checkout against the last release, in time and in result. Each runs in a process of its own."""

import compileall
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

import torchsar as ts
from torchsar.io.migrations import FORMER_SOLVERS, former_settings

from .harness import Row, data_folder, duration, median_seconds

_RELEASE = "60ef657"
_GRID = {"shape": 512, "spacing": 0.2}
_SMALL_GRID = {"shape": 128, "spacing": 0.2, "center": [-15.6, 21.6]}
_FOR_IMAGES = ("matched", "point", "region", "dictionary", "fused_lasso", "dedr", "learned")
_RUNS: list[tuple[str, str, dict[str, Any]]] = [
    *(("chip", method, {}) for method in _FOR_IMAGES),
    ("chips", "joint", {}),
    *(("gotcha", method, {"grid": _GRID}) for method in ("matched", "pfa", "point", "dedr", "learned")),
    *(("gotcha", method, {"grid": _GRID, "iterations": 10}) for method in ("region", "dictionary", "fused_lasso")),
    ("gotchas", "joint", {"grid": _GRID}),
    ("gotcha", "anisotropy", {"grid": _SMALL_GRID, "max_scatterers": 3, "image_width": 2}),
    ("gotcha", "point", {"grid": _GRID, "p": 1, "weight": 0.005}),
    ("gotcha", "point", {"grid": _GRID, "solver": "irls", "iterations": 20}),
    ("gotcha", "point", {"grid": _GRID, "model": "exact"}),
    ("gotcha", "point", {"grid": _GRID, "autofocus": True}),
    ("gotcha", "point", {"grid": _GRID, "weight": "auto"}),
    ("gotcha", "point", {"grid": _GRID, "subapertures": {"width": 2}}),
    ("gotcha", "point", {"grid": _GRID, "tiles": {"size": 352}}),
    ("gotcha", "point", {"grid": _SMALL_GRID}),
]
_SECONDS_FOR_EACH, _FEWEST_ROUNDS, _MOST_ROUNDS = 4.0, 7, 15
# As the command line sets them. That release also set them from Python, which a library should not.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**31 - 1), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_WORKER = """
import json, sys, torch, torchsar as ts
gotcha, chip = ts.read(sys.argv[1] + "/gotcha"), ts.read(sys.argv[1] + "/mstar/T72_HB03787.015")
twice = lambda data: torch.stack([data.samples, 0.5j * data.samples])
inputs = dict(gotcha=gotcha, gotchas=ts.PhaseHistory(twice(gotcha), gotcha.geometry), chip=chip)
inputs["chips"] = ts.ComplexImage(twice(chip), chip.spacing, chip.bands)
for line in sys.stdin:
    name, method, keys, path = json.loads(line)
    result = ts.reconstruct(inputs[name], method, **keys)
    if path:
        torch.save([result.image, result.power], path)
    del result
    print(flush=True)
"""
Worker = Callable[..., None]


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _extract_release(Path(folder, "release"))
        with _worker(Path(ts.__file__).parent.parent) as ours, _worker(Path(folder, "release")) as theirs:
            for name, method, keys in _RUNS:
                contenders = [
                    partial(ours, name, method, former_settings(method) | keys),
                    partial(theirs, name, method, keys),
                ]
                yield _compare(contenders, Path(folder))._replace(
                    what=f"`{method}` on {name}" + "".join(f", {key}={value}" for key, value in keys.items())
                )


def at_own_defaults() -> Iterator[Row]:
    """For the methods whose solver is new."""
    with tempfile.TemporaryDirectory() as folder:
        _extract_release(Path(folder, "release"))
        with _worker(Path(ts.__file__).parent.parent) as ours, _worker(Path(folder, "release")) as theirs:
            for method in FORMER_SOLVERS:
                for each in (ours, theirs):
                    each("chip", method, {"iterations": 2})
                contenders = [partial(each, "gotcha", method, {"grid": _GRID}) for each in (ours, theirs)]
                own, their = median_seconds(contenders, rounds=3, warm_up=False)
                what = f"`{method}` at its defaults on Gotcha, 512×512"
                yield Row(what, duration(own), f"{duration(their)}, {_RELEASE}", f"{their / own:.1f}× as fast")


def command_seconds(*words: object) -> list[float]:
    """The median time of a whole command, by this checkout and by the release."""
    with tempfile.TemporaryDirectory() as folder:
        _extract_release(Path(folder, "release"))
        command = [sys.executable, "-m", "torchsar", *map(str, words), f"output={folder}/out", "overwrite=true"]
        checkouts = Path(ts.__file__).parent.parent, Path(folder, "release")
        runs = [partial(subprocess.run, command, cwd=each, capture_output=True, check=True) for each in checkouts]
        return median_seconds(runs, rounds=3, warm_up=False)


def _compare(contenders: list[Any], folder: Path) -> Row:
    files = [folder / "ours.pt", folder / "theirs.pt"]
    saving = [partial(each, str(file)) for each, file in zip(contenders, files, strict=True)]
    first = min(median_seconds(saving, rounds=1, warm_up=False))
    ours, theirs = (torch.load(file, weights_only=True) for file in files)
    difference = max(float((own - their).norm() / their.norm()) for own, their in zip(ours, theirs, strict=True))
    rounds = min(max(round(_SECONDS_FOR_EACH / first), _FEWEST_ROUNDS), _MOST_ROUNDS)
    own, their = median_seconds(contenders, rounds, warm_up=False)
    ratio = f"{own / their:.2f}× the time; differs by {difference:.0e}"
    return Row("", duration(own), f"{duration(their)}, {_RELEASE}", ratio)


def _extract_release(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", _RELEASE], capture_output=True, check=False)
    if archive.returncode:
        raise ts.InputError("run this benchmark in a full clone, whose history holds the release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    shutil.move(folder / "conf", folder / "torchsar")
    compileall.compile_dir(folder / "torchsar", quiet=1)


@contextmanager
def _worker(checkout: Path) -> Iterator[Worker]:
    command = [sys.executable, "-W", "ignore", "-c", _WORKER, str(data_folder().absolute())]
    environment = os.environ | _ALLOCATOR | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(
        command, cwd=checkout, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def ask(name: str, method: str, keys: dict[str, Any], path: str = "") -> None:
            assert process.stdin and process.stdout
            print(json.dumps([name, method, keys, path]), file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"the process of {checkout} ended")

        yield ask
