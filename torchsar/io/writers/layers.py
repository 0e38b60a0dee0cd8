"""The maps of a result that go into TIFFs."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsar.data.detection import Units, in_units
from torchsar.products import Product
from torchsar.products.view import ResultView


class Layer(NamedTuple):
    """A map by its name. With `units`, it holds amplitudes that are to be written in those."""

    name: str
    whole: Tensor
    bands: Sequence[str]
    """A name for each of its maps, or none."""
    units: Units | None = None
    scale: float = 1.0
    """The factor that a reader of the file is to apply."""

    @property
    def file(self) -> str:
        return "result.tiff" if self.name == "image" else f"{self.name}.tiff"

    def written(self, part: Tensor) -> np.ndarray:
        """The values in the file for a part of the map."""
        values = part.numpy(force=True)
        return values if self.units is None else in_units(values, self.units)


def tiff_layers(result: ResultView, extras: Mapping[str, Product]) -> list[Layer]:
    """The image, in the input's own units if that was detected; its power; and these extras."""
    detection = result.header.detection
    names = result.channel_names
    if result.grid.is_volume:
        names = [f"{name} z={z:.6g}".strip() for name in names or [""] for z in result.grid.z.tolist()]
    layers = [
        Layer("image", result.image, names, detection and detection.units),
        Layer("power", result.power, names, scale=result.intensity_factor),
    ]
    for name, kind in extras.items():
        whole = result.extras[name]
        layers.append(Layer(name, whole, kind.layer_names(result, math.prod(whole.shape[:-2]))))
    return layers
