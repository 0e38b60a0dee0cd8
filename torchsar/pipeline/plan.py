"""The plan: what is done to these data for this method. Imaging, scoring and training all run it."""

import math
import time
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsar.core.autocast import in_full_precision
from torchsar.core.errors import InputError, ModelWarning
from torchsar.corrections.autofocus.focus import Focus
from torchsar.corrections.autofocus.images import focus_image
from torchsar.corrections.autofocus.pulses import focus_pulses
from torchsar.corrections.autofocus.stripmap import focus_echoes
from torchsar.corrections.equalizing import equalized
from torchsar.corrections.frequency_subset import keep_frequencies
from torchsar.corrections.passes import joined_passes
from torchsar.data import PhaseHistory
from torchsar.data.header import why_no_phase
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Data, Source, as_source, loaded, require_pulses, why_no_phase_history
from torchsar.io.band_estimation.doppler import with_doppler
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image
from torchsar.measurements.measured import Measured
from torchsar.measurements.settings import choose_device
from torchsar.methods.base import Method
from torchsar.methods.declarations import Needs
from torchsar.pipeline.calibrating import prepared_for_map
from torchsar.pipeline.echo_blocks import InBlocks, WholeStrip, needs_blocks
from torchsar.pipeline.forming import Picture, form_image
from torchsar.pipeline.partition import AsMeasured, Execution, Partition, Whole
from torchsar.pipeline.precision import in_safe_precision
from torchsar.pipeline.settings import PlanSettings
from torchsar.pipeline.subapertures import InSubapertures
from torchsar.pipeline.tiles import InTiles, needs_tiles
from torchsar.pipeline.volumes import InProfiles, InVoxels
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
    source = as_source(data)
    if settings.grid.volume and isinstance(source, PhaseHistory | PulseFile):
        source = joined_passes(loaded(source))
    if reason := why_unsuited(method, source, settings):
        raise InputError(reason)
    source, calibrator = prepared_for_map(source, settings)
    source, settings = in_safe_precision(source, settings)
    corrected = Corrected(source)
    for correct in (_estimate_doppler, _equalize, _keep_frequencies, _autofocus):
        corrected = correct(corrected, needs, settings)
    may_tile = needs.measurement is None and (tiles_unasked or settings.tiles.size is not None)
    kind = _partition_for(corrected.source, needs, settings, may_tile)
    return Plan(corrected, kind(corrected.source, method, settings, calibrator), time.perf_counter() - started)


def _partition_for(source: Source, needs: Needs, settings: PlanSettings, may_tile: bool) -> type[Partition]:
    if isinstance(source, EchoFile):
        return InBlocks if may_tile and needs_blocks(source, needs, settings) else WholeStrip
    if gives_volume(source, settings):
        return InProfiles if isinstance(source, ImageFile) else InVoxels
    if settings.subapertures.width is not None:
        return InSubapertures
    return InTiles if may_tile and needs_tiles(source, needs, settings) else Whole


def _plan_as_measured(data: Measured, method: Method, settings: PlanSettings) -> Plan:
    if reason := why_unsuited(method, data, settings):
        raise InputError(reason)
    for key in ("frequency_fraction", "autofocus", "subapertures", "tiles", "calibrate", "map", "dem"):
        if getattr(settings, key) != PlanSettings.model_fields[key].default:
            raise InputError(f"{key} needs a known geometry, so it does not apply to ts.Measured; leave it out")
    return Plan(Corrected(data), AsMeasured(data, method, settings), 0.0)


def gives_volume(source: Source | Measured, settings: PlanSettings) -> bool:
    """Whether the grid has layers."""
    if isinstance(source, Measured):
        return source.operator.space_axes == 3
    return settings.grid.volume or bool(source.header.kz)


def why_unsuited(method: Method, source: Source | Measured, settings: PlanSettings) -> str | None:
    """The reason, if the method cannot run on these data with these settings."""
    needs = method.needs()
    if needs.stack and not source.header.kz:
        return f"method {method.name!r} needs a co-registered stack; give each image's vertical wavenumber as input.kz"
    if (is_volume := gives_volume(source, settings)) and (reason := _why_no_volume(method, source, settings)):
        return reason
    if not is_volume and 2 not in needs.space_axes:
        return f"method {method.name!r} forms volumes only; set grid=volume"
    has_layer_axis = is_volume and isinstance(source, ImageFile | Measured)
    channels = math.prod(source.shape[: -2 - has_layer_axis])
    if needs.pulses and isinstance(source, ImageFile | EchoFile):
        return f"method {method.name!r} {why_no_phase_history(source)}"
    if isinstance(source, EchoFile) and settings.subapertures.width is not None:
        return f"subapertures.width {why_no_phase_history(source)}"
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


def _why_no_volume(method: Method, source: Source | Measured, settings: PlanSettings) -> str | None:
    if isinstance(source, ImageFile | EchoFile):
        if not source.header.kz or isinstance(source, EchoFile):
            return "one image or strip resolves no height; a volume needs phase history, or a stack with input.kz"
        if len(source.shape) < 3 or len(source.header.kz) != source.shape[0]:
            return (
                f"there are {len(source.header.kz)} values of kz for images of shape {source.shape}; give one for each"
            )
        if reason := why_no_phase(source.header):
            return f"tomography needs complex samples, but {reason}"
    if 3 not in method.needs().space_axes:
        return (
            f"method {method.name!r} as set forms images, and no volumes; use matched, point, region, joint, hqs, "
            "pnp_admm, primal_dual, fused_lasso with graph=tv, or for a stack capon"
        )
    width, size = settings.subapertures.width, settings.tiles.size
    for key, value in (("autofocus", settings.autofocus), ("subapertures.width", width), ("tiles.size", size)):
        if value:
            return f"{key} applies to images, and not to volumes; leave it out"
    return None


def _estimate_doppler(data: Corrected, needs: Needs, settings: PlanSettings) -> Corrected:
    """A reader has done so already."""
    source = data.source
    if not isinstance(source, EchoFile) or None not in (source.radar.doppler_centroid, source.radar.doppler_bandwidth):
        return data
    estimated = with_doppler(source)
    for doubt in estimated.header.provenance.warnings[len(source.header.provenance.warnings) :]:
        warnings.warn(doubt, ModelWarning, stacklevel=5)
    return replace(data, source=estimated)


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
        if isinstance(source, EchoFile):
            source, focus = focus_echoes(source, mode)
        elif isinstance(source, ImageFile):
            source, focus = focus_image(source, settings, mode)
        else:
            source, focus = focus_pulses(source if width is None else loaded(source), settings, mode, width)
    return replace(data, source=source, focus=focus)
