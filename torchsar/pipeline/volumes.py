"""The partitions that give a volume."""

import math
from dataclasses import replace

from torchsar.core.memory import require_memory
from torchsar.data import PhaseHistory
from torchsar.data.image_file import ImageFile
from torchsar.geometry.grid import in_words
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import GridRequest, grid_for_image, warn_of_model_limits
from torchsar.measurements.stacks import StackMeasurement
from torchsar.measurements.voxels import voxels_for_pulses, voxels_for_stack
from torchsar.measurements.windows import window_of
from torchsar.pipeline.partition import Whole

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
        return replace(StackMeasurement.of_stack(window_of(stack, ground).load(), grid, like), seed=self.settings.seed)
