"""What the files of one `enhance` share: their quicklooks' scale, and for the swaths of a product, one map."""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchsar.cli.imaging import ImagingSettings
from torchsar.core.errors import InputError
from torchsar.data.image_file import ImageFile
from torchsar.io.earth.footprint import Footprint
from torchsar.io.inputs import Input
from torchsar.io.reading import open_source
from torchsar.io.writers.folder import REPORT, refuse_clash, require_writable, staged
from torchsar.io.writers.quicklook import QUICKLOOK, write_map_quicklook
from torchsar.linalg import squared_magnitude
from torchsar.mapping.grid import map_system
from torchsar.mapping.maps import MAP, merge_maps, tags_of
from torchsar.plotting.scale import Scale

_PROBED_FILES, _PROBED_PIXELS = 8, 512
_PRODUCT = "mosaic_of"


def recorded_range(folders: Sequence[Path]) -> list[float] | None:
    """That of the first of these results that has one."""
    for folder in folders:
        with suppress(OSError, ValueError, KeyError, TypeError):
            levels = json.loads((folder / REPORT).read_text(encoding="utf-8"))["quicklook"]
            return [levels["black (dB)"], levels["white (dB)"]]
    return None


def probed_range(inputs: Sequence[Input], settings: ImagingSettings) -> list[float] | None:
    """One that holds the middles of some of the images."""
    ranges = []
    for each in inputs[:: -(-len(inputs) // _PROBED_FILES)]:
        if image := _opened(each, settings.reading):
            with suppress(InputError, OSError):
                if (power := squared_magnitude(image.middle(_PROBED_PIXELS).load().samples.to(torch.complex128))).any():
                    ranges.append(Scale.showing(power).absolute)
    return [min(low for low, _ in ranges), max(high for _, high in ranges)] if ranges else None


def shared_lattice(swaths: Sequence[Input], settings: ImagingSettings) -> dict[str, Any]:
    """The keys with which all their maps fit together: the middle one's own."""
    if (image := _opened(swaths[len(swaths) // 2], settings.input | {"bounds": None})) is not None:
        with suppress(InputError):  # which each swath will report
            crs, spacing = map_system(Footprint.of_image(image, "map=true", None, None), settings)
            return {"map_crs": crs, "map_spacing": spacing}
    return {}


class Mosaic(NamedTuple):
    """The joint map of a product's swaths, and its quicklook. Its tags say which product's it is."""

    swaths: list[Input]
    folder: Path

    @classmethod
    def all_of(cls, inputs: Sequence[Input], folder: Path) -> list["Mosaic"]:
        """The vignettes of the wave mode do not lie side by side, and have none."""
        swaths = [each for each in inputs if each.swath and not each.swath.startswith("WV")]
        products = [list(group) for _, group in groupby(swaths, lambda each: each.files)]
        return [cls(each, folder if len(each) == len(inputs) else folder / _name_of(each)) for each in products]

    def require_room(self, overwrite: bool) -> None:
        require_writable(self.folder, overwrite)
        if not self._is_there():
            refuse_clash(self.folder, (MAP, QUICKLOOK), overwrite)

    def write(self, results: Sequence[Path]) -> None:
        with staged(self.folder, overwrite=True) as stage:
            merge_maps([each / MAP for each in results], stage / MAP, {_PRODUCT: _name_of(self.swaths)})
            write_map_quicklook(stage / MAP, stage / QUICKLOOK, recorded_range(results) or ())
        print(f"wrote {self.folder / MAP}, with {len(results)} swath{'s' * (len(results) > 1)}")

    def remove(self) -> None:
        for name in (MAP, QUICKLOOK) if self._is_there() else ():
            (self.folder / name).unlink(missing_ok=True)

    def _is_there(self) -> bool:
        return tags_of(self.folder / MAP).get(_PRODUCT) == _name_of(self.swaths)


def _name_of(swaths: Sequence[Input]) -> str:
    return swaths[0].name.removesuffix(f"-{swaths[0].swath}")


def _opened(source: Input, options: dict[str, Any]) -> ImageFile | None:
    """Whatever is amiss with it is told when its turn comes."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        opened = open_source(source.files, **options | ({"swath": source.swath} if source.swath else {}))
        return opened if isinstance(opened, ImageFile) else None
    return None
