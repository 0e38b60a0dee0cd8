"""The contract of a partition, and the one that leaves the data whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from torchsar.core.processes import ProcessGroup
from torchsar.corrections.narrowing import noise_gain
from torchsar.corrections.region_of_interest import for_region
from torchsar.data.image_file import ImageFile
from torchsar.mapping.calibration import Calibrator
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import grid_for_image, grid_for_pulses
from torchsar.measurements.images import ImageMeasurement
from torchsar.measurements.measured import Measured, OperatorMeasurement
from torchsar.measurements.windows import window_of
from torchsar.methods.base import Method
from torchsar.pipeline.calibrating import calibrated
from torchsar.pipeline.forming import Picture, form_image
from torchsar.pipeline.settings import PlanSettings
from torchsar.solvers.driver import Progress


@dataclass(frozen=True)
class Execution:
    """How a plan is run, none of which changes the picture. Tiles wait in `scratch`, and a `group` shares them."""

    progress: Progress | None = None
    scratch: Path | None = None
    group: ProcessGroup = field(default_factory=ProcessGroup)
    owns_scratch: bool = False
    """Whether another run's tiles there may be removed."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Corrected data as one or more measurements, and their pictures as one."""

    source: Any
    """A `Source`, or `Measured`."""
    method: Method
    settings: PlanSettings
    calibrator: Calibrator | None = None

    is_tiled: ClassVar[bool] = False
    is_composite: ClassVar[bool] = False

    @property
    def margin(self) -> bool:
        """Whether scatterers beyond each measurement's grid are taken out."""
        return self.settings.margin

    def measurements(self) -> Iterator[Measurement]:
        """The problems that stand for the whole, to score the method on."""
        raise NotImplementedError

    def form(self, execution: Execution) -> Picture:
        """The picture of all the data."""
        raise NotImplementedError

    def calibrated(self, picture: Picture) -> Picture:
        """That of all the data or of a tile, as backscatter if that was asked for."""
        return picture if self.calibrator is None else calibrated(picture, self.calibrator, self.source)

    def doubts(self) -> list[str]:
        """What a result must warn of, but takes too long to find out at each step of a training."""
        return []


class Whole(Partition):
    """All the data in one solve."""

    def measurements(self) -> Iterator[Measurement]:
        yield self._measure()

    def form(self, execution: Execution) -> Picture:
        return self.calibrated(form_image(self.method, self._measure(), self.margin, execution.progress))

    def _measure(self) -> Measurement:
        source, settings, needs = self.source, self.settings, self.method.needs()
        if needs.measurement is not None:
            return needs.measurement(source, settings)
        images = needs.working_images * math.prod(source.shape[:-2])
        if isinstance(source, ImageFile):
            grid, window = grid_for_image(source.grid, settings.grid)
            settings.require_room(grid, images)
            return replace(
                ImageMeasurement.of(window_of(source, window).load(), grid, settings.like), seed=settings.seed
            )
        grid = grid_for_pulses(source.geometry, settings.grid)
        settings.require_room(grid, images)
        data, exact = for_region(source, grid, source.geometry, settings, settings.region_of_interest, filtering=True)
        return replace(settings.on_grid(data, grid, exact), noise_gain=noise_gain(source.geometry, data.geometry))


class AsMeasured(Whole):
    """Samples under an operator of the user's, which nothing here knows how to correct or to cut."""

    def _measure(self) -> Measurement:
        assert isinstance(self.source, Measured)
        measurement = OperatorMeasurement.of(self.source, self.settings.grid, self.settings.like)
        return replace(measurement, seed=self.settings.seed)
