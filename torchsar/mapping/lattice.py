"""Smooth functions of place and height: exact on a coarse lattice, and interpolated in between."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

STEP = 16  # pixels from node to node; at 10 m and a range of 16 km, that errs by 0.2 m


def nodes(count: int) -> np.ndarray:
    """The indices of those that span this many pixels."""
    return STEP * np.arange(max(2, -(-(count - 1) // STEP) + 1))


def levels(span: tuple[float, float]) -> np.ndarray:
    """(3, 1, 1): the heights at which to take a function."""
    return np.linspace(span[0] - 1, span[1] + 1, 3)[:, None, None]


def between_nodes(values: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """From (..., nodes, nodes) to every pixel. Its precision is single, so values should be near zero."""
    size = [STEP * (count - 1) + 1 for count in values.shape[-2:]]
    flat = torch.from_numpy(values.astype(np.float32).reshape(1, -1, *values.shape[-2:]))
    fine = interpolate(flat, size, mode="bilinear", align_corners=True)[0, :, : shape[0], : shape[1]]
    return fine.reshape(*values.shape[:-2], *shape)


def at_heights(values: np.ndarray, span: tuple[float, float], heights: Tensor) -> Tensor:
    """From (..., levels, nodes, nodes) to every pixel at its own height, along a parabola."""
    low, middle, high = np.moveaxis(values, -3, 0)
    offset = middle.mean((-2, -1), keepdims=True)
    constant, slope, bend = between_nodes(
        np.stack([middle - offset, (high - low) / 2, (high + low) / 2 - middle]), heights.shape
    )
    share = ((heights - sum(span) / 2) / ((span[1] - span[0]) / 2 + 1)).float()
    return torch.addcmul(constant, torch.addcmul(slope, bend, share), share).double() + torch.from_numpy(offset)
