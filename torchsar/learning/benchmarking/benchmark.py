"""Running a benchmark."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BeforeValidator, Field, PositiveInt
from torch import Tensor
from torch.utils.data import Subset

from torchsar.core.errors import InputError, require_flag, unknown
from torchsar.core.processes import ProcessGroup
from torchsar.core.reuse import reusing
from torchsar.core.settings import Settings
from torchsar.core.version import __version__
from torchsar.io.writers.config import shipped_config
from torchsar.io.writers.folder import REPORT, require_writable, staged, write_report
from torchsar.io.writers.tables import write_table
from torchsar.learning.benchmarking.baselines import best_settings
from torchsar.learning.benchmarking.conditions import Condition, Scenes
from torchsar.learning.benchmarking.journal import Journal, key_of
from torchsar.learning.benchmarking.tables import Table
from torchsar.learning.datasets import Example, Scene, Simulated
from torchsar.learning.item_metrics import Row, in_eval_mode, item_metrics, picture_of
from torchsar.learning.items import as_dataset, digest_of_example
from torchsar.learning.model import Model, Trainable, method_of
from torchsar.linalg import squared_magnitude
from torchsar.methods.base import Method, scales_of
from torchsar.methods.training import is_trained, parameter_digest
from torchsar.pipeline.settings import PlanSettings
from torchsar.plotting import drawing
from torchsar.solvers.driver import Progress

T = TypeVar("T")
_Some = Annotated[list[T], Field(min_length=1)]
_BLOCK, _TUNING_EXAMPLES, _SIMULATED_EXAMPLES, _SHOWN = 8, 8, 32, 3


def _listed(values: Any) -> Any:
    return values if values is None or isinstance(values, list | tuple) else [values]


class BenchmarkKeys(Settings):
    """The keys of a benchmark."""

    snr: Annotated[_Some[float] | None, BeforeValidator(_listed)] = None
    missing_pulses: Annotated[_Some[Annotated[float, Field(ge=0, lt=1)]] | None, BeforeValidator(_listed)] = None
    examples: PositiveInt | None = None
    tune: Any = False
    baseline: str | None = None


def benchmark(
    methods: Mapping[str, Model] | Sequence[Model],
    data: Any,
    *,
    snr: float | Sequence[float] | None = None,
    missing_pulses: float | Sequence[float] | None = None,
    examples: int | None = None,
    tune: Any = False,
    baseline: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **keys: Any,
) -> list[Row]:
    """The rows of `evaluate` for each method, SNR and share of missing pulses, as `torchsar benchmark` makes them.

    `methods` are names, methods or trained models, in a list or by their labels. `data` is the name of simulated
    scenes, or a dataset, to whose samples `snr` adds noise. With `tune`, each untrained method gets its best weights
    against the truth, on up to eight other examples: simulated ones, the last fifth of `data`, or those of a dataset
    that `tune` is. The folder `output` gets the tables, with paired differences from the `baseline`, and the same call
    resumes from it.

    >>> [(row["method"], row["snr"]) for row in benchmark(["matched"], "points", snr=[5, 20], examples=1)]
    [('matched', 5.0), ('matched', 20.0)]
    """
    protocol = BenchmarkKeys.parse(
        {"snr": snr, "missing_pulses": missing_pulses, "examples": examples, "tune": tune, "baseline": baseline}
    )
    if isinstance(data, str):
        if data not in (names := get_args(Scene)):
            raise unknown("data", data, names)
        data = Simulated.parse(shipped_config(f"data/{data}"))
    if not isinstance(methods, Mapping):
        methods = labelled(
            [
                (f"trained {each.untrained.name}" if isinstance(each, Trainable) else method_of(each).name, each)
                for each in methods
            ]
        )
    job = Benchmark(methods, data, protocol, PlanSettings.parse(keys))
    return job.run(None if output is None else Path(output), require_flag("overwrite", overwrite))[0]


def labelled(pairs: Sequence[tuple[str, Model]]) -> dict[str, Model]:
    """By their labels, which must differ."""
    labels = [label for label, _ in pairs]
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise InputError(f"two of the methods are called {twice!r}; give each a label of its own")
    return dict(pairs)


@dataclass(frozen=True)
class Benchmark:
    """Every contender, on every example, under every condition."""

    models: Mapping[str, Model]
    data: Any
    protocol: BenchmarkKeys
    settings: PlanSettings

    def run(
        self,
        folder: Path | None,
        overwrite: bool,
        progress: Progress | None = None,
        write_more: Callable[[Path], None] = lambda stage: None,
    ) -> tuple[list[Row], Table]:
        """Under torchrun the processes share the work. A finished benchmark may be extended, but not changed."""
        baseline, group = self.protocol.baseline or next(iter(self.models), None), ProcessGroup.current()
        if baseline not in self.models:
            raise unknown("baseline", baseline, self.models) if baseline else InputError("name at least one method")
        cells = list(product(self._conditions, self.models))
        with in_eval_mode(*self.models.values()), reusing():
            covers = {
                self._key(label, condition, self._examples(condition, 0)[:1], self._tuning_digest)
                for condition, label in cells
            }
            replaces = overwrite or (folder is not None and _is_extended(folder, covers, self._count))
            if folder is not None:
                require_writable(folder, replaces)
            journal, done = Journal(folder, group.rank, resumes=not overwrite), {}
            group.gather()
            for index, (condition, label) in enumerate(cells):
                if group.takes(index):
                    done[condition, label] = self._cell(label, condition, journal)
                if progress:
                    progress(index + 1, len(cells))
            done = {cell: each for share in group.gather(done) for cell, each in share.items()}
            rows = [row for label in self.models for condition in self._conditions for row in done[condition, label][1]]
            table = Table(rows, self._conditions, str(baseline))
            if folder is None or group.rank:
                return rows, table
            with staged(folder, replaces) as stage:
                self._write(stage, rows, table, {cell: done[cell][0] for cell in cells}, journal.reused, covers)
                write_more(stage)
        return rows, table

    def _write(
        self,
        stage: Path,
        rows: list[Row],
        table: Table,
        chosen: Mapping[tuple[Condition, str], dict[str, Any]],
        resumed: int,
        covers: set[str],
    ) -> None:
        blanked = [{key: "" if each is None else each for key, each in row.items()} for row in rows]
        write_table(stage / "items.csv", blanked)
        (stage / "table.md").write_text(table.markdown(), encoding="utf-8")
        (stage / "table.tex").write_text(table.latex(), encoding="utf-8")
        table.curves().savefig(stage / "curves.png")
        self._sheet({label: chosen[self._conditions[0], label] for label in self.models}).savefig(stage / "preview.png")
        tuned = [
            {"method": label, **condition._asdict(), **settings}
            for (condition, label), settings in chosen.items()
            if self._is_tuned(label)
        ]
        facts = {"examples": self._count, "tuned": tuned, "resumed": resumed, "covers": sorted(covers)}
        write_report(stage, {"torchsar": __version__, **facts})

    def _cell(self, label: str, condition: Condition, journal: Journal) -> tuple[dict[str, Any], list[Row]]:
        """The settings that were tuned, and a row for each example."""
        method, chosen, rows = self._methods[label], {}, []
        try:
            if self._is_tuned(label):
                others = self._tuning_examples(condition)
                chosen = journal.entry(
                    self._key(label, condition, others, "tuning"), partial(best_settings, method, others, self.settings)
                )
            for first in range(0, self._count, _BLOCK):
                examples, tuned = self._examples(condition, first), method.model_copy(update=chosen)
                rows += journal.entry(
                    self._key(label, condition, examples, chosen), partial(item_metrics, tuned, examples, self.settings)
                )
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
        return chosen, [
            {"method": label, **condition._asdict(), "example": number, **row} for number, row in enumerate(rows)
        ]

    def _sheet(self, chosen: Mapping[str, dict[str, Any]]) -> Any:
        rows = []
        for example in self._examples(self._conditions[0], 0)[:_SHOWN]:
            truth, maps = example.truth, dict[str, Tensor]()
            if truth is not None:
                maps["truth"] = squared_magnitude(truth) if truth.is_complex() else truth
            for label, method in self._methods.items():
                picture = picture_of(method.model_copy(update=chosen[label]), example, self.settings)
                maps[label] = picture.power
            rows.append(maps)
        return drawing.first_maps_sheet(rows, picture.grid)

    def _key(self, label: str, condition: Condition, examples: Sequence[Example], more: object) -> str:
        keys = self.settings.model_dump(include=set(PlanSettings.model_fields) - {"device"})
        return key_of(
            __version__, self._identities[label], condition, keys, [digest_of_example(each) for each in examples], more
        )

    def _is_tuned(self, label: str) -> bool:
        method = self._methods[label]
        return self.protocol.tune is not False and bool(scales_of(method)) and not (is_trained(method) or method.tune)

    def _examples(self, condition: Condition, first: int) -> list[Example]:
        if (condition, first) not in self._drawn:
            if any(each != condition for each, _ in self._drawn) or len(self._drawn) > _BLOCK:
                self._drawn.clear()
            self._drawn[condition, first] = self._scenes.examples(
                "test", condition, range(first, min(first + _BLOCK, self._count))
            )
        return self._drawn[condition, first]

    def _tuning_examples(self, condition: Condition) -> list[Example]:
        source = self._scenes.tuning
        count = _TUNING_EXAMPLES if isinstance(source, Simulated) else min(_TUNING_EXAMPLES, len(source))
        return self._scenes.examples("validation", condition, range(count))

    @cached_property
    def _drawn(self) -> dict[tuple[Condition, int], list[Example]]:
        return {}

    @cached_property
    def _tuning_digest(self) -> list[str]:
        return (
            []
            if self.protocol.tune is False
            else list(map(digest_of_example, self._tuning_examples(self._conditions[0])))
        )

    @cached_property
    def _methods(self) -> dict[str, Method]:
        return {label: method_of(model) for label, model in self.models.items()}

    @cached_property
    def _identities(self) -> dict[str, object]:
        return {
            label: (type(each).__qualname__, dict(each), parameter_digest(each))
            for label, each in self._methods.items()
        }

    @cached_property
    def _conditions(self) -> list[Condition]:
        as_given: list[Any] = [None]
        pairs = product(self.protocol.snr or as_given, self.protocol.missing_pulses or as_given)
        return list(dict.fromkeys(Condition(*each) for each in pairs))

    @cached_property
    def _scenes(self) -> Scenes:
        tune = self.protocol.tune
        data = self.data if isinstance(self.data, Simulated) else as_dataset(self.data)
        if not isinstance(tune, bool):
            return Scenes(data, as_dataset(tune), self.settings.seed)
        if isinstance(data, Simulated) or not tune:
            return Scenes(data, data, self.settings.seed)
        if len(data) < 2:
            raise InputError("tune needs examples of its own, but there is one in all")
        split = len(data) - min(_TUNING_EXAMPLES, -(-len(data) // 5))
        return Scenes(Subset(data, range(split)), Subset(data, range(split, len(data))), self.settings.seed)

    @cached_property
    def _count(self) -> int:
        test, wanted = self._scenes.test, self.protocol.examples
        return wanted or _SIMULATED_EXAMPLES if isinstance(test, Simulated) else min(wanted or len(test), len(test))


def _is_extended(folder: Path, covers: set[str], examples: int) -> bool:
    """Whether the benchmark that is there is a part of this one, so that replacing it loses nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        report = json.loads((folder / REPORT).read_bytes())
        return set(report["covers"]) <= covers and report["examples"] <= examples
    return False
