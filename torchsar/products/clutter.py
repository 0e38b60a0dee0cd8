"""How much of an image is ground."""

import math

from torch import Tensor

from torchsar.linalg.batch import ratio

MOSTLY_CLUTTER = 0.35
"""Of the power. Gotcha's car park has 0.27, and a vehicle on grass 0.5 or more."""
_BACKGROUND_BOX = 16


def clutter_share(power: Tensor) -> Tensor:
    """Per channel, the share of a speckled image's power that is in its background, as each patch's median tells."""
    side = min(_BACKGROUND_BOX, *power.shape[-2:])
    patches = power.detach().unfold(-2, side, side).unfold(-2, side, side).flatten(-2)
    background = patches.median(-1).values.sum((-2, -1)) / math.log(2)
    return ratio(background, patches.mean(-1).sum((-2, -1))).clamp(max=1)
