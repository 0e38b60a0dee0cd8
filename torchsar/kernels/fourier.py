"""FFTs of images that are padded before, cropped after, or filtered between."""

import math
from functools import cached_property, lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchsar.core.tracking import outside_transforms
from torchsar.kernels.choice import array, compiled
from torchsar.kernels.threads import in_parts, threads_for

_LANES = 8
_CACHED_ENTRIES = 2**18  # a block of this many values stays in a CPU core's cache
_NO_GAINS = np.empty((0, 0, 0, _LANES), np.float32)


class Window(NamedTuple):
    """`size` consecutive indices from `first`, on an axis that wraps around after `length`."""

    first: int
    size: int
    length: int

    @classmethod
    def whole(cls, length: int) -> "Window":
        return cls(0, length, length)

    @classmethod
    def centred(cls, count: int, length: int) -> "Window":
        return cls(-(count // 2), count, length)

    @property
    def indices(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.size) % self.length


def fast_length(least: float) -> int:
    """The first length with no prime factor above 5."""
    return scipy.fft.next_fast_len(math.ceil(least), real=True)


def transform(images: Tensor, given: list[Window], wanted: list[Window], sign: int) -> Tensor:
    """`Σ images[n] · exp(sign · 2πj · k · n / length)` over the `given` n along the last axes, at the `wanted` k."""
    if len(given) == 2 and (loops := _loops(images, [*given, *wanted])):
        halfway = _pass(loops, _Stack.of(images), given[0], wanted[0], sign, is_last=False)
        return _pass(loops, halfway, given[1], wanted[1], sign).tensor(images.shape[:-2])
    for axis, source, target in zip(range(-len(given), 0), given, wanted, strict=True):
        images = _along(axis, images, source, target, sign)
    return images


def down_columns(images: Tensor, given: Window, wanted: Window, sign: int) -> Tensor:
    """The same along the first of two axes alone."""
    if not (images.shape[-1] >= _LANES and (loops := _loops(images, [given, wanted]))):
        return _along(-2, images, given, wanted, sign)
    return _pass(loops, _Stack.of(images), given, wanted, sign, is_transposed=False).tensor(images.shape[:-2])


def _along(axis: int, images: Tensor, given: Window, wanted: Window, sign: int) -> Tensor:
    if given.first:
        padded = images.new_zeros(*images.shape[:axis], given.length, *images.shape[axis:][1:])
        images = padded.index_copy(axis, _indices_on(given, images.device), images)
    fft, norm = (torch.fft.fft, "backward") if sign < 0 else (torch.fft.ifft, "forward")
    images = fft(images, given.length, axis, norm)
    is_whole = wanted == Window.whole(wanted.length)
    return images if is_whole else images.index_select(axis, _indices_on(wanted, images.device))


@lru_cache(maxsize=1024)
def _indices_on(window: Window, device: torch.device) -> Tensor:
    with torch.inference_mode(False), outside_transforms():
        return torch.arange(window.first, window.first + window.size, device=device) % window.length


class Filter:
    """Multiplies the spectrum of complex images by real `gains`. Smaller images are padded with zeros, and cropped."""

    def __init__(self, gains: Tensor) -> None:
        self.gains = gains

    def __call__(self, images: Tensor) -> Tensor:
        images = images.expand(np.broadcast_shapes(images.shape, (*self.gains.shape[:-2], 1, 1)))
        down, across = (Window(0, *each) for each in zip(images.shape[-2:], self.gains.shape[-2:], strict=True))
        batch, own = images.shape[:-2], self.gains.shape[:-2]
        repeats = math.prod(own) == 1 or batch[-len(own) :] == own
        if repeats and (loops := _loops(images, [down, across], self.gains)):
            every = Window.whole(down.length)
            rows = _pass(loops, _Stack.of(images), down, every, -1, is_last=False)
            rows = _pass(loops, rows, across, across, 1, gains=self._in_blocks, is_last=False)
            return _pass(loops, rows, every, down, 1, is_transposed=False).tensor(batch)
        if images.is_cpu and images.shape[-2:] != self.gains.shape[-2:]:
            return self._padded(images)
        spectrum = torch.fft.fft2(images, self.gains.shape[-2:])  # on an accelerator, launches cost more than zeros
        return torch.fft.ifft2(spectrum * self.gains)[..., : down.size, : across.size]

    def _padded(self, images: Tensor) -> Tensor:
        """One axis at a time, which never transforms the rows of padding. It takes no derivatives."""
        (rows, columns), (long_rows, long_columns) = images.shape[-2:], self.gains.shape[-2:]
        partial = torch.fft.fft(images, n=long_columns)
        items = images.numel() // (rows * columns)
        width = max(16, _CACHED_ENTRIES // (items * long_rows))
        for block, gains in zip(partial.mT.split(width, -2), self._transposed.split(width, -2), strict=True):
            block.copy_(torch.fft.ifft(torch.fft.fft(block, n=long_rows).mul_(gains), norm="forward")[..., :rows])
        return torch.fft.ifft(partial, norm="forward")[..., :columns].contiguous()

    @cached_property
    def _transposed(self) -> Tensor:
        """Complex, and with the inverse FFTs' scale, since a cast or a scaling would be one more pass."""
        with torch.inference_mode(False):
            return (self.gains.mT / self.gains.shape[-2:].numel()).to(self.gains.dtype.to_complex()).contiguous()

    @cached_property
    def _in_blocks(self) -> np.ndarray:
        rows, columns = self.gains.shape[-2:]
        gains = self.gains.reshape(-1, rows, columns) / (rows * columns)
        if spare := rows % _LANES:
            gains = torch.cat([gains[:, :-spare], gains[:, -_LANES:]], 1)
        return array(gains.unflatten(1, (-1, _LANES)).mT)


class VolumeFilter:
    """A `Filter` of volumes: each frequency along z is an image with gains of its own."""

    def __init__(self, gains: Tensor) -> None:
        self.every, self.images = Window.whole(gains.shape[-3]), Filter(gains / gains.shape[-3])

    def __call__(self, volumes: Tensor) -> Tensor:
        layers = self.every._replace(size=volumes.shape[-3])
        spectra = down_columns(volumes.flatten(-2), layers, self.every, -1).unflatten(-1, volumes.shape[-2:])
        return down_columns(self.images(spectra).flatten(-2), self.every, layers, 1).unflatten(-1, volumes.shape[-2:])


def _loops(images: Tensor, windows: list[Window], *others: Tensor) -> ModuleType | None:
    fits = images.is_complex() and all(each.size >= _LANES and _radices(each.length) for each in windows)
    return compiled("fourier", windows[0].length * windows[1].length, images, *others) if fits else None


class _Stack(NamedTuple):
    """Images whose rows may have room to spare after `columns`."""

    values: np.ndarray
    columns: int

    @classmethod
    def of(cls, images: Tensor) -> "_Stack":
        return cls(array(images).reshape(-1, *images.shape[-2:]), images.shape[-1])

    def tensor(self, batch: torch.Size) -> Tensor:
        return torch.from_numpy(self.values.reshape(*batch, *self.values.shape[1:]))


def _pass(
    loops: ModuleType,
    source: _Stack,
    given: Window,
    wanted: Window,
    sign: int,
    *,
    gains: np.ndarray = _NO_GAINS,
    is_transposed: bool = True,
    is_last: bool = True,
) -> _Stack:
    """Down the columns. Between passes, rows get an odd number of cache lines, or a column would crowd into one set."""
    items = len(source.values)
    rows, columns = (source.columns, wanted.size) if is_transposed else (wanted.size, source.columns)
    target = _aligned(items, rows, columns if is_last else (-(-columns // _LANES) | 1) * _LANES)
    parts = threads_for(items * source.columns * given.length)
    buffers = _aligned(parts, 2, given.length * _LANES)
    in_parts(loops.down_columns, parts, *source, target, is_transposed, *_plan(given, wanted, sign), gains, buffers)
    return _Stack(target, columns)


def _aligned(*shape: int) -> np.ndarray:
    return torch.empty(shape, dtype=torch.complex64, device="cpu").numpy()


@lru_cache(maxsize=256)
def _radices(length: int) -> tuple[int, ...]:
    """Empty if the length has a prime factor above 5."""
    radices = []
    for radix in (4, 2, 3, 5):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return tuple(radices[::-1]) if length == 1 else ()


@lru_cache(maxsize=64)
def _plan(given: Window, wanted: Window, sign: int) -> tuple[np.ndarray, ...]:
    length, radices = given.length, _radices(given.length)
    bins = _LANES * np.arange(length).reshape(radices).T.ravel()  # digits reversed
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return np.array(radices), twiddles, _LANES * given.indices, bins[-sign * wanted.indices % length], bins
