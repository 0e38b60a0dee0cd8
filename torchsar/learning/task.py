"""What to learn from: the examples, where they are solved, and how they are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import InputError
from torchsar.core.settings import Settings
from torchsar.learning.batching import batched
from torchsar.learning.channel_looks import ChannelLookPairs
from torchsar.learning.datasets import Example, Files, Simulated
from torchsar.learning.looks import LookPairs
from torchsar.learning.losses import Loss, OwnLoss, score, score_by, suited_to
from torchsar.learning.optimizers import Kind
from torchsar.measurements.grids import GridRequest
from torchsar.methods.base import Method
from torchsar.methods.priors import Named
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
    prior: Named
    gradient: Gradient
    validate_every: PositiveInt
    examples: PositiveInt
    crop: PositiveInt | None
    per_stage: bool = False
    optimizer: Kind = "adam"
    autocast: bool = False
    simulated_share: float = Field(0.0, ge=0, lt=1)
    simulated_weight: PositiveFloat = 1.0


class Examples(Protocol):
    """What the training loop asks of a dataset."""

    @property
    def loss(self) -> Loss:
        """The one that suits it."""

    def draw(self, seeds: Sequence[int], held_out: bool = False, numbers: Sequence[int] = ()) -> list[Example]:
        """The examples with these seeds and numbers, which must depend on nothing else."""


class Case(NamedTuple):
    """An example, and how to score it."""

    example: Example
    loss: Loss
    seeds: list[int]
    """For what is to be hidden of each of its items."""
    weight: float = 1.0


@dataclass(frozen=True)
class Task:
    """`mixed_in` scenes take the place of `simulated_share` of the examples of `dataset`."""

    dataset: Examples
    settings: Training
    imaging: PlanSettings
    mixed_in: Simulated | None = None
    own_loss: OwnLoss | None = None
    total: int | None = None
    """The training examples in all, if the last step is to take fewer than a batch."""

    @property
    def loss(self) -> Loss:
        """The loss asked for, or else the one that suits the data."""
        return self.settings.loss or self.dataset.loss

    def cases(self, split: Split, indices: Sequence[int], method: Method) -> Iterator[Case]:
        """The examples with these numbers, in batches for this method."""
        seeds = {index: example_seed(self.imaging.seed, split, index) for index in indices}
        if self.mixed_in is not None and split == "training":
            share, weight = self.settings.simulated_share, self.settings.simulated_weight
            for seed in [seeds.pop(index) for index in indices if int((index + 1) * share) > int(index * share)]:
                yield from (Case(each, self.mixed_in.loss, [seed], weight) for each in self.mixed_in.draw([seed]))
        for _, numbers in groupby(seeds, lambda index: index // self.settings.batch_size):
            chosen = {index: seeds[index] for index in numbers}
            own = list(chosen.values())
            for places, each in batched(
                self.dataset.draw(own, split != "training", list(chosen)), method, self.imaging
            ):
                yield Case(each, self.loss, [own[place] for place in places])

    def scores(self, method: Method, split: Split, indices: Sequence[int]) -> Iterator[tuple[Tensor, int]]:
        """The losses of `method` on the examples with these numbers, each with the number of examples that it is of."""
        for case in self.cases(split, indices, method):
            plan, example = self.plan(method, case), case.example
            for measurement in plan.partition.measurements():
                if self.own_loss is not None:
                    losses = score_by(self.own_loss, plan, measurement, example)
                else:
                    losses = score(plan, measurement, example, case.loss, self.settings.hidden_share, case.seeds)
                yield case.weight * losses, example.batch or 1

    def plan(self, method: Method, case: Case) -> Plan:
        return plan_for(case.example, suited_to(method, case.example, case.loss), self.imaging)

    @in_full_precision
    def mean_loss(self, method: Method, split: Split, indices: Sequence[int] | None = None) -> Tensor:
        """Over the examples with these numbers, or over the split's fixed ones."""
        scores = list(self.scores(method, split, range(self.settings.examples) if indices is None else indices))
        total = sum(count for _, count in scores)
        return torch.stack([each.mean() * (count / total) for each, count in scores]).sum()


def example_seed(seed: int, split: Split, index: int) -> int:
    """Another for each split, so that none has the scenes of the others."""
    return int(np.random.SeedSequence([seed, get_args(Split).index(split), index]).generate_state(1)[0])


def plan_for(example: Example, method: Method, settings: PlanSettings) -> Plan:
    """The plan that `reconstruct` would make for the example, but with no tiles that were not asked for."""
    if settings.calibrate or settings.map or settings.dem:
        raise InputError("calibrate, map and dem apply to results, and not to training or its scores; leave them out")
    keys = {} if example.grid is None else {"grid": GridRequest.of(example.grid)}
    return make_plan(example.data, method, settings.model_copy(update=keys), tiles_unasked=False)


def dataset_of(
    paths: Sequence[str], settings: Training, method: Method, options: dict[str, Any], *, for_training: bool = True
) -> Files | LookPairs:
    """The user's files, in the form that the loss needs. A method with a network takes the split look by default."""
    if (settings.loss or ("split_look" if training_traits(method).network else "hidden")) == "split_look":
        kind = ChannelLookPairs if method.gives().covariance else LookPairs
        return kind(paths, settings.crop or 64, options, for_training=for_training)
    return Files(paths, settings.crop, options, for_training=for_training)
