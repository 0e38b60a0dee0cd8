"""From intensity to backscatter, on any window of a file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.data import Header
from torchsar.data.calibration import Backscatter, Calibration
from torchsar.geometry.georeference import Frame
from torchsar.geometry.range_doppler import lines_of
from torchsar.geometry.table import Table
from torchsar.io.earth.footprint import Footprint, incidence_at
from torchsar.io.earth.models import Sensor
from torchsar.mapping.profiles import Profiles
from torchsar.mapping.settings import MapSettings

_LEAST_AREA = 0.05  # in shadow there is none, and noise would be raised without bound
_INCIDENCE_SIDE = 9
_OVER_BETA: dict[str, Callable[..., np.ndarray]] = {
    "beta0": np.ones_like,
    "sigma0": np.sin,
    "gamma0": np.tan,
}  # of the incidence


@dataclass(frozen=True, eq=False)
class Calibrator:
    """For the channels of one image. `footprint` is None if the image has no sensor model."""

    header: Header
    settings: MapSettings
    footprint: Footprint | None

    def __post_init__(self) -> None:
        tables, source = self.header.calibration, self.header.provenance
        if not tables:
            has = (
                f"torchsar does not read the calibration of {source.format}"
                if source.calibration
                else "this input has no calibration"
            )
            raise InputError(f"calibrate={self.settings.calibrate}: {has}, and none is guessed; leave it out")
        for each in tables:
            if not each.divisors:
                raise InputError(f"calibrate={self.settings.calibrate}: {each.doubt}")
            if self._kind not in each.divisors and self._incidence is None:
                raise InputError(
                    f"calibrate={self.settings.calibrate} needs the incidence angle, which this file does not state; "
                    f"it has {', '.join(each.divisors)}"
                )

    @property
    def is_flattened(self) -> bool:
        return self.settings.calibrate == "gamma0" and self.footprint is not None and self.footprint.dem is not None

    def doubts(self) -> list[str]:
        return list(dict.fromkeys(each.doubt for each in self.header.calibration if each.doubt))

    def gains(self, frame: Frame) -> Tensor:
        """(channels, rows, columns): the backscatter of a unit intensity; NaN where the DEM has no heights."""
        gains = torch.from_numpy(np.stack([self._gains(each, frame) for each in self.header.calibration]))
        return gains / self._area_factor(frame).clamp(min=_LEAST_AREA) if self.is_flattened else gains

    def noise(self, frame: Frame) -> Tensor | None:
        """The same for the intensity of the thermal noise, if that is to be taken out."""
        tables = self.header.calibration
        if self.settings.keep_noise or all(each.noise is None for each in tables):
            return None
        return torch.from_numpy(
            np.stack([np.broadcast_to(each.noise_on_grid(frame.rows, frame.columns), frame.shape) for each in tables])
        )

    @property
    def _kind(self) -> Backscatter:
        assert self.settings.calibrate is not None
        return "beta0" if self.is_flattened else self.settings.calibrate

    def _gains(self, tables: Calibration, frame: Frame) -> np.ndarray:
        stated = self._kind if self._kind in tables.divisors else next(iter(tables.divisors))
        gains = 1 / np.square(tables.divisors[stated].on_grid(frame.rows, frame.columns))
        if stated == self._kind:
            return gains
        assert self._incidence is not None
        incidence = self._incidence.on_grid(frame.rows, frame.columns)
        return gains * _OVER_BETA[self._kind](incidence) / _OVER_BETA[stated](incidence)

    @cached_property
    def _incidence(self) -> Table | None:
        if self.footprint is None:
            return Table.constant(math.radians(self.header.incidence)) if self.header.incidence else None
        assert isinstance(self.footprint.model, Sensor)
        rows, columns = (
            np.linspace(first - 1, last + 1, _INCIDENCE_SIDE)
            for first, last in (self.footprint.rows, self.footprint.columns)
        )
        return Table(rows, columns, incidence_at(self.footprint.model, rows[:, None], columns))

    def _area_factor(self, frame: Frame) -> Tensor:
        assert self.footprint is not None
        sensor = self.footprint.model
        assert isinstance(sensor, Sensor)
        lines, samples = (lines_of(frame.rows, sensor.bursts), frame.columns)[:: 1 if sensor.range_axis else -1]
        parts = []
        for run in np.array_split(lines, -(-len(lines) // 512)):
            profiles = Profiles.of(self.footprint, (run.min(), run.max()), (samples.min(), samples.max()))
            parts.append(profiles.area_factor(run, samples))
        return torch.cat(parts) if sensor.range_axis else torch.cat(parts).T
