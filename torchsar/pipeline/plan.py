"""The plan: what is done to these data for this method. Imaging, scoring and training all run it."""

import math
import time
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import InputError
from torchsar.corrections.autofocus.focus import Focus
from torchsar.corrections.autofocus.images import focus_image
from torchsar.corrections.autofocus.pulses import focus_pulses
from torchsar.corrections.equalizing import equalized
from torchsar.corrections.frequency_subset import keep_frequencies
from torchsar.data.header import why_no_phase
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Data, Source, as_source, loaded, require_pulses
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image
from torchsar.measurements.measured import Measured
from torchsar.measurements.settings import choose_device
from torchsar.methods.base import Method
from torchsar.methods.declarations import Needs
from torchsar.pipeline.forming import Picture, form_image
from torchsar.pipeline.partition import AsMeasured, Execution, Partition, Whole
from torchsar.pipeline.precision import in_safe_precision
from torchsar.pipeline.settings import PlanSettings
from torchsar.pipeline.subapertures import InSubapertures
from torchsar.pipeline.tiles import InTiles, needs_tiles
from torchsar.products import Curve


@dataclass(frozen=True, eq=False)
class Corrected:
    """Data, and what the corrections found in them."""

    source: Any
    """A `Source`, or `Measured`."""
    band_gains: Tensor | None = None
    focus: Focus | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """Data after the corrections that apply to all of them, and their partition.

    The partition then narrows the data to each of its grids, and each solve takes out its margin.
    """

    corrected: Corrected
    partition: Partition
    seconds: float = field(repr=False)
    """What it took to make."""

    @property
    def method(self) -> Method:
        return self.partition.method

    def first_measurement(self) -> Measurement:
        """All the data if they are whole; else the first of the problems that stand for them."""
        return next(self.partition.measurements())

    def form(self, measurement: Measurement) -> Picture:
        """The picture of one of the partition's measurements, or of a part of one."""
        return form_image(self.method, measurement, self.partition.margin, None)

    def run(self, execution: Execution) -> Picture:
        """The picture of all the data."""
        picture, gains, focus = self.partition.form(execution), self.corrected.band_gains, self.corrected.focus
        if gains is not None:
            picture = picture.with_extras({"band_gains": gains}, {"band_gains": Curve(reported=True)})
        return picture.with_extras(focus.extras, dict.fromkeys(focus.extras, Curve())) if focus else picture


@in_full_precision
def make_plan(
    data: Data | Source | Measured, method: Method, settings: PlanSettings, *, tiles_unasked: bool = True
) -> Plan:
    """Check that the method suits the data, correct them, and choose their partition."""
    started, needs = time.perf_counter(), method.needs()
    settings = settings.model_copy(update={"device": choose_device(settings.device, getattr(data, "samples", None))})
    if isinstance(data, Measured):
        return _plan_as_measured(data, method, settings)
    if reason := why_unsuited(method, source := as_source(data), settings):
        raise InputError(reason)
    source, settings = in_safe_precision(source, settings)
    corrected = Corrected(source)
    for correct in (_equalize, _keep_frequencies, _autofocus):
        corrected = correct(corrected, needs, settings)
    may_tile = needs.measurement is None and (tiles_unasked or settings.tiles.size is not None)
    kind: type[Partition] = Whole
    if settings.subapertures.width is not None:
        kind = InSubapertures
    elif may_tile and needs_tiles(corrected.source, needs, settings):
        kind = InTiles
    return Plan(corrected, kind(corrected.source, method, settings), time.perf_counter() - started)


def _plan_as_measured(data: Measured, method: Method, settings: PlanSettings) -> Plan:
    if reason := why_unsuited(method, data, settings):
        raise InputError(reason)
    for key in ("frequency_fraction", "autofocus", "subapertures", "tiles"):
        if getattr(settings, key) != PlanSettings.model_fields[key].default:
            raise InputError(f"{key} needs a known geometry, so it does not apply to ts.Measured; leave it out")
    return Plan(Corrected(data), AsMeasured(data, method, settings), 0.0)


def why_unsuited(method: Method, source: Source | Measured, settings: PlanSettings) -> str | None:
    """The reason, if the method cannot run on these data with these settings."""
    needs, channels = method.needs(), math.prod(source.shape[:-2])
    if needs.pulses and isinstance(source, ImageFile):
        return f"method {method.name!r} needs phase history, but this is a formed image, which has no pulses"
    if (needs.pulses or needs.measurement) and isinstance(source, Measured):
        return f"method {method.name!r} needs a ts.PhaseHistory, and cannot take an operator of your own"
    if isinstance(source, ImageFile) and (reason := why_no_phase(source.header)):
        grid, window = grid_for_image(source.grid, settings.grid)
        if needs.phase:
            return f"method {method.name!r} as set needs complex samples, but {reason}; use `learned` at its defaults"
        if settings.autofocus is not False or grid.shape != window.shape:
            return (
                f"{reason}, so it can be neither focused nor put on a finer grid; leave out autofocus and grid.spacing"
            )
    if channels < needs.channels:
        fewest, found = (
            "two" if needs.channels == 2 else needs.channels,
            "is one" if channels == 1 else f"are {channels}",
        )
        instead = "learned" if method.gives().mean_power else "point"
        return f"method {method.name!r} needs at least {fewest} channels, but there {found}; use method={instead}"
    if settings.subapertures.width is not None and (needs.whole_aperture or needs.joint_channels or needs.measurement):
        return f"method {method.name!r} as set needs the whole aperture at once; leave out subapertures.width"
    return None


def _equalize(data: Corrected, needs: Needs, settings: PlanSettings) -> Corrected:
    if not (settings.equalize and needs.corrections):
        return data
    source, gains = equalized(data.source)
    return replace(data, source=source, band_gains=gains)


def _keep_frequencies(data: Corrected, needs: Needs, settings: PlanSettings) -> Corrected:
    if settings.frequency_fraction == 1:
        return data
    pulses = require_pulses(data.source, "frequency_fraction")
    return replace(data, source=keep_frequencies(pulses, settings.frequency_fraction, settings.seed))


def _autofocus(data: Corrected, needs: Needs, settings: PlanSettings) -> Corrected:
    source, mode, width = data.source, settings.autofocus, settings.subapertures.width
    if mode is False:
        return data
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):  # which slows each call
        if isinstance(source, ImageFile):
            source, focus = focus_image(source, settings, mode)
        else:
            source, focus = focus_pulses(source if width is None else loaded(source), settings, mode, width)
    return replace(data, source=source, focus=focus)
