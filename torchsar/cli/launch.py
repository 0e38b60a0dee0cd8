"""Running a job once, or as a Hydra sweep."""

import argparse
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torchsar.cli import sweep
from torchsar.cli.composer import composer_for
from torchsar.cli.folders import new_folder
from torchsar.cli.memory import keeping_freed_memory
from torchsar.cli.sweep import Job
from torchsar.cli.words import Invocation
from torchsar.core.errors import InputError
from torchsar.io.writers.config import absolute, to_yaml
from torchsar.io.writers.folder import require_writable
from torchsar.solvers.driver import Progress

_LOG_SECONDS = 20.0


def launch(primary: str, job: Job, arguments: argparse.Namespace, *, may_be_done: bool = False) -> None:
    """Compose the config named `primary` with the command's words, and run `job` on it.

    An earlier result in the output folder is refused at once, unless the job itself looks whether it `may_be_done`.
    """
    invocation = Invocation.of(primary, arguments)
    with composer_for(invocation) as composer:
        config = composer.compose(invocation.overrides, arguments.multirun)
        if arguments.cfg:
            print(to_yaml(config), end="")
            return
        named, overwrite = invocation.output or config["output"], config["overwrite"] is True
        if (
            arguments.multirun
            and "hydra/launcher=submitit_slurm" in invocation.overrides
            and not shutil.which("sbatch")
        ):
            raise InputError(
                "Slurm's sbatch is not on this machine; run on a cluster, or use hydra/launcher=submitit_local"
            )
        with nullcontext(Path(str(named)).expanduser()) if named else new_folder() as folder:
            require_writable(folder, overwrite or (may_be_done and not arguments.multirun))
            if not arguments.multirun:
                with keeping_freed_memory():
                    job(config | {"output": named}, invocation.inputs, folder)
                return
            sweep.prepare(folder, overwrite)
            task = partial(sweep.run_job, job, absolute(invocation.inputs), folder.absolute())
            try:
                composer.sweep(task, invocation.overrides, folder)
            finally:
                sweep.summarize(folder)


@contextmanager
def progress_bar(label: str, hidden: bool = False) -> Iterator[Progress]:
    """A bar on a terminal, which appears once the work has taken a moment. A log gets a line now and then."""
    logged = time.monotonic()
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc=label, total=1.0, bar_format=layout, delay=0.5, leave=False, disable=hidden or None) as bar:

        def advance(done: int, most: int) -> None:
            nonlocal logged
            bar.update(min(done / most, 1 - 1e-9) - bar.n)
            if bar.disable and not hidden and time.monotonic() > logged + _LOG_SECONDS:
                print(f"{label} {done / most:.0%}", file=sys.stderr, flush=True)
                logged = time.monotonic()

        yield advance
