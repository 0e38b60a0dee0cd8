"""The ℓp penalty across channels, which gives them one support."""

from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.parameters import equals
from torchsar.linalg import Hermitian, squared_magnitude
from torchsar.linalg.complex import negligible_power
from torchsar.regularizers.lp import SpatialPower


class GroupLp(SpatialPower):
    """`Lp` of the RMS over channels, once per channel, on images (..., channels, rows, columns).

    All channels of a pixel shrink by one factor, so their ratios and relative phases stay. For equal magnitudes it is
    `Lp`. Use it with a `Stacked` operator, and with `space_axes=3` on channels of volumes.

    >>> import torch
    >>> GroupLp(p=1, weight=1.0).prox(torch.tensor([[[1.0]], [[7.0]]]), torch.tensor(2.5)).flatten()
    tensor([0.5000, 3.5000])
    """

    def forward(self, image: Tensor) -> Tensor:
        return self._total(self.cost(self._mean_power(image)), image)

    def majorize(self, image: Tensor) -> Hermitian:
        return Hermitian.of_diagonal(self.reweight(self._mean_power(image)))

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        if not equals(self.p, 1):
            raise InputError("the proximal step of GroupLp needs p fixed at 1; use IRLS for any other p")
        power = self._mean_power(image)
        return image * (1 - step * self.weight() * power.clamp(min=negligible_power(power.dtype)).rsqrt()).clamp(min=0)

    def exact(self, image: Tensor) -> Tensor:
        return self._total(self.weight() * self._mean_power(image) ** (self.p() / 2), image)

    def _mean_power(self, image: Tensor) -> Tensor:
        return squared_magnitude(image).mean(-1 - self.space_axes, keepdim=True)

    def _total(self, costs: Tensor, image: Tensor) -> Tensor:
        return costs.sum(tuple(range(-1 - self.space_axes, 0))) * image.shape[-1 - self.space_axes]
