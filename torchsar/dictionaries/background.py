"""A smooth level under everything else."""

from functools import lru_cache

import torch
from torch import Tensor

from torchsar.core.errors import require_count
from torchsar.core.parameters import Scalar
from torchsar.core.tracking import outside_transforms
from torchsar.dictionaries.base import Atoms, Shape

_SPACING = 24


class Background(Atoms):
    """Overlapping tents, about `spacing` pixels apart, that add up to a plane: grass, sea or a noise floor.

    >>> atoms = Background(spacing=2).on((3, 5))
    >>> atoms.input_shape
    (6,)
    """

    name = "background"

    def __init__(self, spacing: int = _SPACING, weight: Scalar = 1.0) -> None:
        super().__init__(weight)
        self.spacing = require_count("spacing", spacing)

    def norms(self, shape: Shape) -> Tensor:
        down, across = self._tents(shape, torch.zeros(0, dtype=torch.float64, device="cpu"))
        return torch.outer(down.norm(dim=0), across.norm(dim=0)).flatten()

    def synthesize(self, coefficients: Tensor, shape: Shape) -> Tensor:
        down, across = self._tents(shape, coefficients)
        return down @ coefficients.unflatten(-1, (down.shape[1], across.shape[1])) @ across.T

    def analyze(self, images: Tensor) -> Tensor:
        down, across = self._tents((images.shape[-2], images.shape[-1]), images)
        return (down.T @ images @ across).flatten(-2)

    def _tents(self, shape: Shape, like: Tensor) -> list[Tensor]:
        return [_tents(count, self.spacing, like.dtype, like.device) for count in shape]


@lru_cache(maxsize=8)
def _tents(count: int, spacing: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(pixels, tents) along one axis."""
    gaps = round((count - 1) / spacing)
    with outside_transforms(), torch.inference_mode(False):
        places = torch.linspace(0, gaps, count, dtype=dtype, device=device)
        return (1 - (places[:, None] - torch.arange(gaps + 1, device=device)).abs()).clamp(min=0)
