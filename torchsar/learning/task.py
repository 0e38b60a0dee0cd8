"""What to learn from: the examples, where they are solved, and how they are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from torchsar.core.settings import Settings
from torchsar.learning.datasets import Example, Files, Simulated
from torchsar.learning.looks import LookPairs
from torchsar.learning.losses import Loss, score, suited_to
from torchsar.learning.model import Prior
from torchsar.learning.optimizers import Kind
from torchsar.measurements.grids import GridRequest
from torchsar.methods.base import Method
from torchsar.methods.training import training_traits
from torchsar.pipeline.plan import Plan, make_plan
from torchsar.pipeline.settings import PlanSettings
from torchsar.solvers.driver import Gradient

Split = Literal["training", "validation", "test"]


class Training(Settings):
    """The keys of conf/train."""

    steps: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    network_learning_rate: PositiveFloat
    loss: Loss | None
    hidden_share: float = Field(gt=0, lt=1)
    learn: list[str] | None
    per_iteration: bool
    prior: Prior
    gradient: Gradient
    validate_every: PositiveInt
    examples: PositiveInt
    crop: PositiveInt | None
    optimizer: Kind = "adam"
    simulated_share: float = Field(0.0, ge=0, lt=1)


class Examples(Protocol):
    """What the training loop asks of a dataset."""

    @property
    def loss(self) -> Loss:
        """The one that suits it."""

    def draw(self, seeds: Sequence[int], held_out: bool = False) -> list[Example]:
        """The examples for these seeds, which must depend on nothing else."""


class Case(NamedTuple):
    """An example, and how to score it."""

    example: Example
    loss: Loss
    seed: int
    """For what is to be hidden of it."""


@dataclass(frozen=True)
class Task:
    """`mixed_in` scenes take the place of `simulated_share` of the examples of `dataset`."""

    dataset: Examples
    settings: Training
    imaging: PlanSettings
    mixed_in: Simulated | None = None

    @property
    def loss(self) -> Loss:
        """The loss asked for, or else the one that suits the data."""
        return self.settings.loss or self.dataset.loss

    def cases(self, split: Split, indices: Sequence[int]) -> Iterator[Case]:
        """The examples with these numbers."""
        seeds = {
            index: int(
                np.random.SeedSequence([self.imaging.seed, get_args(Split).index(split), index]).generate_state(1)[0]
            )
            for index in indices
        }
        if self.mixed_in is not None and split == "training":
            share = self.settings.simulated_share
            for seed in [seeds.pop(index) for index in indices if int((index + 1) * share) > int(index * share)]:
                yield from (Case(each, self.mixed_in.loss, seed) for each in self.mixed_in.draw([seed]))
        # What is hidden must depend on the example alone, and not on its batch.
        together = isinstance(self.dataset, Simulated) and self.loss != "hidden"
        for group in [list(seeds.values())] if together else [[seed] for seed in seeds.values()]:
            yield from (Case(each, self.loss, group[0]) for each in self.dataset.draw(group, split != "training"))

    def scores(self, method: Method, split: Split, indices: Sequence[int]) -> Iterator[Tensor]:
        """The losses of `method` on the examples with these numbers, in dB."""
        for case in self.cases(split, indices):
            plan, share = self.plan(method, case), self.settings.hidden_share
            for measurement in plan.partition.measurements():
                yield score(plan, measurement, case.example, case.loss, share, case.seed)

    def plan(self, method: Method, case: Case) -> Plan:
        """The plan that `reconstruct` would make for the example, but with no tiles that were not asked for."""
        example = case.example
        keys: dict[str, Any] = {"device": self.imaging.like.device}
        keys |= {} if example.grid is None else {"grid": GridRequest.of(example.grid)}
        settings = self.imaging.model_copy(update=keys)
        return make_plan(example.data, suited_to(method, example, case.loss), settings, tiles_unasked=False)

    def mean_loss(self, method: Method, split: Split, indices: Sequence[int] | None = None) -> Tensor:
        """Over the examples with these numbers, or over the split's fixed ones."""
        indices = range(self.settings.examples) if indices is None else indices
        return torch.stack([each.mean() for each in self.scores(method, split, indices)]).mean()


def dataset_of(
    paths: Sequence[str], settings: Training, method: Method, options: dict[str, Any], *, for_training: bool = True
) -> Files | LookPairs:
    """The user's files, in the form that the loss needs. A method with a network takes the split look by default."""
    if (settings.loss or ("split_look" if training_traits(method).network else "hidden")) == "split_look":
        return LookPairs(paths, settings.crop or 64, options, for_training=for_training)
    return Files(paths, settings.crop, options, for_training=for_training)
