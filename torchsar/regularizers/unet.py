"""The U-Net of the shipped networks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, silu

from torchsar.core.tracking import is_tracked

_FACT_WIDTH = 32
_STRIP_PIXELS = 2**17
_OVERLAP = 4  # rows: as far as the layers at full resolution reach


class _Residual(nn.Module):
    """Two convolutions that start as no change."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        for each in self.second.parameters():
            nn.init.zeros_(each)

    def forward(self, features: Tensor) -> Tensor:
        return _plus(self.second(_activated(self.first(features))), features)


class UNet(nn.Module):
    """From so many `maps` to so many `outputs`, which are zero until it is trained, with a memory between calls.

    `facts` are numbers that hold for a whole image, such as its resolution; they become a bias at each scale.
    """

    def __init__(self, widths: Sequence[int], maps: int, facts: int, outputs: int) -> None:
        super().__init__()
        self.widths = tuple(widths)
        self.biases = nn.Sequential(nn.Linear(facts, _FACT_WIDTH), nn.SiLU(), nn.Linear(_FACT_WIDTH, sum(widths)))
        self.stem = nn.Conv2d(maps, widths[0], 3, padding=1)
        self.halvings = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.encoders = nn.ModuleList(map(_Residual, widths[1:]))
        self.doublings = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(map(_Residual, widths[1:-1]))
        self.tail = nn.Conv2d(widths[0], widths[0], 3, padding=1)
        self.head = nn.Conv2d(widths[0], outputs, 1)
        for each in self.head.parameters():
            nn.init.zeros_(each)
        self.to(memory_format=torch.channels_last)  # twice as fast on a CPU

    def empty_memory(self, level: Tensor) -> Tensor:
        """What the first stage remembers, for maps of this shape. It has half their resolution."""
        rows, columns = ((count + self._margin(count)) // 2 for count in level.shape[-2:])
        return level.new_zeros(*level.shape[:-2], rows, columns, self.widths[1]).movedim(-1, -3)

    def forward(self, maps: Tensor, facts: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs (batch, outputs, rows, columns), and the memory for the next stage."""
        rows, columns = maps.shape[-2:]
        pixels = _mirrored(_mirrored(maps, -2, self._margin(rows)), -1, self._margin(columns))
        pixels = pixels.movedim(1, -1).contiguous()
        count, down, across, _ = pixels.shape
        strips = _strips(down, _STRIP_PIXELS // (count * across) if maps.is_cpu else down)
        biases = self.biases(facts)[..., None, None].split(self.widths, 1)

        finest = [_activated(_plus(self.stem(pixels[:, each.read].movedim(-1, 1)), biases[0])) for each in strips]
        halved = _joined([self.halvings[0](each) for each in finest], strips, 2)
        scales = [self.encoders[0](_plus(_plus(halved, biases[1]), memory))]
        for index in range(1, len(self.halvings)):
            scales.append(self.encoders[index](_plus(self.halvings[index](scales[-1]), biases[index + 1])))

        features = scales.pop()
        for index in reversed(range(len(self.decoders))):
            features = self.decoders[index](_plus(_doubled(self.doublings[index + 1](features)), scales.pop()))
        outputs = []
        for strip, own in zip(strips, finest, strict=True):
            coarse = self.doublings[0](features[..., strip.read.start // 2 : strip.read.stop // 2, :])
            outputs.append(self.head(_activated(self.tail(_plus(_doubled(coarse), own)))))
        remembered = features.tanh() if is_tracked(features) else features.tanh_()
        return _joined(outputs, strips, 1)[..., :rows, :columns], remembered

    def _margin(self, count: int) -> int:
        return -count % 2 ** len(self.halvings)


class _Strip(NamedTuple):
    read: slice
    kept: slice  # of the rows read


def _strips(rows: int, height: int) -> list[_Strip]:
    """For the layers at full resolution: on a large image, mapping their memory would take as long as they do."""
    height = max(height // 2 * 2, 8 * _OVERLAP)
    strips = []
    for top in range(0, rows, height):
        first = max(top - _OVERLAP, 0)
        strips.append(
            _Strip(slice(first, min(top + height + _OVERLAP, rows)), slice(top - first, top - first + height))
        )
    return strips


def _joined(parts: Sequence[Tensor], strips: Sequence[_Strip], factor: int) -> Tensor:
    """From parts that have one row for each `factor` of their strips'."""
    pairs = zip(parts, strips, strict=True)
    kept = [part[..., strip.kept.start // factor : strip.kept.stop // factor, :] for part, strip in pairs]
    return parts[0] if len(parts) == 1 else torch.cat(kept, -2)


def _mirrored(values: Tensor, axis: int, margin: int) -> Tensor:
    """With `margin` more at the end of an axis. Repeating the last pixel would draw its speckle out into streaks."""
    if not margin:
        return values
    count = values.shape[axis]
    places = torch.arange(count, count + margin, device=values.device) % (2 * count)
    return torch.cat([values, values.index_select(axis, torch.minimum(places, 2 * count - 1 - places))], axis)


def _plus(fresh: Tensor, other: Tensor) -> Tensor:
    """In place where no derivative is taken: on a large image, new memory costs as much as a convolution."""
    in_place = fresh.dtype == other.dtype and not (is_tracked(fresh) or is_tracked(other))
    return fresh.add_(other) if in_place else fresh + other


def _activated(fresh: Tensor) -> Tensor:
    return silu(fresh, inplace=not is_tracked(fresh))


def _doubled(features: Tensor) -> Tensor:
    return interpolate(features, scale_factor=2.0, mode="bilinear")
