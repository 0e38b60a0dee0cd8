"""Judging methods on data without the truth, by the scores that apply to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsar.analysis.probes import Probes
from torchsar.analysis.split_look import split_look_gain, why_no_split
from torchsar.data import ComplexImage, PhaseHistory
from torchsar.errors import InputError
from torchsar.formats.image_file import ImageFile
from torchsar.formats.spectrum import estimate_bands
from torchsar.linalg import conjugate_gradient, squared_magnitude
from torchsar.linalg.batch import inner, per_item, ratio
from torchsar.linalg.circulant import point_response
from torchsar.measurements.base import Measurement
from torchsar.measurements.images import steady_side
from torchsar.methods.base import Method
from torchsar.methods.matched import WindowedMethod
from torchsar.methods.pfa import PolarFormat
from torchsar.pipeline.reconstruct import reconstruct

SPLIT_LOOK, HIDDEN = "split-look gain", "hidden error (dB)"
_COVERED = 0.9  # of the unambiguous extent
_MOST_UNEXPLAINED = 0.15  # of the echoes' energy
_FIT_ITERATIONS = 15
_SPLIT_PIXELS = 768  # on each side
_MOST_MISSING = 0.02
_ALIGNED = 6.0  # degrees from an axis


@torch.no_grad()
def hidden_error(method: Method, measurement: Measurement, share: float) -> float:
    """The error in dB with which `method`, given the rest, predicts a random `share` of the measurements."""
    if not method.images_a_grid:
        raise InputError(f"method {method.name!r} cannot predict hidden pulses; leave out hidden_share")
    seen, hidden = measurement.hide(share, np.random.default_rng([measurement.seed, 1]))
    image = hidden.to_model(method.form_image(seen, None).image)
    if isinstance(method, WindowedMethod):
        # A conventional image counts a scatterer once for each pixel of its main lobe, so it gets its best gain.
        echoes, batch = seen.operator(image), image.ndim - 2
        image = image * per_item(ratio(inner(echoes, seen.samples, batch), inner(echoes, echoes, batch)), image)
    return float(10 * hidden.error(image).mean().log10())


@torch.no_grad()
def why_no_hidden_error(measurement: Measurement) -> str | None:
    """Hidden pulses hold the echoes of the whole scene, so no image of a part of it can predict them."""
    data, operator = measurement.data, measurement.operator
    if not isinstance(data, PhaseHistory):
        return _why_no_band(measurement)
    whole = data.geometry.unambiguous_extent
    if all(size > _COVERED * limit for size, limit in zip(measurement.grid.extent, whole, strict=True)):
        return None
    fit = conjugate_gradient(operator.normal, operator.adjoint(measurement.samples), iterations=_FIT_ITERATIONS)
    if (left := float(measurement.error(fit).mean())) < _MOST_UNEXPLAINED:
        return None
    return f"{left:.0%} of the echoes' energy is noise or comes from beyond the grid; use a larger grid"


@dataclass(frozen=True)
class Jury:
    """The scores that apply to one measurement, and for each that does not, the reason."""

    measurement: Measurement
    probes: Probes
    hidden_share: float
    splittable: ComplexImage | None
    left_out: dict[str, str]

    @classmethod
    def of(cls, measurement: Measurement, hidden_share: float) -> "Jury":
        reference = measurement.reference.detach()
        matched = squared_magnitude(_first(reference)).cpu()
        probes, splittable = Probes(matched), _formed_image(measurement)
        response = torch.fft.fftshift(_first(point_response(measurement.operator.normal, reference))).cpu()
        reasons = {
            SPLIT_LOOK: _why_no_band(measurement) or why_no_split(splittable),
            HIDDEN: why_no_hidden_error(measurement) if hidden_share else "hidden_share is 0",
            "sidelobes": None
            if probes.stands_alone(matched, response)
            else "the brightest point has neighbours, which would count as its sidelobes",
        }
        left_out = {score: reason for score, reason in reasons.items() if reason}
        return cls(measurement, probes, hidden_share, None if SPLIT_LOOK in left_out else splittable, left_out)

    def judge(self, method: Method, power: Tensor) -> dict[str, Any]:
        """The figures of a method, whose map of all the data is `power`."""
        row: dict[str, Any] = {}
        if self.splittable is not None:
            is_for_pulses = isinstance(method, PolarFormat)
            row[SPLIT_LOOK] = (
                "" if is_for_pulses else round(split_look_gain(self.splittable, self._estimator(method)), 1)
            )
        if HIDDEN not in self.left_out:
            row[HIDDEN] = round(hidden_error(method, self.measurement, self.hidden_share), 2)
        return row | self.probes.measure(
            _first(power).nan_to_num().cpu(), self.measurement.grid, "sidelobes" not in self.left_out
        )

    def _estimator(self, method: Method) -> Callable[[ComplexImage], Tensor]:
        like = self.measurement.samples
        return lambda look: reconstruct(look, method, device=like.device, dtype=like.dtype).power


def winners(rows: Sequence[dict[str, Any]]) -> dict[str, str]:
    """The best method by each score that ranks them, with the one that judges the picture first."""
    ranked = {
        score: [(sign * row[score], row["method"]) for row in rows if isinstance(row.get(score), float)]
        for score, sign in ((SPLIT_LOOK, -1), (HIDDEN, 1))
    }
    return {score: min(entries)[1] for score, entries in ranked.items() if entries}


def _first(maps: Tensor) -> Tensor:
    return maps.reshape(-1, *maps.shape[-2:])[0]


def _formed_image(measurement: Measurement) -> ComplexImage:
    """The middle of the image as it was delivered, or of the matched filter's."""
    data = measurement.data
    if isinstance(data, ComplexImage):  # the measurement has taken out its drift
        along_x, along_y = (band.steady for band in data.bands)
        image = ComplexImage(data.samples, data.spacing, (along_x, along_y))
    else:
        pixels = measurement.reference.detach().cpu()
        image = ComplexImage(pixels, measurement.grid.spacing, estimate_bands(pixels.numpy()))
    return ImageFile.of(image).middle(_SPLIT_PIXELS).load()


def _why_no_band(measurement: Measurement) -> str | None:
    data = measurement.data
    if not isinstance(data, PhaseHistory):
        if measurement.missing is not None and measurement.missing.float().mean() > _MOST_MISSING:
            return "many pixels are missing; choose a window without them"
        if max(data.grid.shape) > 3 * steady_side(data.bands, data.grid.shape):
            return "the band's centre twists across the image; choose a smaller window"
        return None
    if not data.present.all():
        return "samples are missing, so the band has holes"
    if ((data.geometry.azimuth + 45) % 90 - 45).abs().max() > _ALIGNED:
        return "the radar does not look along x or y, so its band is no upright rectangle"
    return None
