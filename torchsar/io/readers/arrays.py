"""Files that are bags of named arrays (MATLAB, HDF5, .npz), told apart by the names."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.bands import Band, taylor_samples
from torchsar.data.header import Axes, Header, Provenance
from torchsar.data.image_file import ImageFile
from torchsar.data.source import Source
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.echo_signs import refuse_echoes
from torchsar.io.decoding.missing import without_undeclared_fill
from torchsar.io.decoding.named_arrays import Arrays, is_complex
from torchsar.io.decoding.parts import paired
from torchsar.io.decoding.pixels import AMPLITUDE_ONLY, as_complex
from torchsar.io.options import ReadOptions
from torchsar.io.readers import domes, echoes, gotcha

_MOST_BANDS = 16


def read(arrays: Arrays, kind: str, name: str, options: ReadOptions) -> Source:
    """The radar data among `arrays`, from a file of this `kind` and `name`."""
    if options.describes_echoes or (not options.variable and {"samples", "positions"} & set(arrays)):
        return echoes.read(arrays, kind, options)
    if options.variable:
        return _image(arrays, options.variable, arrays.named(options.variable), kind, options)
    fields = arrays.within("data") or arrays
    if gotcha.recognises(fields):
        return gotcha.read(fields, name)
    if domes.recognises(fields):
        return domes.read(fields, options)
    if "complex_img" in arrays:
        return _image(arrays, "complex_img", arrays["complex_img"], kind, options)
    if "image" in arrays and "format_version" in arrays:
        raise InputError("this is a result, not a measurement")
    return _image(arrays, *_only_image(arrays), kind, options)


def image_of(
    window: Callable[[slice, slice], np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    provenance: Provenance,
    options: ReadOptions,
) -> ImageFile:
    """An array with no metadata, of which `window` reads rows and columns: complex, or real with an axis of parts."""
    header = Header(has_spacing=False, provenance=provenance)
    if is_complex(np.zeros(0, dtype)):
        return without_undeclared_fill(ImageFile(shape, lambda *part: as_complex(window(*part)), header))
    if dtype.kind not in "iufb":
        raise InputError("it holds no numbers")
    if has_parts_last(shape, dtype):
        count = int(np.prod(shape[:-3])) * 2

        def bands(rows: slice, columns: slice) -> np.ndarray:
            values = np.moveaxis(window(rows, columns), -1, -3)
            return values.reshape(count, *values.shape[-2:])

        return without_undeclared_fill(paired(bands, (count, *shape[-3:-1]), options.parts, header))
    if len(shape) == 3 and shape[0] <= _MOST_BANDS:
        return without_undeclared_fill(paired(window, shape, options.parts, header))
    raise InputError(AMPLITUDE_ONLY)


def has_parts_last(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Whether the array is real, with a last axis of two after those of the image."""
    return dtype.kind in "iuf" and len(shape) in (3, 4) and shape[-1] == 2


def _only_image(arrays: Arrays) -> tuple[str, np.ndarray]:
    shapes, complex_ones, in_parts = {}, [], []
    for name, array in arrays.items():
        shape = shapes[name] = np.squeeze(array).shape
        complex_ones += [name] * (is_complex(array) and len(shape) in (2, 3))
        in_parts += [name] * (has_parts_last(shape, array.dtype) or (len(shape) == 3 and shape[0] == 2))
    if len(candidates := complex_ones or in_parts) > 1:
        kind = "complex arrays" if complex_ones else "arrays of pairs"
        raise InputError(f"it holds several {kind} ({', '.join(candidates)}); choose one with input.variable")
    if candidates:
        return candidates[0], arrays[candidates[0]]
    if found := arrays.in_two_parts():
        return found
    if len(images := [name for name, shape in shapes.items() if len(shape) == 2]) > 1:
        raise InputError(f"it holds only real arrays ({', '.join(images)}); save I and Q as one complex array")
    raise InputError(AMPLITUDE_ONLY if any(len(shape) > 1 for shape in shapes.values()) else "it holds no image")


def _image(arrays: Arrays, name: str, array: np.ndarray, kind: str, options: ReadOptions) -> ImageFile:
    array = np.squeeze(array)
    if kind == "MATLAB" and is_complex(array) and array.ndim == 3 and array.shape[-1] < array.shape[0]:
        array = np.moveaxis(array, -1, 0)
    parts = [slice(None)] * has_parts_last(array.shape, array.dtype)
    provenance = Provenance(kind, {"variable": name})
    image = image_of(lambda *window: array[..., *window, *parts], array.shape, array.dtype, provenance, options)
    if {"bandwidth", "range_pixel_spacing", "xrange_pixel_spacing", "taylor_weights"} <= set(arrays):
        return _sample_chip(image, arrays)
    refuse_echoes(image, arrays, options)
    return image


def _sample_chip(image: ImageFile, arrays: Arrays) -> ImageFile:
    """A chip of AFRL's SAMPLE data set. Its columns are range."""
    spacing = float(arrays["range_pixel_spacing"].item()), float(arrays["xrange_pixel_spacing"].item())
    sidelobes = abs(float(arrays["taylor_weights"].item()))
    window: Any = "taylor" if sidelobes == 35 else taylor_samples(4, sidelobes)
    along_x, along_y = [
        Band(min(1.0, 2 * float(arrays["bandwidth"].item()) * step / SPEED_OF_LIGHT), window=window) for step in spacing
    ]
    facts = {"target": str(arrays["target_name"].item())} if "target_name" in arrays else {}
    header = Header(axes=Axes("range", "cross-range", azimuth=1), provenance=Provenance("SAMPLE", facts))
    return replace(image, header=header, spacing=spacing, bands=(along_x, along_y))
