"""What autofocus found."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchsar.corrections.autofocus.phase_errors import Estimate, entropy
from torchsar.geometry import Grid
from torchsar.linalg import squared_magnitude

Mode = bool | Literal["phase", "track", "pga"]


@dataclass(frozen=True, eq=False)
class Focus:
    """The error that was taken out of the data, and the matched filter's power without and with that, on `grid`."""

    phase_error: Tensor
    """Radians: for each pulse, or for each of a formed image's frequencies along `axis`, from the lowest."""
    before: Tensor
    after: Tensor
    grid: Grid
    entropies: tuple[float, float]
    axis: Literal["x", "y"] | None = None
    offsets: Tensor | None = None
    """(pulses, 3): the metres that were added to the antenna's positions."""
    velocity: float | None = None
    """Of raw stripmap echoes: the one that they were focused with."""

    @classmethod
    def of(cls, estimate: Estimate, grid: Grid, phase_error: Tensor, **others: Any) -> "Focus":
        images = estimate.before, estimate.after
        before, after = (squared_magnitude(each / images[1].abs().max().clamp(min=1e-30)).cpu() for each in images)
        before, after = (each.reshape(-1, *each.shape[-2:]).sum(0) for each in (before, after))
        return cls(phase_error, before, after, grid, (float(entropy(images[0])), float(entropy(images[1]))), **others)

    @property
    def is_applied(self) -> bool:
        return bool(self.phase_error.any()) or self.offsets is not None

    @property
    def gain(self) -> float:
        """The fall in entropy in dB: by this much, the power has gathered in fewer pixels."""
        return 10 / math.log(10) * (self.entropies[0] - self.entropies[1])

    @property
    def extras(self) -> dict[str, Tensor]:
        """For `result.npz`."""
        return {"phase_error": self.phase_error} | ({} if self.offsets is None else {"antenna_offsets": self.offsets})

    def summary(self) -> str:
        if not self.is_applied:
            return "autofocus found nothing to focus on, or nothing to mend, and changed nothing"
        if self.velocity is not None:
            return f"autofocus found a velocity of {self.velocity:.6g} m/s, for {self.gain:.2g} dB of sharpness"
        track = "" if self.offsets is None else f"{_rms(self.offsets.norm(dim=1)):.2g} m of track and "
        return f"autofocus took out {track}{_rms(self.phase_error):.2g} rad RMS, for {self.gain:.2g} dB of sharpness"

    def report(self) -> dict[str, Any]:
        found = {"applied": self.is_applied, "message": self.summary(), "phase error (rad RMS)": _rms(self.phase_error)}
        found |= {} if self.offsets is None else {"track error (m RMS)": _rms(self.offsets.norm(dim=1))}
        found |= {} if self.velocity is None else {"velocity (m/s)": self.velocity}
        found |= {} if self.axis is None else {"axis": self.axis}
        return found | {"entropy": list(self.entropies), "sharpness gain (dB)": self.gain}


def _rms(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values.detach()) / math.sqrt(len(values)))
