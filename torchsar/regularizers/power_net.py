"""The network that `LearnedDEDR` takes as its prior."""

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.regularizers.unet import UNet

MAPS, FACTS, OUTPUTS = 10, 9, 4
"""How many it takes and gives. `LearnedDEDR` says what they are. The second edition gives one more."""
_WIDTHS = (16, 32, 48, 64, 64)


class PowerNet(UNet):
    """A U-Net from maps that are free of scale to corrections of the log of power, with a memory between stages.

    `facts` are numbers that hold for a whole image, such as its resolution; they become a bias at each scale.
    Untrained, its outputs are zero. The second `edition` also gives its uncertainty, and takes detected images. A
    network that loads a `state_dict` takes on the edition of that.

    >>> import torch
    >>> network, maps = PowerNet(), torch.ones(1, MAPS, 20, 30)
    >>> network(maps, torch.ones(1, FACTS), network.empty_memory(maps[:, 0]))[0].shape
    torch.Size([1, 4, 20, 30])
    """

    def __init__(self, widths: Sequence[int] = _WIDTHS, edition: Literal[1, 2] = 1) -> None:
        if edition not in (1, 2):
            raise InputError(f"a PowerNet's edition is 1 or 2, got {edition!r}")
        super().__init__(widths, MAPS, FACTS, OUTPUTS + edition - 1)

    @property
    def edition(self) -> int:
        """1 or 2."""
        return 1 + len(self.head.weight) - OUTPUTS

    def untrained(self) -> "PowerNet":
        """A new one of the same shape."""
        return PowerNet(self.widths, 1 if self.edition == 1 else 2)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        count = len(state_dict.get(f"{prefix}head.weight", self.head.weight))
        if count != len(self.head.weight) and count in (OUTPUTS, OUTPUTS + 1):
            self.head.out_channels = count
            for each in self.head.parameters():  # in place, for an optimizer that holds them
                each.data = each.new_zeros(count, *each.shape[1:])
        super()._load_from_state_dict(state_dict, prefix, *others)
