"""`torchsar benchmark`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from torchsar.cli.launch import launch, progress_bar
from torchsar.cli.method_configs import method_of, own_class
from torchsar.cli.own_classes import own_prior
from torchsar.cli.settings import ComputeSettings
from torchsar.cli.sweep import Summary
from torchsar.core.errors import InputError, unknown
from torchsar.core.processes import joined
from torchsar.io.writers.config import write_config
from torchsar.learning import storage
from torchsar.learning.benchmarking.benchmark import Benchmark, BenchmarkKeys, labelled
from torchsar.learning.datasets import Pairs, Simulated
from torchsar.learning.model import Model
from torchsar.methods.priors import with_prior
from torchsar.methods.registry import METHODS, TARGET
from torchsar.methods.training import training_traits


class _BenchmarkSettings(ComputeSettings, BenchmarkKeys):
    methods: list[str | dict[str, Any]] = Field(min_length=1)
    own_methods: dict[str, dict[str, Any]]
    data: Simulated
    tune: bool
    prior: Any


def run(arguments: argparse.Namespace) -> None:
    launch("benchmark", _job, arguments, may_be_done=True)


def _job(config: dict[str, Any], inputs: list[str], folder: Path) -> Summary:
    settings = _BenchmarkSettings.parse(config).for_this_process()
    contenders = [_contender(entry, settings) for entry in settings.methods]
    if settings.prior and not any(has_prior for _, _, has_prior in contenders):
        raise InputError("no method takes prior=; name a run that was trained with it, or hqs, pnp_admm or primal_dual")
    data = Pairs(inputs, settings.input) if inputs else settings.data
    job = Benchmark(labelled([(label, model) for label, model, _ in contenders]), data, settings, settings)
    with joined() as group, progress_bar("benchmark", hidden=group.rank > 0) as progress:
        _, table = job.run(folder, settings.overwrite, progress, lambda stage: write_config(stage, config, inputs))
    if group.rank == 0:
        print(f"{table.markdown()}\nwrote {folder / 'table.md'}, with table.tex, items.csv, curves.png and preview.png")
    names = reversed(table.methods)  # a sweep goes by the first figure, and a baseline is listed first
    errors = {name: [table.errors[name, each].mean for each in table.conditions] for name in names}
    return {f"{name} (dB)": sum(each) / len(each) for name, each in errors.items()}


def _contender(entry: str | Mapping[str, Any], settings: _BenchmarkSettings) -> tuple[str, Model, bool]:
    """Its label, its model, and whether that has a network of the user's."""
    known = {name: {"name": name} for name in METHODS} | settings.own_methods
    if isinstance(entry, str) and entry not in known and not Path(entry).exists():
        raise InputError(f"{unknown('method', entry, known)}; or give the folder of a training run")
    if isinstance(entry, str) and entry in known and Path(entry, storage.WEIGHTS).exists():
        raise InputError(f"{entry} is a method, and a run in this folder too; write {{name:{entry}}} or ./{entry}")
    keys = dict(entry) if isinstance(entry, Mapping) else {"name" if entry in known else "weights": entry}
    label, run, prior = keys.pop("label", None), keys.pop("weights", None), keys.pop("prior", None)
    if run is not None:
        if keys:
            raise InputError(f"the run {run} has its own settings; leave out {', '.join(keys)}")
        trained = storage.stored_config(run)
        network = own_prior(prior or (settings.prior if trained.get("prior") else None), trained=trained)
        own = next(
            (each for each in settings.own_methods.values() if each.get(TARGET) == trained["method"].get(TARGET, "")),
            None,
        )
        model = storage.load(run, method=own_class(own), prior=network).to(settings.like.device)
        return str(label or run), model, network is not None
    if (name := keys.pop("name", None)) not in known:
        raise unknown("method", name, known)
    method, label = (
        method_of(known[name] | keys),
        label or " ".join([name, *(f"{key}={each}" for key, each in keys.items())]),
    )
    if (
        network := own_prior(
            prior or (settings.prior if training_traits(method).wants_denoiser else None), settings.seed
        )
    ) is None:
        return str(label), method, False
    return str(label), with_prior(method, network.requires_grad_(False).eval().to(settings.like.device)), True
