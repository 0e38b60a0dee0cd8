"""Calling a user's network with whichever of the noise level and the iteration it asks for."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from torchsar.core.autocast import for_network
from torchsar.core.devices import require_same_device
from torchsar.core.errors import InputError, explain, in_a_line
from torchsar.core.parameters import current_iteration

Network = Callable[..., Tensor]
"""A function, a module, or an `nn.ModuleList` with a module for each iteration."""

_SIGMA_NAMES, _ITERATION_NAMES = ("sigma", "noise_level", "noise"), ("iteration", "stage")


def call(network: Network, images: Tensor, sigma: Tensor | None) -> Tensor:
    """Its result for a batch of images. `sigma` broadcasts against them."""
    index = current_iteration()
    network = network[index] if isinstance(network, nn.ModuleList) else network
    names = _arguments(network)
    require_same_device(network, images)
    if sigma is None and "sigma" in names:
        raise InputError(f"{type(network).__name__} takes a noise level; wrap it in ts.regularizers.Denoiser")
    if (dtype := _precision_of(network)) is not None:
        images, sigma = (
            images.to(dtype.to_complex() if images.is_complex() else dtype),
            None if sigma is None else sigma.to(dtype),
        )
    values = {"sigma": sigma, "iteration": max(index, 0)}
    try:
        with for_network():
            result = network(images, **{name: values[role] for role, name in names.items()})
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        if explain(error):
            raise
        kind = "complex" if images.is_complex() else "real"
        cause = in_a_line(error)
        raise InputError(f"the network fails on {kind} images of shape {tuple(images.shape)} ({cause})") from error
    if not isinstance(result, Tensor):
        raise InputError(f"the network must return a tensor, but gave a {type(result).__name__}")
    return result


def takes_sigma(network: Network) -> bool:
    return "sigma" in _arguments(first_of(network))


def first_of(network: Network) -> Network:
    """That of the first iteration."""
    return network[0] if isinstance(network, nn.ModuleList) else network


def has_complex_weights(network: nn.Module) -> bool:
    return any(each.is_complex() for each in network.parameters())


def _precision_of(network: Network) -> torch.dtype | None:
    """That of its weights, unless it is one of ours, which follow their input."""
    if not isinstance(network, nn.Module) or getattr(network, "_follows_its_input", False):
        return None
    dtypes = {each.dtype.to_real() for each in network.parameters() if each.ndim > 1 or nn.parameter.is_lazy(each)}
    return dtypes.pop() if dtypes in ({torch.float32}, {torch.float64}) else None


def _arguments(network: Any) -> dict[str, str]:
    """The names under which it takes `sigma` and `iteration`. A second argument with no default is the first."""
    network = getattr(network, "_orig_mod", network)  # under torch.compile
    return _roles(type(network).forward, 2) if isinstance(network, nn.Module) else _roles(network, 1)


@lru_cache(maxsize=64)
def _roles(function: Callable[..., Any], skipped: int) -> dict[str, str]:
    try:
        parameters = list(inspect.signature(function).parameters.values())[skipped:]
    except (TypeError, ValueError, AttributeError):  # a built-in or a scripted one
        return {}
    roles: dict[str, str] = {}
    for each in (each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)):
        if each.name in _ITERATION_NAMES:
            roles.setdefault("iteration", each.name)
        elif each.name in _SIGMA_NAMES or each.name == "ths" or each.default is each.empty:  # DeepInverse's thresholds
            roles.setdefault("sigma", each.name)
    return roles
