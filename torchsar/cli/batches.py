"""What the files of one `enhance` share: their quicklooks' scale, and for the swaths of a product, one map."""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import torch

from torchsar.cli.imaging import ImagingSettings
from torchsar.core.errors import InputError
from torchsar.data.image_file import ImageFile
from torchsar.io.earth.footprint import Footprint
from torchsar.io.inputs import Input
from torchsar.io.reading import open_source
from torchsar.io.writers.folder import REPORT, require_writable, staged
from torchsar.io.writers.quicklook import QUICKLOOK, write_map_quicklook
from torchsar.linalg import squared_magnitude
from torchsar.mapping.grid import map_system
from torchsar.mapping.maps import MAP, merge_maps
from torchsar.plotting.scale import Scale

_PROBED_FILES, _PROBED_PIXELS = 8, 512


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


def products_in_swaths(inputs: Sequence[Input]) -> list[list[Input]]:
    """Those whose swaths lie side by side, as the vignettes of the wave mode do not."""
    swaths = [each for each in inputs if each.swath and not each.swath.startswith("WV")]
    return [list(group) for _, group in groupby(swaths, lambda each: each.files)]


def shared_lattice(swaths: Sequence[Input], settings: ImagingSettings) -> dict[str, Any]:
    """The keys with which all their maps fit together: the middle one's own."""
    if (image := _opened(swaths[len(swaths) // 2], settings.input | {"bounds": None})) is not None:
        with suppress(InputError):  # which each swath will report
            crs, spacing = map_system(Footprint.of_image(image, "map=true", None, None), settings)
            return {"map_crs": crs, "map_spacing": spacing}
    return {}


def write_mosaic(results: Sequence[Path], folder: Path, overwrite: bool) -> None:
    """Of the swaths' maps, with its quicklook. It replaces an earlier mosaic, but no result unasked."""
    require_writable(folder, overwrite)
    with staged(folder, overwrite=True) as stage:
        merge_maps([each / MAP for each in results], stage / MAP)
        write_map_quicklook(stage / MAP, stage / QUICKLOOK, recorded_range(results) or ())
    print(f"wrote {folder / MAP}, with {len(results)} swath{'s' * (len(results) > 1)}")


def _opened(source: Input, options: dict[str, Any]) -> ImageFile | None:
    """Whatever is amiss with it is told when its turn comes."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        opened = open_source(source.files, **options | ({"swath": source.swath} if source.swath else {}))
        return opened if isinstance(opened, ImageFile) else None
    return None
