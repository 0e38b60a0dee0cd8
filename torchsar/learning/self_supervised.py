"""The losses that need no truth, for a training loop of the user's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import InputError
from torchsar.core.parameters import Range, require_number
from torchsar.data import ComplexImage, Data
from torchsar.learning.datasets import Example
from torchsar.learning.losses import Loss, score
from torchsar.learning.model import Model, method_of
from torchsar.measurements.measured import Measured
from torchsar.metrics.split_look import looks_of, why_no_split
from torchsar.pipeline.plan import make_plan
from torchsar.pipeline.settings import PlanSettings


def hidden_loss(model: Model, data: Data | Measured, *, share: float = 0.25, seed: int = 0, **keys: Any) -> Tensor:
    """For each batch item, the error in dB with which a solve predicts a random `share` of the data from the rest.

    That is of the pulses, of an image's spectrum, or of the samples of a `Measured`. Give each step another `seed`.
    `keys` are those of `reconstruct`, such as `grid`.

    >>> import torchsar as ts
    >>> data = ts.simulation.simulate(ts.simulation.Scatterers([[0, 0]], [1]), ts.simulation.circular_aperture())
    >>> bool(hidden_loss("point", data, grid=ts.Grid(16, 0.25)) < -20)
    True
    """
    share = require_number("share", share, Range(0.99))
    return _loss(model, Example(data, None, None), "hidden", share, seed, keys)


def split_look_loss(model: Model, image: ComplexImage, *, seed: int = 0, **keys: Any) -> Tensor:
    """For each batch item, how badly the power map of one half of the band predicts the speckle of the other, in dB.

    It is 0 on average for the true mean power. `seed` chooses the axis, and the half that is given.

    >>> import torchsar as ts
    >>> speckle = ts.ComplexImage(torch.randn(64, 64, dtype=torch.complex64), 1.0, ts.Band())
    >>> bool(split_look_loss("learned", speckle) < split_look_loss("matched", speckle))
    True
    """
    if not isinstance(image, ComplexImage):
        raise InputError(f"the split-look loss needs a formed image, got {type(image).__name__}")
    if reason := why_no_split(image):
        raise InputError(f"no split-look loss: {reason}")
    axis, is_swapped = np.random.default_rng(seed).integers(2, size=2).tolist()
    given, held = looks_of(image, -1 - axis)[:: -1 if is_swapped else 1]
    return _loss(model, Example(given.to(image.samples.device), None, None, held), "split_look", 0.0, seed, keys)


@in_full_precision
def _loss(model: Model, example: Example, loss: Loss, share: float, seed: int, keys: dict[str, Any]) -> Tensor:
    plan = make_plan(example.data, method_of(model), PlanSettings.parse(keys), tiles_unasked=False)
    losses = [score(plan, each, example, loss, share, [seed]) for each in plan.partition.measurements()]
    return torch.stack(losses).mean(0)
