"""Scoring methods on data without the truth, by the scores that apply to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.core.tensors import cast_like
from torchsar.data import ComplexImage, PhaseHistory, RawEchoes
from torchsar.data.header import why_no_phase
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Source
from torchsar.io.band_estimation.spectrum import estimate_bands
from torchsar.linalg import conjugate_gradient
from torchsar.linalg.batch import inner, per_item, ratio
from torchsar.linalg.circulant import point_response
from torchsar.measurements.base import Generators, Measurement, relative_error
from torchsar.measurements.images import steady_side
from torchsar.methods.base import Method
from torchsar.methods.matched import Matched
from torchsar.metrics.probes import Probes
from torchsar.metrics.split_look import split_look_gain, why_no_split
from torchsar.pipeline.forming import Picture
from torchsar.pipeline.partition import Execution
from torchsar.pipeline.plan import Plan, gives_volume, make_plan
from torchsar.pipeline.reconstruct import reconstruct, run_plan
from torchsar.pipeline.result import Reconstruction
from torchsar.pipeline.settings import PlanSettings

SPLIT_LOOK, HIDDEN = "split-look gain", "hidden error (dB)"
_COVERED = 0.9  # of the unambiguous extent
_MOST_UNEXPLAINED = 0.15  # of the echoes' energy
_FIT_ITERATIONS = 15
_SPLIT_PIXELS = 768  # on each side
_MOST_MISSING = 0.02
_ALIGNED = 6.0  # degrees from an axis


class Prediction(NamedTuple):
    """The relative error in each channel, and the picture of the data that were seen."""

    errors: Tensor
    picture: Picture


def predict_hidden(plan: Plan, measurement: Measurement, share: float, random: Generators) -> Prediction:
    """How well the plan, given the rest, predicts a random `share` of the measurement.

    The error is against the samples as they were recorded, so that plans with and without corrections compare.
    """
    method = plan.method
    if method.gives().estimate != "image":
        raise InputError(f"method {method.name!r} cannot predict hidden pulses; leave out hidden_share")
    seen, hidden = measurement.hide(share, random)
    picture = plan.form(seen)
    predicted = hidden.operator(hidden.to_model(picture.solution.image))
    if method.gives().conventional:
        # A conventional image counts a scatterer once for each pixel of its main lobe, so it gets its best gain.
        echoes, batch = seen.operator(seen.to_model(picture.solution.image)), predicted.ndim - 2
        predicted = predicted * per_item(
            ratio(inner(echoes, seen.samples, batch), inner(echoes, echoes, batch)), predicted
        )
    if picture.outsiders is not None:
        predicted = predicted + picture.outsiders.echoes_in(hidden)
    gains = _band_gains(plan, hidden)
    return Prediction(relative_error(gains * predicted, gains * hidden.samples), picture)


@torch.no_grad()
def hidden_error(plan: Plan, share: float) -> float:
    """That error in dB, over the plan's measurements."""
    random = np.random.default_rng([plan.partition.settings.seed, 1])
    errors = [predict_hidden(plan, each, share, random).errors.flatten() for each in plan.partition.measurements()]
    return float(10 * torch.cat(errors).mean().log10())


def _band_gains(plan: Plan, measurement: Measurement) -> Tensor | float:
    """What equalizing took out, at the measurement's own frequencies, which narrowing may have changed."""
    source, gains, data = plan.corrected.source, plan.corrected.band_gains, measurement.data
    if gains is None or not (isinstance(source, PhaseHistory) and isinstance(data, PhaseHistory)):
        return 1.0
    known, order = source.geometry.frequencies.reshape(-1, len(gains))[0].sort()
    values = np.interp(data.geometry.frequencies, known, gains.numpy(force=True)[order])
    return cast_like(torch.from_numpy(values), measurement.samples)


