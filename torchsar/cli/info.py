"""`torchsar info`."""

import argparse
from typing import Any

from torchsar.data import ComplexImage, Data, PhaseHistory
from torchsar.errors import InputError
from torchsar.formats import read
from torchsar.methods.grids import GridRequest, grid_for_pulses


def run(arguments: argparse.Namespace) -> None:
    if not arguments.words:
        raise InputError("no file was given; try `torchsar info FILE`")
    for path in arguments.words:
        facts = describe(read(path))
        print(path)
        for name, value in facts.items():
            # Text from a file's header must not reach the terminal as control codes.
            print(f"  {name:<20}" + "".join(each if each.isprintable() else "?" for each in str(value)))


def describe(data: Data) -> dict[str, Any]:
    """What a user wants to know of a measurement, by name."""
    facts = {
        name: ", ".join(value) if isinstance(value, list) else value for name, value in data.metadata.items() if value
    }
    facts |= _describe_pulses(data) if isinstance(data, PhaseHistory) else _describe_image(data)
    return facts | {"resolution": "{:.3g} m in x, {:.3g} m in y".format(*data.resolution)}


def _describe_pulses(data: PhaseHistory) -> dict[str, Any]:
    geometry, (*channels, pulses, frequencies) = data.geometry, data.samples.shape
    grid = grid_for_pulses(geometry, GridRequest())
    return {
        "phase history": f"{pulses} pulses × {frequencies} frequencies" + "".join(f" × {n} channels" for n in channels),
        "samples present": f"{data.present.double().mean():.1%}",
        "band": f"{geometry.frequencies.min() / 1e9:.4f} to {geometry.frequencies.max() / 1e9:.4f} GHz",
        "azimuth": f"{geometry.azimuth.min():.2f}° to {geometry.azimuth.max():.2f}°",
        "elevation": f"{geometry.elevation.mean():.2f}°",
        "unambiguous extent": "{:.4g} m in x, {:.4g} m in y".format(*geometry.unambiguous_extent),
        "default grid": f"{grid.shape[0]}×{grid.shape[1]} pixels of {grid.spacing[0]:g} m",
    }


def _describe_image(data: ComplexImage) -> dict[str, Any]:
    *channels, rows, columns = data.samples.shape
    facts = {
        "complex image": f"{rows} rows × {columns} columns" + "".join(f" × {n} channels" for n in channels),
        "pixel spacing": "{:.4g} m in x, {:.4g} m in y".format(*data.spacing),
    }
    for axis, band in zip("xy", data.bands, strict=True):
        window = band.window if isinstance(band.window, str) else "tabulated"
        facts[f"band in {axis}"] = f"width {band.width:.3f}, centre {band.center:.3f}, window {window}"
    return facts
