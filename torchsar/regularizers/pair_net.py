"""The network of `CovarianceEstimator`."""

from collections.abc import Sequence

from torchsar.regularizers.unet import UNet

MAPS, FACTS, OUTPUTS = 18, 3, 15
"""How many it takes and gives. `CovarianceEstimator` says what they are."""


class PairNet(UNet):
    """A U-Net that weighs several estimates of what lies between two whitened channels.

    >>> sum(each.numel() for each in PairNet().parameters()) < 200_000
    True
    """

    def __init__(self, widths: Sequence[int] = (24, 32, 32, 32)) -> None:
        super().__init__(widths, MAPS, FACTS, OUTPUTS)

    def untrained(self) -> "PairNet":
        """A new one of the same shape."""
        return PairNet(self.widths)
