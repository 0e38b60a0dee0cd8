"""Weighted differences along the edges of a graph on the pixels."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsar.core.tensors import cast_like
from torchsar.core.tracking import is_tracked, is_wrapped
from torchsar.kernels.edges import Clipped, Stencil
from torchsar.kernels.fourier import Filter, fast_length
from torchsar.linalg.batch import inner
from torchsar.linalg.complex import negligible_power
from torchsar.operators.autograd import apply_linear
from torchsar.operators.base import LinearOperator

Run = tuple[int, int, int]
"""Neighbours side by side: their offset in rows, the first one's offset in columns, and how many there are."""


def as_planes(image: Tensor) -> Tensor:
    """(..., planes, pixels): a real image as one plane, a complex one as two, which is faster than interleaved."""
    return (torch.stack([image.real, image.imag], -3) if image.is_complex() else image.unsqueeze(-3)).flatten(-2)


def from_planes(planes: Tensor, shape: Sequence[int]) -> Tensor:
    """The inverse of `as_planes`."""
    parts = planes.unflatten(-1, shape).unbind(-len(shape) - 1)
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


class GraphDifference(LinearOperator):
    """`Λ`: for each edge, its weight times the difference between the pixels at its ends. An edge is listed once.

    The output is a table whose entries of weight zero are padding. Its rows come in blocks that fit a cache, so that a
    solver can run its whole update on one block before it makes the next.
    """

    weights: Tensor

    def __init__(self, shape: Sequence[int], weights: Tensor, block_rows: Sequence[int]) -> None:
        super().__init__(shape, weights.shape[-2:])
        self.block_rows = list(block_rows)
        self.hold("weights", weights)

    def differences(self, planes: Tensor) -> Iterator[Tensor]:
        """Each block of unweighted differences, as (..., planes, rows of the block, columns of the table)."""
        raise NotImplementedError

    def collect(self, block: int, flows: Tensor, far_end: float = -1.0) -> Tensor:
        """The adjoint of one block of `differences`, for flows that are zero on the padding."""
        raise NotImplementedError

    def block_weights(self, like: Tensor) -> tuple[Tensor, ...]:
        """The weights, shaped like the blocks of `differences`."""
        return cast_like(self.weights, like).unsqueeze(-3).split(self.block_rows, -2)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        table = torch.cat(list(self.differences(as_planes(x))), -2)
        return from_planes(table.flatten(-2), self.output_shape) * cast_like(self.weights, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        flows = as_planes(y * cast_like(self.weights, y)).unflatten(-1, self.output_shape)
        return self._total(iter(flows.split(self.block_rows, -2)))

    def mean_gain(self, like: Tensor) -> Tensor:
        return 2 * cast_like(self.weights, like).square().sum((-2, -1)) / math.prod(self.input_shape)

    def laplacian(self, image: Tensor) -> Tensor:
        """The graph's Laplacian: at each pixel, the weighted sum of its differences from its neighbours."""
        blocks = zip(self.differences(as_planes(image)), self.block_weights(image), strict=True)
        return self._total(difference * weights for difference, weights in blocks)

    def clipped(
        self, image: Tensor, multipliers: Tensor, bound: Tensor | float, may_overwrite: bool = False
    ) -> Clipped:
        """Each edge's multiplier plus its difference, clipped to `bound`: ADMM's step on the edges."""
        differences, weights = self.differences(as_planes(image)), cast_like(self.weights, image).unsqueeze(-3)
        if image.is_cpu:
            blocks = zip(
                differences, *(each.split(self.block_rows, -2) for each in (multipliers, weights)), strict=True
            )
            clipped = (_clipped(steps, old, own, bound) for steps, old, own in blocks)
            parts = [each._replace(flow=self.collect(block, each.flow)) for block, each in enumerate(clipped)]
            updated, *sums = zip(*parts, strict=True)
            return Clipped(torch.cat(updated, -2), *(torch.stack(each).sum(0) for each in sums))
        # An accelerator has no cache to fit, and a launch for each block would take longer than the work.
        whole = _clipped(torch.cat(list(differences), -2), multipliers, weights, bound)
        return whole._replace(flow=self._planes(iter(whole.flow.split(self.block_rows, -2))))

    def degrees(self, like: Tensor) -> Tensor:
        """At each pixel, the sum of the weights of its edges."""
        return self._total(iter(self.block_weights(like)), far_end=1.0)

    def _total(self, flows: Iterator[Tensor], far_end: float = -1.0) -> Tensor:
        return from_planes(self._planes(flows, far_end), self.input_shape)

    def _planes(self, flows: Iterator[Tensor], far_end: float = -1.0) -> Tensor:
        return reduce(torch.add, (self.collect(block, each, far_end) for block, each in enumerate(flows)))


class EdgeDifference(GraphDifference):
    """Any graph: `edges` (count, 2) index the flattened image, and `weights` is (count,)."""

    edges: Tensor

    def __init__(self, shape: Sequence[int], edges: Tensor, weights: Tensor) -> None:
        super().__init__(shape, weights[None], [1])
        self.hold("edges", edges.T)

    def differences(self, planes: Tensor) -> Iterator[Tensor]:
        near, far = self.edges.to(planes.device)
        yield (planes.index_select(-1, near) - planes.index_select(-1, far)).unsqueeze(-2)

    def collect(self, block: int, flows: Tensor, far_end: float = -1.0) -> Tensor:
        (near, far), flows = self.edges.to(flows.device), flows.squeeze(-2)
        pixels = flows.new_zeros(*flows.shape[:-1], math.prod(self.input_shape))
        return pixels.index_add(-1, near, flows).index_add(-1, far, flows, alpha=far_end)


class StencilDifference(GraphDifference):
    """A graph that joins every pixel to the neighbours at the same offsets, as shifted views of the flattened image.

    `weights` is (..., offsets, rows, columns), or broadcasts to that. Edges that would leave the image are dropped.
    """

    def __init__(self, shape: Sequence[int], runs: Sequence[Run], weights: Tensor) -> None:
        rows, columns = shape
        down, across = offsets(runs, weights.device)[..., None, None]
        row, column = torch.arange(rows, device=weights.device), torch.arange(columns, device=weights.device)
        inside = (row[:, None] + down < rows) & (column + across >= 0) & (column + across < columns)
        # The spare columns let `collect` shear a block by a change of shape alone.
        table = pad((weights * inside).flatten(-2), (0, max(count for *_, count in runs)))
        super().__init__(shape, table, [count for *_, count in runs])
        self._shifts = [down * columns + across for down, across, _ in runs]
        self._uniform = weights.shape[-2:] == (1, 1) and weights.ndim == 3 and len(weights) > 2
        self._runs = list(runs)
        self.hold("_stencil", weights if self._uniform else None)

    def differences(self, planes: Tensor) -> Iterator[Tensor]:
        length = self.output_shape[1]
        padded = pad(planes, (0, max(self._shifts) + 2 * max(self.block_rows)))
        for shift, count in zip(self._shifts, self.block_rows, strict=True):
            yield padded[..., None, :length] - padded[..., shift : shift + length + count - 1].unfold(-1, length, 1)

    def collect(self, block: int, flows: Tensor, far_end: float = -1.0) -> Tensor:
        count, length = flows.shape[-2:]
        pixels = math.prod(self.input_shape)
        shift = self._shifts[block]
        sheared = flows.flatten(-2)[..., : count * (length - 1)].unflatten(-1, (count, length - 1))
        return torch.add(flows.sum(-2)[..., :pixels], pad(sheared.sum(-2), (shift, 0))[..., :pixels], alpha=far_end)

    def laplacian(self, image: Tensor) -> Tensor:
        """With the same weights at every pixel, the neighbours' share is a convolution."""
        is_constant = not any(is_tracked(each) or is_wrapped(each) for each in self.tensors())
        values = image.to(torch.promote_types(image.dtype, torch.complex64))
        if self._uniform and is_constant and (convolution := self.table(self._convolution, values)):
            degrees, convolve = convolution
            laplacian = torch.addcmul(apply_linear(convolve, convolve, values), values, degrees)
            return laplacian if image.is_complex() else laplacian.real
        planes = self._as_stencil(image).laplacian(as_planes(image))
        return super().laplacian(image) if planes is None else from_planes(planes, self.input_shape)

    def clipped(
        self, image: Tensor, multipliers: Tensor, bound: Tensor | float, may_overwrite: bool = False
    ) -> Clipped:
        compiled = self._as_stencil(image).clipped(as_planes(image), multipliers, bound, may_overwrite)
        return compiled or super().clipped(image, multipliers, bound)

    def _as_stencil(self, like: Tensor) -> Stencil:
        runs = zip(self._shifts, self.block_rows, strict=True)
        return Stencil(
            np.concatenate([first + np.arange(count) for first, count in runs]), cast_like(self.weights, like)
        )

    def _convolution(self, like: Tensor) -> tuple[Tensor, Filter] | None:
        """The degrees, and minus the neighbours' share. None if the weights have been edited since the stencil's."""
        rows, columns = self.input_shape
        down, across = offsets(self._runs, like.device)
        reach = max(max(down, abs(first), first + count) for down, first, count in self._runs)
        kernel = like.new_zeros(fast_length(rows + reach), fast_length(columns + reach))
        kernel[down, across] = self.get_buffer("_stencil").flatten().to(like)
        degrees, convolve = self.degrees(like).to(like), Filter(-2 * torch.fft.fft2(kernel).real)
        if not like.is_cpu:
            return None if self.weights._version else (degrees, convolve)
        mismatch = (convolve(like.new_ones(rows, columns)) + degrees).real.abs().max()
        return (degrees, convolve) if mismatch <= 100 * torch.finfo(like.dtype).eps * degrees.real.max() else None


def _clipped(differences: Tensor, old: Tensor, weights: Tensor, bound: Tensor | float) -> Clipped:
    """Of some rows of the table. Its `flow` is still on the edges."""
    free = old + differences
    kept = bound * _squared_length(free).clamp(min=negligible_power(free.dtype)).rsqrt()
    new = free * kept.clamp(max=1).unsqueeze(-3)
    with torch.no_grad():
        sizes = _squared_length(differences).sqrt_(), _squared_length(new - old)
        lengths, squares = (inner(each, weights.squeeze(-3).expand_as(each), new.ndim - 3) for each in sizes)
    return Clipped(new, new * weights, lengths, squares)


def _squared_length(planes: Tensor) -> Tensor:
    first, *others = planes.unbind(-3)
    return torch.addcmul(first * first, others[0], others[0]) if others else first * first


def offsets(runs: Sequence[Run], device: torch.device) -> Tensor:
    """(2, offsets): each neighbour's offset in rows and in columns."""
    pairs = [(down, first + step) for down, first, count in runs for step in range(count)]
    return torch.tensor(pairs, device=device).T


def half_window(window: int, shape: Sequence[int]) -> list[Run]:
    """The neighbours in a square window that come later in the flattened image: each pair of pixels once."""
    down, across = (min(window // 2, count - 1) for count in shape)
    return [(0, 1, across)] * bool(across) + [(row, -across, 2 * across + 1) for row in range(1, down + 1)]
