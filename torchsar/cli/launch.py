"""Running a job once, or as a Hydra sweep."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from pydantic import NonNegativeInt
from tqdm import tqdm

from torchsar.cli import explain
from torchsar.cli.config import Invocation, resolve, to_yaml
from torchsar.errors import InputError
from torchsar.formats.output import require_writable
from torchsar.settings import Settings
from torchsar.solvers.driver import Progress

Job = Callable[[dict[str, Any], list[str], Path], None]
"""Takes the config, the inputs and the folder to write."""


class RunSettings(Settings):
    """The keys of conf/run.yaml."""

    output: Any
    overwrite: bool
    seed: NonNegativeInt


def launch(primary: str, job: Job, arguments: argparse.Namespace) -> None:
    """Compose the config named `primary` with the command's words, and run `job` on it."""
    invocation = Invocation.of(primary, arguments)
    with invocation.hydra() as (hydra, name):
        mode = RunMode.MULTIRUN if arguments.multirun else RunMode.RUN
        config = resolve(hydra.compose_config(name, invocation.overrides, mode))
        if arguments.cfg:
            print(to_yaml(config), end="")
            return
        named = invocation.output or config["output"]
        folder = Path(str(named)).expanduser() if named else _new_folder()
        require_writable(folder, config["overwrite"] is True)
        if not arguments.multirun:
            job(config, invocation.inputs, folder)
            return
        if (folder / "multirun.yaml").exists() and config["overwrite"] is not True:
            raise InputError(f"{folder} already holds a sweep; choose another output folder, or set overwrite=true")
        quoted = str(folder.absolute()).replace("'", "\\'").replace("${", "\\${")
        overrides = [f"hydra.sweep.dir='{quoted}'", *invocation.overrides]
        inputs = [str(Path(path).absolute()) for path in invocation.inputs]
        failures = hydra.multirun(name, partial(_sweep_job, job, inputs), overrides, with_log_configuration=False)
    failed = [run for batch in failures for run in batch if run.return_value]
    if failed:
        raise InputError(f"{len(failed)} of the sweep's runs failed; the others are in {folder}")


def _sweep_job(job: Job, inputs: list[str], config: DictConfig) -> bool:
    """Run one job of a sweep, and tell whether it failed."""
    runtime = HydraConfig.get()
    print(f"run {runtime.job.num}: {' '.join(runtime.overrides.task)}")
    try:
        job(resolve(config), inputs, Path(runtime.runtime.output_dir))
    except Exception as error:
        if explain(error) is None:
            raise
        print(f"run {runtime.job.num} failed: {explain(error)}")
        return True
    return False


def _new_folder() -> Path:
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    candidates = (Path("outputs", f"{stamp}_{number}" if number else stamp) for number in count())
    return next(folder for folder in candidates if not folder.exists())


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A bar on a terminal, which appears once the work has taken a moment."""
    with tqdm(desc=label, delay=0.5, leave=False, disable=None) as bar:

        def advance(done: int, most: int) -> None:
            bar.total = most
            bar.update(done - bar.n)

        yield advance
