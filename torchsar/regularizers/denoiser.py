"""Any denoiser as a prior that respects a global phase, and a network for each stage."""

import copy
from collections.abc import Callable, Iterable
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchsar.core.errors import InputError, unknown
from torchsar.core.parameters import NON_NEGATIVE, Scalar, as_setting
from torchsar.linalg import magnitude, phasor, squared_magnitude
from torchsar.regularizers.calling import call, first_of, has_complex_weights
from torchsar.regularizers.learned import LearnedProx, ShrinkageNet

Takes = Literal["auto", "complex", "planes", "parts", "magnitude"]
_SIGMA = 0.05
_CONVOLUTIONS = (nn.Conv2d, nn.ConvTranspose2d, nn.Conv3d, nn.ConvTranspose3d)


class Denoiser(LearnedProx):
    """A function or a module `denoiser(image, sigma)` as the proximal step, DeepInverse's included.

    Turning the data by a phase turns the result by the same, whatever the denoiser. What it `takes` is one of

    - `magnitude`: real (batch, 1, rows, columns), from 0 to about 1. Each pixel keeps its phase;
    - `planes`: real (batch, 2, rows, columns), of the image turned to a phase that is its own;
    - `parts`: each of those two planes as a grey image around ½;
    - `complex`: (batch, rows, columns), turned likewise.

    `auto` goes by its weights, and by the channels of its layers. Its noise level is `sigma · √step`, for each image
    and relative to the matched filter's peak; `sigma` is by default a method's `weight`, or in a solver 0.05. It may
    leave that argument out, and may have one named `iteration`.

    >>> soft = Denoiser(lambda size, sigma: (size - sigma).relu(), sigma=0.25, takes="magnitude")
    >>> soft.prox(torch.tensor([[1j, 0.1]]), torch.ones(()))
    tensor([[0.+0.7500j, 0.+0.0000j]])
    """

    def __init__(self, denoiser: Callable[..., Tensor], sigma: Scalar | None = None, *, takes: Takes = "auto") -> None:
        if takes not in get_args(Takes):
            raise unknown("form for a denoiser's input", takes, get_args(Takes))
        super().__init__(denoiser)  # type: ignore[arg-type]
        self.sigma = as_setting("sigma", _SIGMA if sigma is None else sigma, NON_NEGATIVE)
        self._has_own_sigma = sigma is not None
        self.takes = _form_for(first_of(denoiser)) if takes == "auto" else takes
        self.planes = self.takes == "planes"

    def prox(self, image: Tensor, step: Tensor) -> Tensor:
        sigma = self.sigma() * step**0.5
        if self.takes == "magnitude":
            return phasor(image) * self._grey(magnitude(image), sigma)
        if isinstance(first_of(self.module), ShrinkageNet):  # which respects the phase as it is
            return self.run(image, sigma)
        turn = phasor((image * squared_magnitude(image)).sum(tuple(range(-self._axes, 0)), keepdim=True))
        image = image * turn.conj()
        if self.takes != "parts":
            return turn * self.run(image, sigma)
        return turn * torch.complex(*(2 * self._grey((torch.stack([image.real, image.imag]) + 1) / 2, sigma / 2) - 1))

    def _grey(self, values: Tensor, sigma: Tensor) -> Tensor:
        channels = 3 if _image_channels(first_of(self.module)) == 3 else 1
        shape = values.shape[-self._axes :]
        batch = values.reshape(-1, 1, *shape).expand(-1, channels, *shape)
        result = call(self.module, batch, self._per_image(sigma, values).reshape(-1, *[1] * (batch.ndim - 1)))
        if result.shape != batch.shape:
            raise InputError(f"the network gave shape {tuple(result.shape)} for images of shape {tuple(batch.shape)}")
        return result.mean(1).to(values.dtype).reshape(values.shape)


def with_sigma(denoiser: Denoiser, sigma: nn.Module) -> Denoiser:
    """The same network under another setting for its noise level."""
    other = copy.copy(denoiser)
    other._modules = denoiser._modules | {"sigma": sigma}
    return other


def _form_for(denoiser: Callable[..., Tensor]) -> str:
    if not isinstance(denoiser, nn.Module) or isinstance(denoiser, ShrinkageNet) or has_complex_weights(denoiser):
        return "complex"
    if (channels := _image_channels(denoiser)) == 2:
        return "planes"
    return "magnitude" if channels == 1 or _is_deepinverses(type(denoiser).__mro__) else "planes"


def _image_channels(denoiser: Callable[..., Tensor]) -> int | None:
    """Those of its images, if it has convolutions. The first of them may take a map of the noise level too."""
    layers = denoiser.modules() if isinstance(denoiser, nn.Module) else ()
    convolutions = [each for each in layers if isinstance(each, _CONVOLUTIONS)]
    if not convolutions:
        return None
    return min(convolutions[0].in_channels, convolutions[-1].out_channels)


def _is_deepinverses(classes: Iterable[type]) -> bool:
    return any(each.__module__.startswith("deepinv.") for each in classes)
