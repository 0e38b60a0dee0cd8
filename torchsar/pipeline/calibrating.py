"""Calibration as a step from picture to picture, and the checks that come before a solve."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.tensors import cast_like
from torchsar.data.header import noted
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Source
from torchsar.geometry.georeference import Frame, GroundPlane
from torchsar.io.earth.footprint import Footprint, cut_to
from torchsar.io.earth.models import Sensor
from torchsar.mapping.calibration import Calibrator
from torchsar.mapping.grid import MapGrid
from torchsar.methods.base import Method
from torchsar.pipeline.forming import INTENSITY_FACTOR, MISSING, Picture
from torchsar.pipeline.settings import PlanSettings
from torchsar.products import Map
from torchsar.products.view import ResultView

_LEAST_SIGNAL = 0.01  # of the noise, where that is as strong as the pixel
_BRIGHTEST_GROUND = 8.0  # dB
_HUGE = 4096**2  # pixels
_UNUSED = "dem has no effect without map=true, calibrate=gamma0 or input.bounds"


def prepared_for_map(source: Source, settings: PlanSettings) -> tuple[Source, Calibrator | None]:
    """The source with notes on its terrain, and its calibrator. Whatever would fail after the solve fails here."""
    if not (settings.calibrate or settings.map or settings.dem):
        return source, None
    if settings.grid.volume or source.header.kz:
        raise InputError("calibrate, map and dem apply to images, and not to volumes; leave them out")
    if not isinstance(source, ImageFile):
        if settings.calibrate or settings.dem or not isinstance(source.header.georeference, GroundPlane):
            raise InputError("calibrate and dem need a vendor's image, and map that or a CPHD file; leave them out")
        return source, None
    header, footprint = source.header, None
    if settings.map or settings.dem:
        footprint = Footprint.of_image(source, "map=true" if settings.map else "dem", settings.dem, settings.geoid)
    elif header.sensor or header.provenance.sicd:
        with suppress(InputError):  # it would give the incidence, which most tables do not need
            footprint = Footprint.of_image(source, "calibrate", None, None)
    is_sensor = footprint is not None and isinstance(footprint.model, Sensor)
    if settings.dem and not is_sensor:
        raise InputError(
            "dem needs the radar's orbit, and this file has a map grid or control points only; leave it out"
        )
    doubts = [] if settings.map or not settings.dem or settings.calibrate == "gamma0" or header.bounds else [_UNUSED]
    if footprint is not None:
        doubts += footprint.doubts()
        source, footprint = _within_dem(source, footprint, settings)
        if settings.map:
            MapGrid.of(footprint, settings)
        if (settings.map or settings.dem) and footprint.note:
            source = replace(source, header=noted(source.header, footprint.note))
    calibrator = Calibrator(source.header, settings, footprint if is_sensor else None) if settings.calibrate else None
    for doubt in doubts + (calibrator.doubts() if calibrator else []):
        warnings.warn(doubt, ModelWarning, stacklevel=5)
    return source, calibrator


def _within_dem(image: ImageFile, footprint: Footprint, settings: PlanSettings) -> tuple[ImageFile, Footprint]:
    """A map ends where its DEM does, so a huge image is not solved far beyond that."""
    dem, pixels = footprint.dem, math.prod(image.shape[-2:])
    if dem is None or not settings.map or pixels <= _HUGE or settings.grid.shape or settings.grid.center:
        return image, footprint
    window = footprint.window(dem.bounds)
    if window is None or 2 * math.prod(each.stop - each.start for each in window) > pixels:
        return image, footprint
    part, (rows, columns) = cut_to(image, footprint, dem.bounds), window
    note = (
        f"only rows {rows.start} to {rows.stop} and columns {columns.start} to {columns.stop} lie on {dem.name}, "
        "and only they are read"
    )
    part = replace(part, header=noted(replace(part.header, bounds=image.header.bounds), note))
    return part, replace(footprint, rows=(rows.start, rows.stop - 1), columns=(columns.start, columns.stop - 1))


def calibrated(picture: Picture, calibrator: Calibrator, source: ImageFile) -> Picture:
    """With its power as backscatter, and its image and its other products scaled to match."""
    frame, solution, power = (
        Frame.of(picture.grid, source.grid, source.header.first_pixel),
        picture.solution,
        picture.power,
    )
    extras, products = dict(solution.extras), dict(picture.products)
    factor = extras.get(INTENSITY_FACTOR, power.new_ones(())).mean()
    gains, noise = calibrator.gains(frame), calibrator.noise(frame)
    if noise is not None and bool(extras.get("noise", power.new_zeros(())).any()):
        raise InputError("this method has taken out a noise of its own; set keep_noise=true, or it would go twice")

    def backscatter(intensity: Tensor) -> tuple[Tensor, Tensor]:
        """And the share of the intensity that is signal."""
        if intensity.ndim == 2 and len(gains) > 1:
            raise InputError(
                "calibrate needs a map for each channel; leave out method.looks, or choose an input.channel"
            )
        own = 0.0 if noise is None else cast_like(noise, intensity).reshape(intensity.shape)
        signal = torch.minimum((intensity - own).clamp(min=_LEAST_SIGNAL * own), intensity)
        return signal * cast_like(gains, intensity).reshape(intensity.shape), signal / intensity.clamp(min=1e-37)

    power, share = backscatter(power * factor)
    roots = cast_like(gains, power).reshape(power.shape).sqrt()
    extras = {name: products[name].calibrated(each, roots, factor, share) for name, each in extras.items()}
    extras |= {
        name: each for name, each in (("power", power), (INTENSITY_FACTOR, torch.ones_like(factor))) if name in extras
    }
    if (is_void := roots.isnan()).any():
        extras[MISSING], products[MISSING] = is_void | extras.get(MISSING, False), Map()
    solution = replace(solution, image=solution.image * roots, extras=extras)
    return replace(
        picture,
        solution=solution,
        products=products,
        power=power,
        matched=backscatter(picture.matched_power)[0].nan_to_num(),
    )


def doubts_of_level(view: ResultView) -> list[str]:
    """Some files have tables for the geometry alone, and leave the radar's constant out."""
    middle = view.rows_of("matched", slice(view.grid.shape[0] // 2, view.grid.shape[0] // 2 + 64)).detach()
    level = 10 * float(middle[middle > 0].median().log10())
    doubt = f"the typical backscatter is {level:+.0f} dB, which no ground has; the file's calibration is not absolute"
    return [doubt] * (level > _BRIGHTEST_GROUND)


def doubts_of_method(method: Method) -> list[str]:
    """Only a conventional image and a mean power keep the level of the ground."""
    doubt = (
        f"method={method.name} shrinks the ground and gathers points, so its power is in calibrated units but is no "
        "backscatter; to measure one, use matched, learned or dedr"
    )
    return [] if method.gives().conventional or method.gives().mean_power else [doubt]
