"""Files that are bags of named arrays (MATLAB, HDF5, .npz), told apart by the names."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.bands import Band, taylor_samples
from torchsar.data.detection import UNITS
from torchsar.data.header import Axes, Header, Provenance, channel_names, noted, warned, with_provenance
from torchsar.data.image_file import ImageFile, stack_images
from torchsar.data.samples import as_mask
from torchsar.data.source import Source
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.array_axes import axes_of
from torchsar.io.decoding.missing import without_undeclared_fill
from torchsar.io.decoding.named_arrays import Arrays, StoredArray, is_complex
from torchsar.io.decoding.parts import image_of_bands
from torchsar.io.decoding.pixels import SAY_THE_UNITS, amplitude_only, as_complex
from torchsar.io.echo_signs import refuse_axes_of_echoes
from torchsar.io.options import ReadOptions
from torchsar.io.readers import domes, echoes, gotcha

Candidates = dict[tuple[str, ...], str]
"""The name of an array, or those of its two parts; and the name of its channel."""

_MOST_BANDS = 256
_POLARIZATION = re.compile(r"(?<![a-z])s?([hv]{2})(?![a-z])", re.IGNORECASE)


def read(
    arrays: Arrays,
    kind: str,
    name: str,
    options: ReadOptions,
    annotate: Callable[[ImageFile, str], ImageFile] = lambda image, _: image,
) -> Source:
    """The radar data among `arrays`, from a file of this `kind` and `name`.

    `annotate` adds to an image what the file says of the array of some name.
    """
    is_stated = options.variable or options.kind or options.describes_stripmap or options.kz
    is_echoes = not is_stated and {"samples", "positions"} & set(arrays)
    if not options.variable:
        fields = arrays.within("data") or arrays
        has_geometry = options.frequencies or options.positions or options.angles or is_echoes
        if gotcha.recognises(fields) and not has_geometry:
            return gotcha.read(fields, name)
        if domes.recognises(fields) and not has_geometry:
            return domes.read(fields, options)
    if options.describes_echoes or is_echoes:
        return echoes.read(arrays, kind, options)
    images, names = [], []
    for variables, channel in _chosen(arrays, options).items():
        provenance = Provenance(kind, {"variable": " and ".join(variables)})
        images.append(annotate(image_of(arrays.as_one(variables), provenance, options, variables[0]), variables[0]))
        inner = channel_names(images[-1].header, images[-1].shape[0]) if len(images[-1].shape) == 3 else [""]
        names += [f"{channel} {each}".strip() for each in inner]
    image = stack_images(images, names) if len(images) > 1 else images[0]
    if options.describes_stripmap:
        return _with_gaps(image, arrays.get("mask"))
    if {"bandwidth", "range_pixel_spacing", "xrange_pixel_spacing", "taylor_weights"} <= set(arrays):
        return _sample_chip(image, arrays)
    refuse_axes_of_echoes(image, arrays, options)
    return image


def image_of(array: StoredArray, provenance: Provenance, options: ReadOptions, name: str = "") -> ImageFile:
    """An array with no metadata but its `name`: complex, real with an axis of parts, or detected."""
    if array.dtype.kind not in "iufb" and not is_complex(array):
        raise InputError("it holds no numbers")
    if len(array.shape) < 2 or not math.prod(array.shape):
        raise InputError(f"an array of shape {array.shape} is no image")
    axes = axes_of(array, options.channel_axis, provenance.format == "MATLAB", options.parts in UNITS)
    shape = math.prod(array.shape[axis] for axis in axes.bands), array.shape[axes.rows], array.shape[axes.columns]
    header = with_provenance(Header(has_spacing=False, provenance=provenance), applied_keys=frozenset({"channel_axis"}))
    header = warned(noted(header, *axes.notes), *axes.doubts)

    def bands(rows: slice, columns: slice) -> np.ndarray:
        window = {axes.rows: rows, axes.columns: columns}
        values = array.read(tuple(window.get(axis, slice(None)) for axis in range(len(array.shape))))
        values = values.transpose(*axes.bands, axes.rows, axes.columns)
        return values.reshape(shape[0], *values.shape[-2:])

    if is_complex(array):
        kept = 0 if shape[0] == 1 else slice(None)
        return without_undeclared_fill(
            ImageFile(shape[shape[0] == 1 :], lambda *at: as_complex(bands(*at))[kept], header)
        )
    if shape[0] > _MOST_BANDS and array.shape[axes.bands[-1]] != 2 and options.parts not in UNITS:
        raise amplitude_only()
    units = [name.rpartition("/")[2]] * (shape[0] == 1)
    return without_undeclared_fill(image_of_bands(bands, shape, options.parts, header, units=units))


def _chosen(arrays: Arrays, options: ReadOptions) -> Candidates:
    """The array that the user named, or else the only image, or the images that are its polarizations."""
    pairs: Candidates = dict(arrays.in_two_parts().items())
    if options.variable:
        name = arrays.resolved(options.variable)
        return {next((pair for pair in pairs if name in pair), (name,)): ""}
    if "complex_img" in arrays:
        return {("complex_img",): ""}
    if "image" in arrays and "format_version" in arrays:
        raise InputError("this is a result, not a measurement")
    outlines = {name: arrays.stored(name)._replace(read=np.asarray) for name in arrays}  # which frees the values
    shapes = {name: each.long_axes for name, each in outlines.items()}
    real: Candidates = {
        (name,): name for name, each in outlines.items() if each.dtype.kind in "iuf" and len(shapes[name]) > 1
    }
    whole: Candidates = {(name,): name for name, each in outlines.items() if is_complex(each) and len(shapes[name]) > 1}
    with_parts: Candidates = {
        (name,): name
        for name, shape in shapes.items()
        if outlines[name].dtype.kind in "iuf"
        and len(shape) > 2
        and 2 in shape
        and not any(name in pair for pair in pairs)
    }
    # A small complex table must not be taken for the image whose parts lie beside it.
    sizes = [
        max((math.prod(shapes[names[0]]) // per for names in each), default=0)
        for each, per in ((whole, 1), (with_parts, 2), (pairs, 1))
    ]
    found = real if options.parts in UNITS or not any(sizes) else (whole, with_parts, pairs)[sizes.index(max(sizes))]
    if not found:
        raise InputError("it holds no real image" if any(sizes) else "it holds no image")
    if not any(sizes) and len(found) > 1 and options.parts not in UNITS:
        raise InputError(
            f"it holds only real arrays ({', '.join(found.values())}); save I and Q as one complex array. "
            f"{SAY_THE_UNITS}"
        )
    if len(found) == 1:
        return found
    polarizations = [match[1].upper() for name in found.values() if (match := _POLARIZATION.search(name))]
    if len({shapes[names[0]] for names in found}) == 1:
        if len(set(polarizations)) == len(found):
            return dict(zip(found, polarizations, strict=True))
        if found is pairs:
            return found
    kind = "complex arrays" if found is whole else "real arrays" if found is real else "arrays of pairs"
    raise InputError(
        f"it holds several {kind} ({', '.join(names[0] for names in found)}); choose one with input.variable"
    )


def _with_gaps(echoes: ImageFile, mask: np.ndarray | None) -> ImageFile:
    """`mask` is true for the samples present, or for the pulses."""
    if mask is None:
        return echoes
    present = as_mask(mask.reshape(-1, 1) if mask.size == echoes.shape[-2] else mask, echoes.shape).numpy()
    return replace(echoes, pixels=lambda *at: np.where(present[..., *at], echoes.pixels(*at), np.complex64(np.nan)))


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
