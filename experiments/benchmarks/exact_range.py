"""Exact ranges against FastSAR and against plane waves, and a satellite's phase history at its real size."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsar as ts
from torchsar.cli import main
from torchsar.simulation import Scatterers, straight_aperture

from .cphd_writer import write_cphd
from .harness import GOTCHA_GRID, Row, duration, gotcha, median_seconds, run_apart, versus

_CELL = 0.5  # metres on the ground, on both axes


def run() -> Iterator[Row]:
    yield from _adjoint()
    data = gotcha()
    exact, plane = median_seconds(
        [partial(ts.reconstruct, data, grid=GOTCHA_GRID, model=each) for each in ("exact", "plane")], 3
    )
    yield Row(
        "`point` with exact ranges",
        duration(exact),
        f"{duration(plane)} with plane waves",
        f"{exact / plane:.1f}× the time",
    )
    yield from _satellite()


def _adjoint() -> Iterator[Row]:
    from fastsar import ExactFormer, ImageFormer

    data, (rows, columns) = gotcha(), GOTCHA_GRID.shape
    band, samples = data.geometry.frequencies.numpy(), data.samples.to(torch.complex64)
    track = data.geometry.positions.numpy(), band[0], np.ptp(band) / (len(band) - 1), len(band)

    def ours() -> Callable[[], Any]:
        return partial(ts.operators.ExactRange(data.geometry, GOTCHA_GRID).adjoint, samples)

    def theirs(former: Any) -> Callable[[], Any]:
        return partial(former(*track, columns, rows, *GOTCHA_GRID.spacing, window=False), samples.numpy())

    makers: list[Callable[[], Callable[[], Any]]] = [ours, partial(theirs, ExactFormer), partial(theirs, ImageFormer)]
    calls = median_seconds([make() for make in makers], rounds=7)
    firsts = median_seconds([partial(_first_call, make) for make in makers], rounds=3)
    for index, peer in ((1, "FastSAR's `ExactFormer`"), (2, "its factorized former, at −40 dB")):
        yield versus("`ExactRange.adjoint`", calls[0], peer, calls[index])
        yield versus("the same, with its set-up", firsts[0], peer, firsts[index])


def _first_call(make: Callable[[], Callable[[], Any]]) -> None:
    make()()


def _satellite() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = _collection(Path(folder, "region.cphd"), (15_000, 14_000), [(707.0, 707.0)])
        keys = ["grid.shape=512", "grid.spacing=0.3", "grid.center=[707,707]"]
        (seconds,), gigabytes = run_apart(f"from {__name__} import timed; timed({['enhance', str(path), *keys]})")
        yield Row("`enhance` on 512×512, 1 km out in 15,000×14,000 samples", f"{duration(seconds)}, {gigabytes:.2f} GB")
        path.unlink()

        corners = [(x, y) for x in (-1400.0, 1400.0) for y in (-1400.0, 1400.0)]
        path = _collection(Path(folder, "scene.cphd"), (6000, 6000), corners)
        words = ["reconstruct", str(path), "method=matched", "grid.spacing=0.35"]
        (seconds,), gigabytes = run_apart(f"from {__name__} import timed; timed({words})")
        with np.load(f"{path}.out/result.npz") as result:
            shape = result["power"].shape
            peaks = _peaks(result["image"], result["x"], result["y"], corners)
        shift, loss = np.abs(peaks).max(0)
        found = f"corners within {shift / _CELL:.2f} cells and {loss:.2f} dB"
        what = "`matched` on all {}×{} pixels of 6,000×6,000 samples".format(*shape)
        yield Row(what, f"{duration(seconds)}, {gigabytes:.2f} GB; {found}")


def timed(words: list[str]) -> None:
    """Print the seconds of a command."""
    started = time.perf_counter()
    assert main([*words, f"output={words[1]}.out"]) == 0
    print(time.perf_counter() - started)


def _collection(path: Path, shape: tuple[int, int], places: list[tuple[float, float]]) -> Path:
    """Points of unit amplitude in noise, seen from 640 km at X band."""
    wavelength, ground, height = 299_792_458 / 9.6e9, 4e5, 5e5
    distance = math.hypot(ground, height)
    half, bandwidth = wavelength * distance / (4 * _CELL), 299_792_458 / (2 * _CELL) * distance / ground
    ends: dict[str, Any] = {"start": (ground, -half, height), "end": (ground, half, height)}
    geometry = straight_aperture(
        **ends, center_frequency=9.6e9, bandwidth=bandwidth, pulses=shape[0], frequencies=shape[1]
    )
    scene = Scatterers(places, np.ones(len(places)))

    def echoes(rows: slice) -> np.ndarray:
        clean = scene.echoes(ts.Geometry(geometry.frequencies, geometry.positions[rows]), "exact").to(torch.complex64)
        return (clean + 3 * torch.randn_like(clean)).numpy()

    return write_cphd(path, geometry, echoes)


def _peaks(image: np.ndarray, x: np.ndarray, y: np.ndarray, places: list[tuple[float, float]]) -> np.ndarray:
    """For each place, the distance in metres to the interpolated peak beside it, and that peak in dB."""
    found = []
    for place in places:
        column, row = (int(np.abs(axis - at).argmin()) for axis, at in zip((x, y), place, strict=True))
        patch = image[row - 16 : row + 16, column - 16 : column + 16]
        spectrum = np.fft.fft2(patch)
        for axis in (0, 1):  # so that the padding falls outside the band
            turn = (np.abs(spectrum) ** 2).sum(1 - axis) @ np.exp(2j * np.pi * np.arange(32) / 32)
            spectrum = np.roll(spectrum, 16 - round(np.angle(turn) * 16 / np.pi), axis)
        fine = np.abs(np.fft.ifft2(spectrum, (512, 512))) * 256
        down, across = np.divmod(fine.argmax(), 512)
        peak = x[column - 16] + across / 16 * (x[1] - x[0]), y[row - 16] + down / 16 * (y[1] - y[0])
        found.append((math.dist(peak, place), 20 * math.log10(fine.max())))
    return np.array(found)
