"""MERLIN (Dalsasso, Denis and Tupin), the self-supervised despeckler that `deepdespeckling` 0.8 ships, as a peer."""

from functools import cache
from importlib import resources

import numpy as np
import torch
from torch import Tensor, nn

import torchsar as ts
from torchsar.linalg.complex import cis
from torchsar.measurements.images import without_drift

SETTINGS = [(weights, level) for weights in ("spotlight", "stripmap") for level in (50, 120)]
"""Its two networks, each at two median magnitudes of the input: it is not free of scale."""


def merlin(image: ts.ComplexImage, weights: str, level: float) -> Tensor:
    """Its map of one channel, as intensity. The band is first moved to baseband, as the method requires."""
    from deepdespeckling.utils.constants import M, m

    rows, columns = image.grid.shape
    cycles = image.bands[1].center * torch.arange(rows)[:, None] + image.bands[0].center * torch.arange(columns)
    pixels = (without_drift(image, image.samples) * cis(-2 * torch.pi * cycles)).to(torch.complex64)
    gain = level / pixels.abs().median()
    padded = torch.from_numpy(np.pad((gain * pixels).numpy(), ((0, -rows % 32), (0, -columns % 32)), "reflect"))
    network, intensity = _network(weights, *padded.shape), torch.zeros(padded.shape)
    for part in (padded.real, padded.imag):
        logs = ((part.square() + 1e-3).log() / 2 - m) / (M - m)
        with torch.no_grad():
            intensity += (2 * ((M - m) * network(logs[None, ..., None]).squeeze() + m)).exp() / 2
    return intensity[:rows, :columns] / gain**2


@cache
def _network(weights: str, rows: int, columns: int) -> nn.Module:
    from deepdespeckling.model import Model

    network = Model(torch.device("cpu"), rows, columns)
    with (resources.files("deepdespeckling") / "merlin" / "saved_models" / f"{weights}.pth").open("rb") as file:
        network.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    return network
