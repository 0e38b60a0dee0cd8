"""Local means, local maxima and changes of scale of real maps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

Pair = tuple[int, int]
"""Along rows and columns."""
_GAUSSIAN_REACH = 4.0  # standard deviations


def pixel_mean(values: Tensor) -> Tensor:
    """The mean of each map, shaped to broadcast against it."""
    return values.mean((-2, -1), keepdim=True)


def blur(values: Tensor, sigmas: tuple[float, float]) -> Tensor:
    """A Gaussian blur along rows and columns, in pixels. The border is repeated."""
    for sigma in reversed(sigmas):
        reach = math.ceil(2.5 * sigma)
        if reach:
            heights = [math.exp(-0.5 * (lag / sigma) ** 2) for lag in range(-reach, reach + 1)]
            total = sum(heights)
            kernel = [each / total for each in heights]
            padded = pad(values.flatten(0, -2), (reach, reach), mode="replicate").unflatten(0, values.shape[:-1])
            shifted = padded.unfold(-1, values.shape[-1], 1).unbind(-2)
            values = shifted[0] * kernel[0]
            for each, weight in zip(shifted[1:], kernel[1:], strict=True):
                values = values.add(each, alpha=weight)
        values = values.mT
    return values.contiguous()


def gaussian_mean(values: Tensor, sigmas: tuple[float, float]) -> Tensor:
    """As `blur`, but of real or complex maps, over the pixels within the border alone, and quick for any width."""
    if values.is_complex():
        return torch.complex(*gaussian_mean(torch.stack([values.real, values.imag]), sigmas))
    weights = []
    for count, sigma in zip(values.shape[-2:], sigmas, strict=True):
        places = torch.arange(count, dtype=values.dtype, device=values.device) / sigma
        squares = (places[:, None] - places).square().clamp(max=_GAUSSIAN_REACH**2)
        heights = (-squares / 2).exp() * (squares < _GAUSSIAN_REACH**2)
        weights.append(heights / heights.sum(1, keepdim=True))
    return weights[0] @ values @ weights[1].T


def box_mean(values: Tensor) -> Tensor:
    """Means over 3×3 pixels. The border is repeated."""
    padded = _per_map(lambda maps: pad(maps, (1, 1, 1, 1), mode="replicate"), values)
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def box_min(values: Tensor) -> Tensor:
    """The least of 3×3 pixels."""
    return -_running_maximum(-values, (1, 1))


def wide_mean(values: Tensor, reach: int | Pair) -> Tensor:
    """A smooth mean over about `reach` pixels to each side, at a cost that does not grow with it."""
    block = (reach, reach) if isinstance(reach, int) else reach
    return refine(box_mean(coarsen(values, block)), block, values.shape)


def local_maxima(values: Tensor, reach: Pair) -> Tensor:
    """Where no pixel within `reach` is higher."""
    return values >= _running_maximum(values.detach(), reach)


def _running_maximum(highest: Tensor, reach: Pair) -> Tensor:
    for axis, most in zip((-2, -1), reach, strict=True):
        highest, covered = pad(highest, (0, 0) * (-1 - axis) + (most, most), value=-math.inf), 1
        while step := min(covered, 2 * most + 1 - covered):  # doubling; max_pool2d takes ten times as long
            count = highest.shape[axis] - step
            highest = torch.maximum(highest.narrow(axis, 0, count), highest.narrow(axis, step, count))
            covered += step
    return highest


def _per_map(transform: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    result = transform(values.reshape(-1, 1, *values.shape[-2:]))
    return result.reshape(*values.shape[:-2], *result.shape[-2:])


def coarsen(values: Tensor, block: Pair) -> Tensor:
    """Means over blocks of pixels."""
    if block == (1, 1):
        return values
    return _per_map(lambda maps: avg_pool2d(maps, block, ceil_mode=True), values)


def refine(values: Tensor, block: Pair, shape: torch.Size) -> Tensor:
    """From blocks back to pixels, by linear interpolation."""
    if block == (1, 1):
        return values
    fine = _per_map(lambda maps: interpolate(maps, scale_factor=block, mode="bilinear"), values)
    return fine[..., : shape[-2], : shape[-1]]
