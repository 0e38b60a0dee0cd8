"""Descent on a penalty that has only a `forward`, by its first and second derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchsar.core.errors import InputError
from torchsar.core.tracking import outside_transforms, within_transform
from torchsar.linalg import Hermitian, magnitude
from torchsar.linalg.batch import inner, per_item
from torchsar.linalg.complex import cis
from torchsar.regularizers.base import Regularizer, _Sum

_LENGTHS = (1 / 4096, 1 / 512, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)
_LEAST_SIZE = 1e-5  # of the peak
_PROXIMAL_STEPS = 3  # from the last iterate, so the solver's own steps finish the work


def has_only_forward(regularizer: Regularizer) -> bool:
    """Whether it has neither a majorizer nor a proximal step."""
    return not (_has(regularizer, "majorize") or _has(regularizer, "prox"))


def needs_autograd(regularizer: Regularizer) -> bool:
    """Whether it, or any term of it, has no majorizer but has a penalty to differentiate."""
    if isinstance(regularizer, _Sum):
        return any(
            needs_autograd(each) or not _has(each, "majorize") for each in (regularizer.first, regularizer.second)
        )
    return has_only_forward(regularizer)


def linearized_at(regularizer: Regularizer, image: Tensor) -> tuple[Tensor, Hermitian]:
    """The penalty's gradient, and a curvature that takes the place of its majorizer."""
    if isinstance(regularizer, _Sum):
        first, second = (linearized_at(each, image) for each in (regularizer.first, regularizer.second))
        return first[0] + second[0], first[1] + second[1]
    if _has(regularizer, "majorize"):
        curvature = regularizer.majorize(image)
        return curvature(image), curvature
    gradient, diagonal = _derivatives(regularizer, image)
    return gradient, Hermitian.of_diagonal(diagonal)


def shortened(regularizer: Regularizer, image: Tensor, move: Tensor, slope: Tensor, bend: Tensor) -> Tensor:
    """The longest share of `move` that lowers the penalty plus a quadratic, with this `slope` and `bend` per item."""

    def penalty(at: Tensor) -> Tensor:
        return regularizer(at).reshape(*slope.shape, -1).sum(-1)

    with torch.no_grad():
        before = penalty(image)
        length, rounding = torch.full_like(slope, _LENGTHS[0]), 4 * torch.finfo(before.dtype).eps * before.abs()
        for each in _LENGTHS[1:]:
            rise = each * slope + each**2 * bend / 2 + penalty(image + each * move) - before
            length = torch.where(rise <= rounding, each, length)
    return move * per_item(length, move)


def proximal_step(regularizer: Regularizer, target: Tensor, step: Tensor, start: Tensor) -> Tensor:
    """Its `prox`; or, if it has only a `forward`, steps from `start` that have the same fixed point."""
    if not has_only_forward(regularizer):
        return regularizer.prox(target, step)
    with torch.no_grad():
        batch = _checked(regularizer, start).ndim
    image, length = start, (step * torch.ones_like(target.real)).flatten(batch)[..., 0]
    for _ in range(_PROXIMAL_STEPS):
        gradient, diagonal = _derivatives(regularizer, image)
        move = (target - image - step * gradient) / (1 + step * diagonal)
        slope, bend = (inner(each, move, batch) / length for each in (image - target, move))
        image = image + shortened(regularizer, image, move, slope, bend)
    return image


def _has(regularizer: Regularizer, name: str) -> bool:
    return getattr(type(regularizer), name, None) is not getattr(Regularizer, name) or name in vars(regularizer)


def _derivatives(regularizer: Regularizer, image: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient, and the size of the Hessian at each pixel, from its products with a random phasor and its turn.

    For a penalty on each pixel's magnitude, that size is the weight of IRLS or a little more.
    """
    if not regularizer.has_penalty:
        raise InputError(f"{type(regularizer).__name__} is a denoiser, and cannot be added to a penalty; use it alone")
    with outside_transforms():
        turns = torch.rand(
            image.shape[-2:], generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu"
        )
    probe = cis(2 * torch.pi * turns).to(image).expand_as(image)
    # At zero, a penalty such as ℓ1 has no derivatives; so they are taken a little way off, and followed back.
    size = magnitude(image.detach())
    least = _LEAST_SIZE * size.amax((-2, -1), keepdim=True)
    point = torch.where(size < least, least * probe, image)
    gradient, products = _gradient_and_products(lambda at: _checked(regularizer, at).sum(), point, (probe, 1j * probe))
    diagonal = magnitude(torch.complex(*(magnitude(torch.where(each.isfinite(), each, 0)) for each in products)))
    return gradient + diagonal * (image - point), diagonal


def _checked(regularizer: Regularizer, image: Tensor) -> Tensor:
    """The penalty of each image, or of each stack of channels. One number for a whole batch would tie its items."""
    values = regularizer(image)
    if (
        not isinstance(values, Tensor)
        or values.is_complex()
        or values.shape not in (image.shape[:-2], image.shape[:-3])
    ):
        raise InputError(
            f"{type(regularizer).__name__}.forward must give a real penalty for each image, of shape "
            f"{tuple(image.shape[:-2])}; sum over the last two axes only"
        )
    return values


def _gradient_and_products(
    total: Callable[[Tensor], Tensor], image: Tensor, probes: tuple[Tensor, ...]
) -> tuple[Tensor, list[Tensor]]:
    if within_transform():
        gradient, product = torch.func.vjp(torch.func.grad(total), image)[:2]
        return gradient, [product(each)[0] for each in probes]
    is_recorded = torch.is_grad_enabled() and (image.requires_grad or total(image).requires_grad)
    # The hooks hide this from a checkpoint, which would run its steps again for each derivative.
    with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        point = image.view_as(image) if is_recorded and image.requires_grad else image.detach().clone().requires_grad_()
        (gradient,) = torch.autograd.grad(total(point), point, create_graph=True)
        options = {"retain_graph": True, "create_graph": is_recorded, "materialize_grads": True}
        products = [torch.autograd.grad(gradient, point, each.clone(), **options)[0] for each in probes]
    return gradient if is_recorded else gradient.detach(), products
