"""How bright an image's peak and its background are: what weights are relative to."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsar.data.image_file import ImageFile
from torchsar.linalg.batch import ratio

_MEDIAN_SAMPLES = 2**17
_STRIP_PIXELS = 2**22
# Below −46 dB the background is the model's own error; above −23 dB it is the scene, not something to remove.
_CLUTTER_LEVELS = (0.005, 0.07)


class Levels(NamedTuple):
    """The largest and the median magnitude of each channel's conventional image."""

    peak: Tensor
    median: Tensor

    @staticmethod
    def stride(pixels: int) -> int:
        """The median is taken over every so many pixels: an odd number, which will not follow one column."""
        return 1 + 2 * (pixels // _MEDIAN_SAMPLES)

    @classmethod
    def of(cls, peak: Tensor, sampled: Tensor) -> "Levels":
        """From the sampled magnitudes, among which zeros are padding."""
        return cls(peak, torch.where(sampled > 0, sampled, torch.nan).nanmedian(-1).values.nan_to_num(0.0))

    @classmethod
    def of_image(cls, image: Tensor, space_axes: int = 2) -> "Levels":
        magnitudes = image.abs().flatten(-space_axes)
        return cls.of(magnitudes.amax(-1), magnitudes[..., :: cls.stride(magnitudes.shape[-1])])

    @classmethod
    def of_file(cls, image: ImageFile, like: Tensor) -> "Levels":
        """What `of_image` gives for the whole image, from a strip at a time."""
        rows, columns = image.shape[-2:]
        stride = cls.stride(rows * columns)
        height = max(1, _STRIP_PIXELS // columns)
        # Small blocks that were kept from each strip would pin the large ones around them, 3 GB for a GRD.
        peak = like.real.new_zeros(image.shape[:-2])
        sampled = peak.new_zeros(*peak.shape, -(-rows * columns // stride))
        for top in range(0, rows, height):
            magnitudes = image.cut(slice(top, top + height), slice(None)).load().samples.to(like).abs().flatten(-2)
            peak.copy_(peak.maximum(magnitudes.amax(-1)))
            own, first = magnitudes[..., -top * columns % stride :: stride], -(-top * columns // stride)
            sampled[..., first : first + own.shape[-1]] = own
        return cls.of(peak, sampled)

    @property
    def clutter(self) -> Tensor:
        """The median over the peak, within bounds, shaped (..., 1, 1)."""
        return ratio(self.median, self.peak).clamp(*_CLUTTER_LEVELS)[..., None, None]
