"""Pairs of independent looks with several channels, for the split-look loss of a covariance."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchsar.core.filters import gaussian_mean
from torchsar.learning.datasets import Example
from torchsar.learning.looks import LookPairs, has_data, mosaic, parts_of, reflectivity
from torchsar.linalg.complex import cis
from torchsar.simulation.random_channels import with_made_up_channels
from torchsar.solvers.covariance import MOST_PROJECTED

_REGISTER_REACH = (1.5, 1.5)  # pixels


class ChannelLookPairs(LookPairs):
    """A file of two to four channels is one scene. Any other gives single images, and those get made-up channels."""

    def _size(self, random: np.random.Generator) -> tuple[int, int]:
        return self.size, 1

    def _patches(self, image: object) -> Iterator[np.ndarray]:
        shape: Sequence[int] = getattr(image, "shape", ())
        if len(shape) == 3 and 1 < shape[0] <= MOST_PROJECTED:
            return (each for part, _ in parts_of(image) if has_data(part.samples) for each in reflectivity(part))
        return super()._patches(image)

    def _scenes(
        self, random: np.random.Generator, patches: Sequence[np.ndarray], cells: Sequence[int], count: int
    ) -> np.ndarray:
        patch = patches[int(random.integers(len(patches)))]
        if patch.ndim == 2:
            return with_made_up_channels(random, mosaic(random, [each for each in patches if each.ndim == 2], cells))
        rows, columns = np.minimum(cells, patch.shape[1:])
        top, left = random.integers(np.subtract(patch.shape[1:], (rows, columns)) + 1)
        return patch[:, top : top + rows, left : left + columns].copy()

    def _draw(self, random: np.random.Generator, patches: Sequence[np.ndarray]) -> Example:
        """A channel that is a little out of register has another phase in the other look, which is taken out."""
        example = super()._draw(random, patches)
        assert example.other_look is not None
        looks = (each.samples * each.samples[:1].conj() for each in (example.data, example.other_look))
        given, held = (gaussian_mean(each.sgn(), _REGISTER_REACH) for each in looks)
        example.other_look.samples.mul_(cis((given * held.conj()).sum((1, 2), keepdim=True).angle()))
        return example
