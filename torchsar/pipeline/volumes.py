"""The partitions that give a volume."""

import math
import warnings
from dataclasses import replace

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.memory import require_memory
from torchsar.data import ComplexImage, PhaseHistory
from torchsar.data.header import channel_names
from torchsar.data.image_file import ImageFile
from torchsar.geometry.grid import in_words
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import GridRequest, grid_for_image, warn_of_model_limits
from torchsar.measurements.stacks import StackMeasurement
from torchsar.measurements.voxels import voxels_for_pulses, voxels_for_stack
from torchsar.measurements.windows import window_of
from torchsar.pipeline.partition import Whole

_LARGE_GAP = 0.05
_CONVOLUTION_VOLUMES = 24  # the normal operator works on eight times the voxels


class InVoxels(Whole):
    """Phase history, in one solve."""

    def _measure(self) -> Measurement:
        data, settings = self.source, self.settings
        assert isinstance(data, PhaseHistory)
        grid, channels = voxels_for_pulses(data.geometry, settings.grid), data.samples.shape[:-2].numel()
        settings.require_room(grid, channels * (self.method.needs().working_images + _CONVOLUTION_VOLUMES))
        exact = settings.wants_exact(data.header, data.geometry, grid)
        warn_of_model_limits(data.geometry, grid, exact=exact or data.header.wavefronts == "plane")
        return settings.on_grid(data, grid, exact)


class InProfiles(Whole):
    """A co-registered stack: a profile in height for each pixel, all in one solve."""

    def _measure(self) -> Measurement:
        stack, request, like = self.source, self.settings.grid, self.settings.like
        assert isinstance(stack, ImageFile)
        (columns, rows, _), (x, y, _) = request.by_axis("shape"), request.by_axis("center")
        window = GridRequest(shape=(rows or stack.shape[-2], columns or stack.shape[-1]), center=(x or 0.0, y or 0.0))
        ground = grid_for_image(stack.grid, window)[1]
        grid = voxels_for_stack(stack.header.kz, ground, request)
        size = math.prod(grid.shape) * self.method.needs().working_images * like.element_size()
        require_memory(
            size, f"a grid of {in_words(grid)}", "choose a window with input.rows and input.columns", like.device
        )
        data = window_of(stack, ground).load()
        _check_coverage(data)
        return replace(StackMeasurement.of_stack(data, grid, like), seed=self.settings.seed)


def _check_coverage(stack: ComplexImage) -> None:
    """A pixel needs all the images, so one with large gaps spoils the others."""
    if stack.mask is None:
        return
    present = stack.mask.expand(stack.samples.shape).flatten(1)
    lost = (present.any(0) & ~present).sum(1) / present.any(0).sum().clamp(min=1)
    share, name = float(lost.max()), channel_names(stack.header, len(lost))[int(lost.argmax())]
    doubt = f"{name} lacks {share:.0%} of the stack's pixels, which get no profile; input.channel leaves it out"
    if share == 1:
        raise InputError(doubt)
    if share > _LARGE_GAP:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
