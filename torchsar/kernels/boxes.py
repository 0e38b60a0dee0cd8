"""Flat boxes, centred on every pixel and cut off at the border, as the atoms of a dictionary."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchsar.kernels.choice import array, compiled
from torchsar.kernels.fourier import fast_length
from torchsar.kernels.threads import in_parts, threads_for

Shape = tuple[int, int]


def paint(boxes: tuple[Shape, ...], shape: Shape, coefficients: Tensor, scales: Tensor | None = None) -> Tensor:
    """The sum of the boxes, each times its coefficient and scale: from (batch, atoms) to (batch, rows, columns)."""
    if scales is not None and (loops := compiled("boxes", coefficients.shape[-1] // 4, coefficients, scales)):
        images = coefficients.new_empty(len(coefficients), *shape)
        reach = _reach(boxes)
        parts = threads_for(len(scales))
        for planes, image in zip(coefficients, images.numpy(), strict=True):
            tables = np.zeros((parts, shape[0] + 2 * reach + 2, shape[1] + 4 * reach + 1))
            in_parts(loops.mark, parts, np.array(boxes), reach, *_planes(shape, planes, scales), tables)
            loops.accumulate(table := tables.sum(0) if parts > 1 else tables[0])
            image[:] = table[reach : reach + shape[0], reach : reach + shape[1]]
        return images
    coefficients = coefficients if scales is None else coefficients * scales
    spectra, size = _spectra(boxes, shape, coefficients.device, coefficients.dtype)
    total = (torch.fft.rfft2(coefficients.unflatten(-1, (-1, *shape)), size) * spectra).sum(-3)
    return torch.fft.irfft2(total, size)[..., : shape[0], : shape[1]]


def sums(boxes: tuple[Shape, ...], images: Tensor) -> Tensor:
    """The adjoint of `paint`, with no scales."""
    shape = rows, columns = images.shape[-2], images.shape[-1]
    spectra, size = _spectra(boxes, shape, images.device, images.dtype)
    padded = torch.fft.irfft2(torch.fft.rfft2(images[:, None], size) * spectra.conj(), size)
    return padded[..., :rows, :columns].flatten(1)


def put_sums(boxes: tuple[Shape, ...], images: Tensor, scales: Tensor, target: Tensor) -> None:
    """`target[:] = sums(boxes, images) * scales`, for a target whose rows are contiguous."""
    if not (loops := compiled("boxes", len(scales) // 4, images, scales)):
        torch.mul(sums(boxes, images), scales, out=target)
        return
    shape, reach = (images.shape[-2], images.shape[-1]), _reach(boxes)
    for image, planes in zip(images.numpy(force=True), target, strict=True):
        table = np.zeros((shape[0] + 2 * reach + 1, shape[1] + 2 * reach + 1))
        table[reach + 1 : -reach, reach + 1 : -reach] = image
        loops.accumulate(table)
        in_parts(loops.read, threads_for(len(scales)), np.array(boxes), reach, *_planes(shape, planes, scales), table)


def _reach(boxes: tuple[Shape, ...]) -> int:
    return max(map(max, boxes)) // 2 + 1


def _planes(shape: Shape, *vectors: Tensor) -> list[np.ndarray]:
    return [array(each).reshape(-1, *shape) for each in vectors]


@lru_cache(maxsize=4)
def _spectra(boxes: tuple[Shape, ...], shape: Shape, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Shape]:
    """One batched FFT serves all sizes; in torch, a summed-area table would need a pass for each."""
    rows, columns = (fast_length(n + max(map(max, boxes)) // 2) for n in shape)
    kernels = np.zeros((len(boxes), rows, columns))
    for kernel, (height, width) in zip(kernels, boxes, strict=True):
        kernel[np.ix_(np.arange(height) - height // 2, np.arange(width) - width // 2)] = 1
    with torch.inference_mode(False):
        return torch.fft.rfft2(torch.from_numpy(kernels).to(device, dtype)), (rows, columns)
