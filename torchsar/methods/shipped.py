"""The networks that come with torchsar."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import nn

from torchsar.core.errors import unknown
from torchsar.io.weights import read_weights
from torchsar.regularizers import PairNet, PowerNet

EDITIONS = {1: Path(__file__).with_name("learned.safetensors"), 2: Path(__file__).with_name("learned-2.safetensors")}
PAIR_WEIGHTS = Path(__file__).with_name("covariance.safetensors")


def power_net(edition: int, device: torch.device, dtype: torch.dtype) -> PowerNet:
    """Frozen, and shared by all callers."""
    if edition not in EDITIONS:
        raise unknown("edition", edition, map(str, EDITIONS))
    return _loaded(PowerNet, EDITIONS[edition], device, dtype)  # type: ignore[return-value]


def pair_net(device: torch.device, dtype: torch.dtype) -> PairNet:
    """Frozen, and shared by all callers."""
    return _loaded(PairNet, PAIR_WEIGHTS, device, dtype)  # type: ignore[return-value]


@cache
def _loaded(make: Callable[[], nn.Module], file: Path, device: torch.device, dtype: torch.dtype) -> nn.Module:
    # Made outside the caller's modes, and without drawing on its random numbers, since it is kept for all later calls.
    with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        network, tensors = make(), read_weights(file)[0]
        network.load_state_dict({name.removeprefix("network."): each for name, each in tensors.items()})
        return network.requires_grad_(False).to(device, dtype)
