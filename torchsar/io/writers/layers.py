"""The maps of a result that go into TIFFs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsar.data.detection import Units, in_units
from torchsar.products.view import ResultView


class Layer(NamedTuple):
    """A map by its name. With `units`, it holds amplitudes that are to be written in those."""

    name: str
    whole: Tensor
    units: Units | None = None

    @property
    def file(self) -> str:
        return "result.tiff" if self.name == "image" else f"{self.name}.tiff"

    def written(self, part: Tensor) -> np.ndarray:
        """The values in the file for a part of the map."""
        values = part.numpy(force=True)
        return values if self.units is None else in_units(values, self.units)


def tiff_layers(result: ResultView, extras: Iterable[str]) -> list[Layer]:
    """The image, in the input's own units if that was detected; its power; and these extras."""
    detection = result.header.detection
    image = Layer("image", result.image, detection and detection.units)
    return [image, Layer("power", result.power), *(Layer(name, result.extras[name]) for name in extras)]