@torch.no_grad()
def why_no_hidden_error(measurement: Measurement) -> str | None:
    """Hidden pulses hold the echoes of the whole scene, so no image of a part of it can predict them."""
    data, operator = measurement.data, measurement.operator
    if isinstance(data, RawEchoes) or data.header.kz:
        return None
    if not isinstance(data, PhaseHistory):
        return _why_no_band(measurement)
    whole, matched = data.geometry.unambiguous_extent, operator.adjoint(measurement.samples)
    if all(size > _COVERED * limit for size, limit in zip(measurement.grid.extent[:2], whole, strict=True)):
        return None
    fit = conjugate_gradient(operator.normal, matched, iterations=_FIT_ITERATIONS, ndim=operator.space_axes)
    if (left := float(measurement.error(fit).mean())) < _MOST_UNEXPLAINED:
        return None
    return f"{left:.0%} of the echoes' energy is noise or comes from beyond the grid; use a larger grid"


@dataclass(frozen=True)
class Scorer:
    """The scores that apply to some data, and for each that does not, the reason."""

    matched: Reconstruction
    probes: Probes
    hidden_share: float
    splittable: ComplexImage | None
    left_out: dict[str, str]

    @classmethod
    def of(cls, source: Source, settings: PlanSettings, hidden_share: float) -> "Scorer":
        if gives_volume(source, settings):
            raise InputError(
                "compare scores images; for a volume, sweep `reconstruct` over method with hidden_share=0.2"
            )
        if settings.map:
            raise InputError("compare writes no map; use `reconstruct` or `enhance` with map=true")
        plan = make_plan(source, Matched(), settings)
        matched, measurement = run_plan(plan, Execution(), {}), plan.first_measurement()
        power, reference = _first(matched.matched_power).cpu(), measurement.reference.detach()
        probes, splittable = Probes(power), None
        response = torch.fft.fftshift(_first(point_response(measurement.operator.normal, reference))).cpu()
        no_split = "the picture is a composite of sub-apertures" if plan.partition.is_composite else None
        if not (no_split := no_split or _why_no_band(measurement)):
            no_split = why_no_split(splittable := _formed_image(measurement))
        reasons = {
            SPLIT_LOOK: no_split,
            HIDDEN: why_no_hidden_error(measurement) if hidden_share else "hidden_share is 0",
            "sidelobes": None
            if probes.stands_alone(power, response)
            else "the brightest point has neighbours, which would count as its sidelobes",
        }
        left_out = {score: reason for score, reason in reasons.items() if reason}
        return cls(matched, probes, hidden_share, None if no_split else splittable, left_out)

    def score(self, plan: Plan, power: Tensor) -> dict[str, Any]:
        """The figures of a plan, whose map of all the data is `power`."""
        row: dict[str, Any] = {}
        if self.splittable is not None:
            is_for_pulses = plan.method.needs().pulses
            row[SPLIT_LOOK] = (
                "" if is_for_pulses else round(split_look_gain(self.splittable, self._estimator(plan.method)), 1)
            )
        if HIDDEN not in self.left_out:
            row[HIDDEN] = round(hidden_error(plan, self.hidden_share), 2)
        return row | self.probes.measure(
            _first(power).nan_to_num().cpu(), self.matched.grid, "sidelobes" not in self.left_out
        )

    def _estimator(self, method: Method) -> Callable[[ComplexImage], Tensor]:
        like = self.matched.image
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
    if not isinstance(data, ComplexImage) and not data.present.all():
        return "samples are missing, so the band has holes"
    if isinstance(data, RawEchoes):
        return None
    if not isinstance(data, PhaseHistory):
        if reason := why_no_phase(data.header):
            return reason
        if measurement.missing is not None and measurement.missing.float().mean() > _MOST_MISSING:
            return "many pixels are missing; choose a window without them"
        if max(data.grid.shape) > 3 * steady_side(data.bands, data.grid.shape):
            return "the spectral centre varies too much across the image; choose a smaller window"
        return None
    if ((data.geometry.azimuth + 45) % 90 - 45).abs().max() > _ALIGNED:
        return "the radar does not look along x or y, so its band is no upright rectangle"
    return None
