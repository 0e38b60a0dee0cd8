"""`torchsar info`."""

import argparse
from typing import Any

from torchsar.cli.words import is_override
from torchsar.cli.yaml_files import parse_yaml
from torchsar.core.errors import InputError, explain
from torchsar.data import PhaseHistory
from torchsar.data.image_file import ImageFile
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source
from torchsar.geometry.stripmap import REQUIRED_KEYS, aperture
from torchsar.io.options import ReadOptions
from torchsar.io.reading import open_source
from torchsar.measurements.echoes import grid_for_echoes
from torchsar.measurements.grids import GridRequest, grid_for_pulses


def run(arguments: argparse.Namespace) -> None:
    paths, options = [], {}
    for word in arguments.words:
        key, _, value = word.partition("=")
        if not is_override(word):
            paths.append(word)
        elif key.startswith("input."):
            options[key.removeprefix("input.")] = _value(word, value)
        else:
            raise InputError(f"info takes only input.* keys, but got {word!r}")
    if not paths:
        raise InputError("no file was given; try `torchsar info FILE`")
    ReadOptions.parse(options, "input.")
    failures = []
    for path in paths:
        try:
            facts = describe(open_source(path, **options))
        except (InputError, OSError) as error:
            failures.append(explain(error))
            continue
        print(path)
        for name, value in facts.items():
            # Text from a file's header must not reach the terminal as control codes.
            print(f"  {name:<20}" + "".join(each if each.isprintable() else "?" for each in str(value)))
    if failures:
        listed = f"{len(failures)} of the {len(paths)} inputs failed:" + "".join(f"\n  {each}" for each in failures)
        raise InputError(listed if len(failures) > 1 else failures[0])


def _value(word: str, text: str) -> Any:
    try:
        return text if word.startswith("input.annotation=") else parse_yaml(text.encode())
    except InputError:
        raise InputError(f"cannot parse {word!r}; write key=value or key=[a,b]") from None


def describe(data: Source) -> dict[str, Any]:
    """What a user wants to know of a measurement, by name."""
    facts = {
        name: ("; " if name in ("notes", "warnings") else ", ").join(value) if isinstance(value, list) else value
        for name, value in data.metadata.items()
        if value
    }
    facts |= {name: facts.get(name, "none") for name in ("place", "calibration")}
    if isinstance(data, EchoFile):
        return facts | _describe_echoes(data)
    return facts | (_describe_image(data) if isinstance(data, ImageFile) else _describe_pulses(data))


def _describe_echoes(data: EchoFile) -> dict[str, Any]:
    (*channels, pulses, samples), radar = data.shape, data.radar
    grid = grid_for_echoes(data, GridRequest())
    return {
        "raw stripmap echoes": f"{pulses} pulses × {samples} samples" + "".join(f" × {n} channels" for n in channels),
        **{key: f"{getattr(radar, key):.7g}" for key in (*REQUIRED_KEYS, "doppler_centroid", "doppler_bandwidth")},
        "aperture": f"{aperture(radar, grid.center[0]):.0f} pulses",
        "default grid": "{}×{} pixels of {:.4g}×{:.4g} m".format(*grid.shape, *grid.spacing),
    }


def _describe_pulses(data: PhaseHistory | PulseFile) -> dict[str, Any]:
    *channels, pulses, frequencies = data.shape
    geometry = data.geometry
    present = {} if isinstance(data, PulseFile) else {"samples present": f"{data.present.double().mean():.1%}"}
    grid = grid_for_pulses(geometry, GridRequest())
    return {
        "phase history": f"{pulses} pulses × {frequencies} frequencies" + "".join(f" × {n} channels" for n in channels),
        **present,
        "antennas": "one" if geometry.receivers is None else "bistatic",
        "frequencies": f"{geometry.frequencies.min() / 1e9:.4f} to {geometry.frequencies.max() / 1e9:.4f} GHz",
        "azimuth": f"{geometry.azimuth.min():.2f}° to {geometry.azimuth.max():.2f}°",
        "elevation": f"{geometry.elevation.mean():.2f}°",
        "resolution": "{:.3g} m in x, {:.3g} m in y".format(*geometry.resolution),
        "unambiguous extent": "{:.4g} m in x, {:.4g} m in y".format(*geometry.unambiguous_extent),
        "default grid": f"{grid.shape[0]}×{grid.shape[1]} pixels of {grid.spacing[0]:g} m",
    }


def _describe_image(data: ImageFile) -> dict[str, Any]:
    *channels, rows, columns = data.shape
    assert data.bands is not None
    unit = "m" if data.header.has_spacing else "pixels"
    facts = {
        f"{'detected' if data.header.detection else 'complex'} image": f"{rows} rows × {columns} columns"
        + "".join(f" × {n} channels" for n in channels),
        "pixel spacing": "{:.6g} m in x, {:.6g} m in y".format(*data.spacing) if unit == "m" else "not stated",
    }
    if (detection := data.header.detection) is not None:
        return facts | {"speckle correlation": f"{detection.along_x[0]:.2f} in x, {detection.along_y[0]:.2f} in y"}
    for axis, band, step in zip("xy", data.bands, data.spacing, strict=True):
        window = band.window if isinstance(band.window, str) else f"{band.window[0] / max(band.window):.2f} at its edge"
        drift = f", drifting {band.drift:.3g} per pixel" if band.drift else ""
        drift += ", and moving across the image" if band.bend else ""
        facts[f"band in {axis}"] = (
            f"width {band.width:.3f}, centre {(band.center + 0.5) % 1 - 0.5:.3f}{drift}, window {window}"
        )
        facts[f"resolution in {axis}"] = f"{step / band.width:.3g} {unit}"
    return facts
