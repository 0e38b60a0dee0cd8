"""Graphs on the pixels, for images of any size. `.on(image)` gives the difference operator."""

from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import Learned, Scalar, as_setting
from torchsar.core.tensors import as_float64, as_metres
from torchsar.core.tracking import is_tracked
from torchsar.linalg import magnitude
from torchsar.linalg.batch import ratio
from torchsar.operators.graph_difference import EdgeDifference, GraphDifference, StencilDifference, half_window, offsets

__all__ = ["EdgeList", "Extended", "Graph", "Nonlocal", "TotalVariation"]

WINDOW = 21
PATCH = 3
PATCH_SIGMA = 0.05


class Graph(nn.Module):
    """Which pixels are neighbours, and how strongly.

    >>> TotalVariation().on(torch.zeros(3, 3)).degrees(torch.zeros(1))[1]
    tensor([3., 4., 3.])
    """

    def on(self, image: Tensor) -> GraphDifference:
        """The operator `Λ` for images like this first estimate."""
        raise NotImplementedError


class TotalVariation(Graph):
    """Unit weights to the next pixel along x and along y.

    >>> TotalVariation().on(torch.zeros(2, 2))(torch.eye(2)).abs().sum()
    tensor(4.)
    """

    def on(self, image: Tensor) -> GraphDifference:
        return StencilDifference(image.shape[-2:], [(0, 1, 1), (1, 0, 1)], image.real.new_ones(2, 1, 1))


class LayeredVariation(Graph):
    """`TotalVariation` of a volume whose `layers` lie one after another along the rows of an image."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.layers = layers

    def on(self, image: Tensor) -> GraphDifference:
        rows = image.shape[-2] // self.layers
        weights = image.real.new_ones(3, image.shape[-2], 1)
        weights[1, rows - 1 :: rows] = 0  # a layer's last row is no neighbour of the next one's first
        return StencilDifference(image.shape[-2:], [(0, 1, 1), (1, 0, 1), (rows, 0, 1)], weights)


class _Windowed(Graph):
    def __init__(self, sigma: Scalar, window: int) -> None:
        super().__init__()
        if isinstance(sigma, Learned) and sigma.per_iteration:
            raise InputError("sigma cannot be learned per iteration: a solve builds its graph once")
        self.sigma, self.window = as_setting("sigma", sigma), _odd("window", window, least=3)

    def runs(self, image: Tensor) -> list[tuple[int, int, int]]:
        return half_window(self.window, image.shape[-2:]) or [(0, 1, 1)]  # a lone pixel has only padding

    def weights(self, squared_distances: Tensor) -> Tensor:
        """Equation (16)."""
        # Beyond this the weights would be denormal numbers, which are slow.
        return (squared_distances / (-2 * self.sigma() ** 2)).clamp(min=-30).exp()


class Extended(_Windowed):
    """Every pixel within a square `window`, with Gaussian weights on the distance in metres.

    `spacing` is the grid's. `sigma` is in metres.

    >>> Extended(spacing=(0.1, 0.2), sigma=0.1, window=3).on(torch.zeros(1, 2)).degrees(torch.zeros(1))
    tensor([[0.6065, 0.6065]])
    """

    def __init__(self, spacing: float | Sequence[float], sigma: Scalar, window: int = WINDOW) -> None:
        super().__init__(sigma, window)
        self.spacing = as_metres("spacing", spacing, positive=True)

    def on(self, image: Tensor) -> GraphDifference:
        runs = self.runs(image)
        down, across = offsets(runs, image.device).to(image.real.dtype)
        squared_distances = (across * self.spacing[0]) ** 2 + (down * self.spacing[1]) ** 2
        return StencilDifference(image.shape[-2:], runs, self.weights(squared_distances)[:, None, None])


class Nonlocal(_Windowed):
    """Every pixel within a square `window`, with Gaussian weights on how much their patches of the first image differ.

    That difference, and `sigma`, are the RMS over a `patch` of the magnitude, relative to the image's peak.

    >>> Nonlocal(window=3, patch=1).on(torch.tensor([[1.0, 1.0, 0.0]])).degrees(torch.zeros(1)).round()
    tensor([[1., 1., 0.]])
    """

    def __init__(self, sigma: Scalar = PATCH_SIGMA, window: int = WINDOW, patch: int = PATCH) -> None:
        super().__init__(sigma, window)
        self.patch = _odd("patch", patch, least=1)

    def on(self, image: Tensor) -> GraphDifference:
        runs, (rows, columns), reach = self.runs(image), image.shape[-2:], self.window // 2
        guide = magnitude(image)
        guide = ratio(guide, guide.amax((-2, -1), keepdim=True))
        padded, blocks = pad(guide, (reach, reach, 0, reach)), []
        for down, first, count in runs:
            strip = padded[..., down : down + rows, reach + first : reach + first + count - 1 + columns]
            squares = (strip.unfold(-1, columns, 1).movedim(-2, -3) - guide.unsqueeze(-3)).square()
            means = avg_pool2d(squares.reshape(-1, rows, columns), self.patch, stride=1, padding=self.patch // 2)
            blocks.append(self.weights(means.reshape(squares.shape)))
        return StencilDifference((rows, columns), runs, torch.cat(blocks, -3))


class EdgeList(Graph):
    """Any graph: `edges` (count, 2) index the flattened image (`row · columns + column`); `weights` default to 1.

    They get gradients if they ask for them. A weight that training takes below zero counts as zero.

    >>> EdgeList([[0, 3]], weights=[2.0]).on(torch.zeros(2, 2))(torch.tensor([[5.0, 0], [0, 1]]))
    tensor([[8.]])
    """

    def __init__(self, edges: Tensor | ArrayLike, weights: Tensor | ArrayLike | None = None) -> None:
        super().__init__()
        ends = as_float64("edges", edges)
        if ends.ndim != 2 or ends.shape[1] != 2 or len(ends) == 0 or (ends != ends.round()).any():
            raise InputError("'edges' must list at least one pair of whole pixel indices")
        self.edges = ends.long()
        if isinstance(weights, Tensor) and (isinstance(weights, nn.Parameter) or is_tracked(weights)):
            self.weights = weights
        else:
            self.weights = ends.new_ones(len(ends)) if weights is None else as_float64("weights", weights)
        if self.weights.shape != (len(ends),):
            raise InputError(f"there are {len(ends)} edges but {self.weights.numel()} weights; they must match")
        for edge in (self.weights < 0).nonzero().flatten().tolist():
            raise InputError(f"edge {edge} has the negative weight {self.weights[edge]:g}; weights must be at least 0")

    def on(self, image: Tensor) -> GraphDifference:
        rows, columns = image.shape[-2:]
        for edge in ((self.edges < 0) | (self.edges >= rows * columns)).any(1).nonzero().flatten().tolist():
            raise InputError(
                f"edge {edge}, {self.edges[edge].tolist()}, has an index out of range; "
                f"a {rows}×{columns} image has the indices 0 to {rows * columns - 1}"
            )
        return EdgeDifference((rows, columns), self.edges.to(image.device), self.weights.to(image.real).clamp(min=0))


def _odd(name: str, value: int, least: int) -> int:
    if require_count(name, value, least) % 2 == 0:
        raise InputError(f"{name} must be odd, so that it has a middle pixel; got {value}")
    return value
