"""What a covariance of polarizations tells: the matrices of PolSARpro, and Cloude and Pottier's decomposition."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsar.linalg import matrix_maps

_DUAL = {("HH", "HV"): "pp1", ("VV", "VH"): "pp2", ("HH", "VV"): "pp3", ("HH", "VH"): "pp1", ("VV", "HV"): "pp2"}


class Polarimetry(NamedTuple):
    """The polarization of each channel, and PolSARpro's name for that set: `full`, `pp1`, `pp2` or `pp3`."""

    polarizations: tuple[str, ...]
    mode: str

    @classmethod
    def of(cls, names: Sequence[str]) -> "Polarimetry | None":
        """None unless the channels are those of one dual- or quad-polarized acquisition."""
        found = polarizations_in(names)
        if sorted(found) in (["HH", "HV", "VH", "VV"], ["HH", "HV", "VV"], ["HH", "VH", "VV"]):
            return cls(found, "full")
        mode = _DUAL.get(found) or _DUAL.get(found[::-1])  # type: ignore[arg-type]
        return None if mode is None else cls(found, mode)

    @property
    def cross(self) -> list[int]:
        """The cross-polarized channels."""
        return [index for index, each in enumerate(self.polarizations) if each[0] != each[1]]

    def matrices(self, covariance: Tensor) -> Tensor:
        """T3, in which HV and VH are averaged; or C2, with HH or else VV first."""
        own = dict(zip(self.polarizations, torch.eye(len(covariance), device=covariance.device), strict=True))
        rows = [own[each] for each in ("HH", "VV", "HV", "VH") if each in own]
        if self.mode == "full":
            rows = [each / 2**0.5 for each in (rows[0] + rows[1], rows[0] - rows[1], 2 * torch.stack(rows[2:]).mean(0))]
        return _in_basis(torch.stack(rows), covariance)

    def decomposition(self, covariance: Tensor) -> dict[str, Tensor]:
        """Entropy, anisotropy, and the mean alpha angle in degrees. HH with VV is decomposed in the Pauli basis."""
        matrices = self.matrices(covariance)
        if self.mode == "pp3":
            matrices = _in_basis(torch.tensor([[1.0, 1.0], [1.0, -1.0]], device=matrices.device), matrices)
        span = matrix_maps.diagonal(matrices).sum(0)
        values, vectors = torch.linalg.eigh(matrix_maps.per_pixel(matrices / span.where(span > 0, 1)))
        shares = values.clamp(min=1e-12)
        shares = shares / shares.sum(-1, keepdim=True)
        angles = torch.atan2(vectors[..., 1:, :].norm(dim=-2), vectors[..., 0, :].abs())
        return {
            "entropy": -(shares * shares.log()).sum(-1) / math.log(len(matrices)),
            "anisotropy": (shares[..., 1] - shares[..., 0]) / (shares[..., 1] + shares[..., 0]),
            "alpha": (shares * angles).sum(-1).rad2deg(),
        }


def polarizations_in(names: Sequence[str]) -> tuple[str, ...]:
    """For each name, the one that it states, such as HH; else an empty text."""
    words = [re.findall(r"(?<![A-Z])[HVRL][HV](?![A-Z])", name.upper()) for name in names]
    return tuple(each[0] if len(set(each)) == 1 else "" for each in words)


def _in_basis(rows: Tensor, covariance: Tensor) -> Tensor:
    rows = rows.to(covariance)
    return torch.einsum("ai,ij...,bj->ab...", rows, covariance, rows)
