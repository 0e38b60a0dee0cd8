"""Files that are bags of named arrays (MATLAB, HDF5, .npz), told apart by the names."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from torchsar.data import Band, PhaseHistory, taylor_samples
from torchsar.errors import InputError, unknown
from torchsar.formats import domes, gotcha
from torchsar.formats.image_file import AMPLITUDE_ONLY, ImageFile, Source, as_complex
from torchsar.formats.options import ReadOptions
from torchsar.geometry import SPEED_OF_LIGHT, Geometry

NO_SPACING = {"units": "pixels; set input.spacing for metres"}

_PHASE_HISTORY = ("samples", "frequencies", "positions")


class Arrays(Mapping[str, np.ndarray]):
    """Arrays by name, each loaded when it is asked for."""

    def __init__(self, loaders: Mapping[str, Callable[[], np.ndarray]]) -> None:
        self.loaders = loaders

    def __getitem__(self, name: str) -> np.ndarray:
        return self.loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)

    def named(self, name: str) -> np.ndarray:
        """The array that the user named."""
        dotted = name.strip("/").replace("/", ".")
        if dotted not in self:
            raise unknown("variable", name, self)
        return self[dotted]

    def within(self, struct: str) -> "Arrays":
        """The fields of a struct."""
        return Arrays(
            {
                name.removeprefix(f"{struct}."): load
                for name, load in self.loaders.items()
                if name.startswith(f"{struct}.")
            }
        )


def read(arrays: Arrays, kind: str, name: str, options: ReadOptions) -> Source:
    """The radar data among `arrays`, from a file of this `kind` and `name`."""
    if options.frequencies or options.positions or (not options.variable and set(_PHASE_HISTORY) & set(arrays)):
        return _phase_history(arrays, kind, options)
    if options.variable:
        return _image(arrays, options.variable, kind)
    fields = arrays.within("data") or arrays
    if gotcha.recognises(fields):
        return gotcha.read(fields, name)
    if domes.recognises(fields):
        return domes.read(fields, options)
    if "complex_img" in arrays:
        return _image(arrays, "complex_img", kind)
    if "image" in arrays and "format_version" in arrays:
        raise InputError("this is a result, not a measurement")
    candidates = [key for key, array in arrays.items() if _is_complex(array) and np.squeeze(array).ndim in (2, 3)]
    if len(candidates) == 1:
        return _image(arrays, candidates[0], kind)
    if candidates:
        raise InputError(f"it holds several complex arrays ({', '.join(candidates)}); choose one with input.variable")
    raise InputError(
        AMPLITUDE_ONLY if any(np.squeeze(array).ndim > 1 for array in arrays.values()) else "it holds no image"
    )


def _is_complex(array: np.ndarray) -> bool:
    return array.dtype.kind == "c" or len(array.dtype.names or ()) == 2


def _phase_history(arrays: Arrays, kind: str, options: ReadOptions) -> PhaseHistory:
    names = options.variable or "samples", options.frequencies or "frequencies", options.positions or "positions"
    for name in names:
        if name in _PHASE_HISTORY and name not in arrays:
            raise InputError(f"no array '{name}'; phase history needs {', '.join(_PHASE_HISTORY)}")
    samples, frequencies = arrays.named(names[0]), arrays.named(names[1])
    if isinstance(names[2], str):
        positions = arrays.named(names[2])
        positions = positions.T if positions.ndim == 2 and positions.shape[0] == 3 != positions.shape[1] else positions
    else:
        positions = np.stack([arrays.named(name).ravel() for name in names[2]], -1)
    if _is_complex(samples) or (samples.ndim > 2 and samples.shape[-1] == 2):
        samples = as_complex(samples)
    frequencies = frequencies.ravel() if frequencies.size == max(frequencies.shape, default=1) else frequencies
    # MATLAB users keep a pulse per column.
    is_turned = frequencies.ndim == 1 and samples.shape == (len(frequencies), len(positions)) != samples.shape[::-1]
    mask = arrays.get("mask")
    if is_turned and kind != "NumPy":
        samples, mask = samples.T, None if mask is None else mask.T
    return PhaseHistory(samples, Geometry(frequencies, positions), mask, {"format": f"{kind} phase history"})


def _image(arrays: Arrays, name: str, kind: str) -> ImageFile:
    pixels = as_complex(np.squeeze(arrays.named(name)))
    if kind == "MATLAB" and pixels.ndim == 3 and pixels.shape[-1] < pixels.shape[0]:
        pixels = np.moveaxis(pixels, -1, 0)
    if not {"bandwidth", "range_pixel_spacing", "xrange_pixel_spacing", "taylor_weights"} <= set(arrays):
        return ImageFile.of_array(pixels, {"format": kind, "variable": name, **NO_SPACING})
    # A chip of AFRL's SAMPLE data set. Its columns are range.
    spacing = float(arrays["range_pixel_spacing"].item()), float(arrays["xrange_pixel_spacing"].item())
    sidelobes = abs(float(arrays["taylor_weights"].item()))
    window: Any = "taylor" if sidelobes == 35 else taylor_samples(4, sidelobes)
    bands = [
        Band(min(1.0, 2 * float(arrays["bandwidth"].item()) * step / SPEED_OF_LIGHT), window=window) for step in spacing
    ]
    metadata = {"format": "SAMPLE", "axes": ["range", "cross-range"]} | (
        {"target": str(arrays["target_name"].item())} if "target_name" in arrays else {}
    )
    return ImageFile.of_array(pixels, metadata, spacing=spacing, bands=tuple(bands))
