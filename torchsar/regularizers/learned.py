"""Priors that are networks."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, require_count, require_flag
from torchsar.core.tensors import cast_like
from torchsar.linalg import Hermitian, squared_magnitude
from torchsar.linalg.batch import per_image, ratio, reciprocal
from torchsar.regularizers.base import Regularizer, require_space_axes
from torchsar.regularizers.calling import call

_FLOOR = 1e-2  # of the mean power: the network sees no detail below this
_FIRST_SHRINKAGE = 0.5


class _Network(Regularizer):
    has_penalty = False

    def __init__(self, module: nn.Module, *, planes: bool = False) -> None:
        super().__init__()
        self.module, self.planes = module, require_flag("planes", planes)
        layers = module.modules() if isinstance(module, nn.Module) else ()
        self.space_axes = 3 if any(isinstance(each, nn.Conv3d) for each in layers) else None

    @property
    def _axes(self) -> int:
        """Those of what the network takes at once. One for images takes a volume layer by layer."""
        return self.space_axes or 2

    def _per_image(self, values: Tensor, image: Tensor) -> Tensor:
        """One value for each image that the network takes."""
        return (values * per_image(image.real.new_ones(image.shape[: -self._axes]), self._axes)).flatten()

    def forward(self, image: Tensor) -> Tensor:
        """A network has no penalty to report, so the history holds the misfit alone."""
        return image.real.new_zeros(image.shape[:-2])

    def run(self, image: Tensor, sigma: Tensor | None = None) -> Tensor:
        batch = image.reshape(-1, *image.shape[-self._axes :])
        given = torch.stack([batch.real, batch.imag], 1) if self.planes else batch
        if sigma is not None:
            sigma = self._per_image(sigma, image).reshape(-1, *[1] * (given.ndim - 1))
        result = call(self.module, given, sigma)
        if self.planes and result.ndim == given.ndim and result.shape[1] == 2:
            result = torch.complex(*result.to(batch.real.dtype).unbind(1))  # autocast gives halves, and no complex type
        if result.numel() != batch.numel() or result.shape[-2:] != batch.shape[-2:]:
            raise InputError(f"the network gave shape {tuple(result.shape)} for images of shape {tuple(batch.shape)}")
        return cast_like(result, image).reshape(image.shape)


class LearnedProx(_Network):
    """Any module as the proximal step of `ProximalGradient`.

    It maps complex images (batch, rows, columns) to the same. With `planes` it maps real (batch, 2, rows, columns)
    instead, as ordinary networks do; those do not respect a global phase unless they learn to, as `Denoiser` makes
    them. An `nn.ModuleList` has a module for each step. One with an `nn.Conv3d` gets whole volumes, and any other
    their layers.

    >>> LearnedProx(nn.Conv2d(2, 2, 3, padding=1), planes=True).prox(torch.ones(4, 5) * 1j, torch.ones(())).dtype
    torch.complex64
    """

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        return self.run(image)


class LearnedWeights(_Network):
    """Any module as the source of the weights of `IRLS`: one per pixel, made non-negative, relative to `AᴴA`.

    It takes images as for `LearnedProx`.

    >>> LearnedWeights(ShrinkageNet(weights=True)).majorize(torch.ones(4, 5) * 1j).diagonal.shape
    torch.Size([4, 5])
    """

    def majorize(self, image: Tensor) -> Hermitian:
        return Hermitian.of_diagonal(self.run(image).abs())


class ShrinkageNet(nn.Module):
    """A small convolutional network that shrinks each pixel by what it sees around it.

    It sees only the log of the power over the image's mean power, so `net(c · x) = c · net(x)` for any complex `c`.
    With `weights`, it returns the IRLS weights that would shrink as much, which `c` leaves unchanged. Untrained, it
    shrinks what is weaker than the mean. With `space_axes=3` it is for volumes.

    >>> image, net = torch.randn(1, 8, 8, dtype=torch.complex64), ShrinkageNet()
    >>> torch.allclose(net(1e6j * image), 1e6j * net(image), rtol=1e-3)
    True
    """

    _follows_its_input = True  # in precision
    space_axes = 2

    def __init__(self, features: int = 16, layers: int = 3, *, weights: bool = False, space_axes: int = 2) -> None:
        super().__init__()
        self.space_axes = require_space_axes(space_axes)
        widths = [1, *[require_count("features", features)] * (require_count("layers", layers) - 1), 1]
        convolutions = [(nn.Conv3d if space_axes == 3 else nn.Conv2d)(a, b, 3, padding=1) for a, b in pairwise(widths)]
        with torch.no_grad():
            convolutions[-1].weight.mul_(0.1)
        self.layers = nn.Sequential(
            *(each for layer in convolutions[:-1] for each in (layer, nn.SiLU())), convolutions[-1]
        )
        self.weights = require_flag("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        space = tuple(range(-self.space_axes, 0))
        size = image.detach().abs().amax(space, keepdim=True)
        power = squared_magnitude(image * reciprocal(size))
        level = (ratio(power, power.mean(space, keepdim=True)) + _FLOOR).log()
        features = level.reshape(-1, 1, *level.shape[-self.space_axes :]).to(next(self.parameters()).dtype)
        weights = _FIRST_SHRINKAGE * (
            self.layers(features / 4).reshape(level.shape).clamp(-10, 10) - level / 2
        ).exp().to(level)
        return weights if self.weights else image / (1 + weights)
