"""Timing and peak memory, measured the same way for every benchmark."""

import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torchsar as ts

# ru_maxrss would count the parent's memory at the fork; VmHWM starts afresh with the program.
_REPORT_PEAK = "\nprint(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
_SETTLE_SECONDS = 0.05  # FINUFFT and torch have a thread pool each, which spins for a while after its work


class Row(NamedTuple):
    """One line of the table."""

    what: str
    torchsar: str
    peer: str = ""
    ratio: str = ""


def median_seconds(
    contenders: Sequence[Callable[[], object]], rounds: int = 5, calls: int = 1, warm_up: bool = True
) -> list[float]:
    """The median time of each contender, taking turns so that a drifting machine treats all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    for round_ in range(not warm_up, rounds + 1):
        for contender, record in zip(contenders, times, strict=True):
            time.sleep(_SETTLE_SECONDS)
            for _ in range(calls):
                started = time.perf_counter()
                contender()
                if round_:  # the first round warms up
                    record.append(time.perf_counter() - started)
    return [statistics.median(record) for record in times]


def duration(seconds: float) -> str:
    """A time to three digits."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def versus(what: str, ours: float, peer: str, theirs: float) -> Row:
    """A row that sets two times side by side."""
    return Row(what, duration(ours), f"{duration(theirs)}, {peer}", f"{theirs / ours:.1f}× as fast")


def run_apart(code: str) -> tuple[list[float], float]:
    """The numbers that `code` prints last in a new Python process, and its peak resident gigabytes. Linux only."""
    done = subprocess.run([sys.executable, "-c", code + _REPORT_PEAK], stdout=subprocess.PIPE, text=True, check=True)
    *printed, kilobytes = done.stdout.splitlines()
    words = printed[-1].split() if printed else []
    return [float(word) for word in words if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", word)], int(kilobytes) * 1024 / 1e9


def peak_gigabytes(code: str) -> float:
    """The peak resident memory of a new Python process that runs `code`."""
    return run_apart(code)[1]


def command_memory(what: str, *words: object) -> Row:
    """The peak memory of a torchsar command, which writes to a scratch folder."""
    code = (
        "import tempfile; from torchsar.cli import main\n"
        "with tempfile.TemporaryDirectory() as folder:\n"
        f"    assert main({[str(word) for word in words]!r} + ['output=' + folder]) == 0"
    )
    return Row(f"peak memory, {what}", f"{peak_gigabytes(code):.2f} GB")


def data_folder() -> Path:
    """The folder of real data, which holds `gotcha/` and `mstar/`."""
    if "TORCHSAR_DATA" not in os.environ:
        raise ts.InputError("set TORCHSAR_DATA to the folder that holds gotcha/ and mstar/")
    return Path(os.environ["TORCHSAR_DATA"])


def gotcha() -> ts.PhaseHistory:
    """The first four degrees of Gotcha's pass 1, HH."""
    data = ts.read(data_folder() / "gotcha")
    assert isinstance(data, ts.PhaseHistory)
    return data


GOTCHA_GRID = ts.Grid((512, 512), 0.2)
GOTCHA_KEYS = ("grid.shape=[512,512]", "grid.spacing=0.2")
