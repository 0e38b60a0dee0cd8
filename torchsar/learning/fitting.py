"""Training from Python, on any dataset of torch's."""

from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torchsar.core.errors import InputError
from torchsar.core.tensors import as_tensor
from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.data.stacking import stack_apertures
from torchsar.learning.datasets import Example
from torchsar.learning.losses import Loss
from torchsar.learning.model import Trainable
from torchsar.learning.task import Task, Training
from torchsar.learning.training import train
from torchsar.pipeline.settings import PlanSettings

_OF_THE_MODEL = ("learn", "per_iteration", "prior", "gradient")


def fit(
    model: Trainable, dataset: Dataset, validation: Dataset | None = None, *, grid: Any = None, **keys: Any
) -> list[dict[str, Any]]:
    """Train `model` with the loop of `torchsar train`, and return a row of metrics per step.

    An item of a dataset is a `PhaseHistory` or a `ComplexImage`, alone or in a pair with its true image or power map.
    `keys` are those under `train`, and those of `reconstruct`, such as `margin` and `device`. Without `validation`, the
    rows' validation loss is on `dataset`. The model is validated, and left, in `eval` mode.

    >>> import torchsar as ts
    >>> image = torch.zeros(8, 8, dtype=torch.complex64); image[2, 3] = 1
    >>> pairs = [(ts.ComplexImage(image + 0.01, 1.0, ts.Band()), image)]
    >>> rows = fit(Trainable(ts.methods.Point(iterations=2)), pairs, steps=3, batch_size=1, examples=1)
    >>> [row["step"] for row in rows]
    [0, 1, 2, 3]
    """
    for key in set(keys) & set(_OF_THE_MODEL):
        raise InputError(f"{key} belongs to the model; give it to Trainable")
    imaging = {key: keys.pop(key) for key in PlanSettings.model_fields if key in keys}
    defaults = yaml.safe_load((resources.files("torchsar.conf") / "train" / "default.yaml").read_text(encoding="utf-8"))
    task = Task(
        _Items(dataset, validation), Training.parse(defaults | keys), PlanSettings.parse(imaging | {"grid": grid})
    )
    return train(model, task, lambda done, most: None)


def collate(items: Sequence[Any]) -> Any:
    """For a DataLoader's `collate_fn`: measurements of one size become one with a batch axis, and tensors a stack.

    >>> import torchsar as ts
    >>> data, truth = collate([(ts.ComplexImage(torch.ones(4, 5) * 1j, 1.0, ts.Band()), torch.ones(4, 5))] * 3)
    >>> data.samples.shape, truth.shape
    (torch.Size([3, 4, 5]), torch.Size([3, 4, 5]))
    """
    first = items[0]
    if isinstance(first, tuple | list):
        return [collate(parts) for parts in zip(*items, strict=True)]
    if not isinstance(first, PhaseHistory | ComplexImage):
        return torch.utils.data.default_collate(list(items))
    if any(
        type(each) is not type(first) or each.samples.ndim != 2 or each.samples.shape[-1] != first.samples.shape[-1]
        for each in items
    ):
        raise InputError("a batch takes measurements of one kind and size, each with one channel")
    if isinstance(first, PhaseHistory):
        return stack_apertures(items)
    if any((each.grid, each.bands) != (first.grid, first.bands) for each in items):
        raise InputError("the images of a batch must share their size, spacing and band")
    masks = [torch.ones(first.grid.shape, dtype=torch.bool) if each.mask is None else each.mask for each in items]
    mask = torch.stack(masks) if any(each.mask is not None for each in items) else None
    return ComplexImage(torch.stack([each.samples for each in items]), first.spacing, first.bands, mask=mask)


class _Items:
    """A dataset of torch's as a source of examples."""

    def __init__(self, training: Any, validation: Any) -> None:
        self.datasets = [training, training if validation is None else validation]
        for each in self.datasets:
            if isinstance(each, IterableDataset) or not hasattr(each, "__len__") or len(each) == 0:
                raise InputError("fit draws items by number, so a dataset needs __getitem__ and a length above 0")
        truth = _example(training[0]).truth
        self.loss: Loss = "hidden" if truth is None else "complex" if truth.is_complex() else "log_power"

    def draw(self, seeds: Sequence[int], held_out: bool = False) -> list[Example]:
        dataset = self.datasets[held_out]
        return [_example(dataset[int(np.random.default_rng(seed).integers(len(dataset)))]) for seed in seeds]


def _example(item: Any) -> Example:
    data, truth = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
    truth = as_tensor("truth", truth) if isinstance(truth, np.ndarray) else truth
    if not (isinstance(data, Data) and isinstance(truth, Tensor | None)):
        raise InputError("an item must be a ts.PhaseHistory or a ts.ComplexImage, or a pair of one and its true image")
    return Example(data, None, truth)
