"""NISAR's raw echoes (L0B)."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsar.core.errors import InputError, unknown
from torchsar.data.header import Header, Provenance, noted
from torchsar.data.image_file import ImageFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.geometry import StripmapRadar
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.hdf5_access import value, window_reader
from torchsar.io.decoding.pixels import as_complex
from torchsar.io.options import ReadOptions
from torchsar.io.readers.nisar_geometry import look_side, orbit_of

_PRODUCTS = [f"science/{band}SAR/RRSD" for band in "LS"]
_EVEN_PULSES = 0.05  # of their interval
_MOST_LOST = 4  # times the pulses that there are


def recognises(file: Any) -> bool:
    return any(name in file for name in _PRODUCTS)


def read(path: Path, file: Any, options: ReadOptions) -> EchoFile:
    product = file[next(name for name in _PRODUCTS if name in file)]
    swaths = [name for name in ("frequencyA", "frequencyB") if f"swaths/{name}" in product]
    name = f"frequency{options.swath.removeprefix('frequency').upper()}" if options.swath else "".join(swaths[:1])
    if name not in swaths:
        raise unknown("swath", name, swaths)
    sender, others = _transmitter(product["swaths"][name], options)
    names = [sender.name[-1] + each for each in "HV" if f"rx{each}/{sender.name[-1]}{each}" in sender]
    if not names:
        raise InputError(f"'{sender.name}' holds no echoes such as rxH/HH")
    echoes = [sender[f"rx{each[1]}/{each}"] for each in names]
    times, tables = np.ravel(_stated(sender, "UTCtime")), [value(each.parent, "BFPQLUT") for each in echoes]
    if len(times) != echoes[0].shape[0]:
        raise InputError(f"there are {len(times)} pulse times but {echoes[0].shape[0]} pulses; they must match")
    lines, prf = _lines_by_pulse(times)
    layers = window_reader(path, echoes)
    spans = [value(sender, each) for each in sender if each.startswith("validSamples")]
    spans = [each for each in spans if np.shape(each) == (len(times), 2)]

    def pixels(pulses: slice, samples: slice) -> np.ndarray:
        wanted, places = lines[pulses], np.r_[samples]
        values = np.full((len(names), len(wanted), len(places)), np.nan, np.complex64)
        if len(stored := wanted[wanted >= 0]):
            rows = slice(int(stored[0]), int(stored[-1]) + 1)
            found = np.stack(list(map(_decoded, layers(rows, samples), tables)))
            if spans:
                is_valid = np.any([(places >= each[rows, :1]) & (places < each[rows, 1:]) for each in spans], 0)
                found[:, ~is_valid] = np.nan
            values[:, wanted >= 0] = found
        return values

    provenance = Provenance("NISAR L0B", {"swath": name}, applied_keys=frozenset({"swath"}))
    header = Header(channels=tuple(names), provenance=provenance)
    if others:
        header = noted(header, f"the pulses sent in {others} fall between these; choose them with input.channel")
    array = ImageFile((len(names), len(lines), echoes[0].shape[1]), pixels, Header())
    return EchoFile(array, _radar(product, sender, prf), header)


def _transmitter(swath: Any, options: ReadOptions) -> tuple[Any, str]:
    """The one whose echoes are wanted, and the other's polarization."""
    senders = [each for each in "HVLR" if f"tx{each}" in swath]
    if not senders:
        raise InputError(f"'{swath.name}' holds no transmitter such as txH")
    wanted = str(np.ravel([options.channel or ""])[0])[:1].upper()
    chosen = wanted if wanted in senders else senders[0]
    return swath[f"tx{chosen}"], "".join(each for each in senders if each != chosen)


def _stated(group: Any, name: str) -> Any:
    if (found := value(group, name)) is None:
        raise InputError(f"'{group.name}' has no '{name}'")
    return found


def _lines_by_pulse(times: np.ndarray) -> tuple[np.ndarray, float]:
    """The file's line for each pulse, or −1 for one that was lost; and the PRF."""
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("its pulse times do not rise")
    numbers = np.r_[0, np.cumsum(np.round(np.diff(times) / np.median(np.diff(times))))].astype(int)
    interval, start = np.polyfit(numbers, times - times[0], 1)
    is_even = np.abs(times - times[0] - start - interval * numbers).max() < _EVEN_PULSES * interval
    if not is_even or numbers[-1] > _MOST_LOST * len(times):
        raise InputError("its pulses are unevenly spaced, as with a dithered PRF; resample them to one PRF first")
    lines = np.full(numbers[-1] + 1, -1)
    lines[numbers] = np.arange(len(times))
    return lines, 1 / float(interval)


def _decoded(stored: np.ndarray, table: np.ndarray | None) -> np.ndarray:
    """Pairs of indices into the quantizer's table, or else the values themselves."""
    if table is None or not stored.dtype.names or stored.dtype[0].kind != "u":
        return as_complex(stored)
    real, imaginary = (table.take(stored[name], mode="clip") for name in stored.dtype.names)
    return (real + 1j * imaginary).astype(np.complex64)


def _radar(product: Any, sender: Any, prf: float) -> StripmapRadar:
    """The effective velocity is that over the ellipsoid, in the middle of the record."""
    keys = "centerFrequency", "chirpSlope", "chirpDuration", "slantRangeSpacing", "slantRange"
    carrier, rate, length, spacing, ranges = (_stated(sender, key) for key in keys)
    ranges = np.ravel(ranges)[[0, -1]] - SPEED_OF_LIGHT * length / 4  # the file counts from a chirp's leading edge
    orbit, times = orbit_of(product["lowRateTelemetry/orbit"], sender["UTCtime"])
    middle = float(times.mean())
    before, ground, after = (orbit.ground(middle + each, ranges, look_side(product)) for each in (-0.5, 0, 0.5))
    near, far = np.sqrt(np.square(orbit.at(middle, 1)).sum() + (orbit.at(middle) - ground.T) @ orbit.at(middle, 2))
    return StripmapRadar(
        carrier=carrier,
        chirp_rate=rate,
        pulse_length=length,
        sampling_rate=SPEED_OF_LIGHT / (2 * spacing),
        prf=prf,
        velocity=float(near),
        near_range=float(ranges[0]),
        velocity_slope=float((far - near) / max(np.ptp(ranges), spacing)),
        ground_velocity=float(np.linalg.norm(after - before, axis=0).mean()),
    )
