"""`covariance` against MuLoG, Phi-Net and boxcars: on real scenes, on simulated ones, and in time and memory."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchsar as ts
from torchsar.linalg import matrix_maps

from . import covariance_cases as cases
from .harness import Row, command_memory, data_folder, duration, median_seconds, versus
from .mulog import decorrelated_mulog, mulog
from .prior_cases import discs

_SEEDS = range(100, 103)


def run() -> Iterator[Row]:
    yield from _scores()
    yield from _real_products()
    yield from _simulated()
    yield from _cost()


def _alos() -> ts.ComplexImage:
    image = ts.read(next((data_folder() / "nisar").glob("calib*")))
    assert isinstance(image, ts.ComplexImage)
    return image


def _covariance(image: ts.ComplexImage) -> Tensor:
    return ts.reconstruct(image, "covariance").extras["covariance"]


def _scores() -> Iterator[Row]:
    pair, quad = ts.read(data_folder() / "pair", rows=(128, 384), columns=(32, 288)), _alos()
    assert isinstance(pair, ts.ComplexImage)
    three = ts.ComplexImage(quad.samples[[quad.header.channels.index(each) for each in cases.QUAD]], 1.0, quad.bands)
    gains = {}
    for name, image in {"the Frankfurt pair, 256×256": pair, "ALOS, HH, HV and VV": three}.items():
        (ours, seconds), *peers = (_timed_gain(image, each) for each in (_covariance, mulog, decorrelated_mulog))
        gains[name] = ours, *(gain for gain, _ in peers)
        yield versus(f"`covariance` on the looks of {name}", seconds, "MuLoG's faster way", min(t for _, t in peers))
    gains["mean"] = tuple(map(statistics.mean, zip(*gains.values(), strict=True)))
    for name, (ours, plain, white) in gains.items():
        peer = f"{plain:.1f}, MuLoG; {white:.1f}, on white speckle"
        yield Row(f"split-look gain, {name}", f"{ours:.1f}", peer, f"{ours / plain:.2f}×; {ours / white:.2f}×")


def _timed_gain(image: ts.ComplexImage, estimate: Callable[[ts.ComplexImage], Tensor]) -> tuple[float, float]:
    seconds = []

    def timed(look: ts.ComplexImage) -> Tensor:
        started, covariance = time.perf_counter(), estimate(look)
        seconds.append(time.perf_counter() - started)
        return covariance

    return ts.metrics.split_look_covariance_gain(image, timed), sum(seconds)


def _real_products() -> Iterator[Row]:
    pair, peer = ts.read(data_folder() / "pair"), np.load(data_folder() / "answers/pair_phinet.npz")
    assert isinstance(pair, ts.ComplexImage)
    both, is_low = (_covariance(pair), cases.boxcar(pair, 5)), peer["coherence"] < 0.1
    ours, boxcar = (cases.residues(each[0, 1].angle()) for each in both)
    yield Row(
        "residues on the pair", str(ours), f"{cases.residues(torch.from_numpy(peer['phase']))}, Phi-Net; {boxcar}, 5×5"
    )
    low = [float((each[0, 1].abs() / matrix_maps.diagonal(each).prod(0).sqrt())[is_low].median()) for each in both]
    yield Row("median coherence where Phi-Net's is under 0.1", f"{low[0]:.3f}", f"{low[1]:.3f}, 5×5")
    image = _alos()
    hh, vv = map(image.header.channels.index, ("HH", "VV"))
    matrix, true = _covariance(image)[..., 50, 25], image.samples[vv, 50, 25] / image.samples[hh, 50, 25]
    decibels = 10 * (matrix[vv, vv].real / matrix[hh, hh].real / true.abs().square()).log10()
    yield Row("error of the ALOS reflector's VV/HH", f"{decibels:+.2f} dB, {(matrix[vv, hh] / true).angle():+.3f} rad")


def _simulated() -> Iterator[Row]:
    for kind, period in product(("ramp", "hill", "relief"), (6, 12, 24, 60)):
        errors = [cases.fringe_errors(cases.fringes(kind, period), 0.7, seed) for seed in _SEEDS]
        ours, boxcar = np.mean(errors, 0)
        what = f"phase error, {kind}, {period} pixels a cycle"
        yield Row(what, f"{ours:.3f} rad", f"{boxcar:.3f} rad, the best boxcar", f"{ours / boxcar:.2f}×")
    found = [cases.decomposition_errors(seed) for seed in _SEEDS]
    for name in found[0]:
        ours, boxcar = np.mean([each[name] for each in found], 0)
        yield Row(f"RMS error of {name}", f"{ours:.3g}", f"{boxcar:.3g}, the best boxcar", f"{ours / boxcar:.2f}×")
    for coherence, rate in product((0.0, 0.9), (1e-2, 1e-3, 1e-4)):
        images = (cases.formed(cases.stable_ground(512, seed, coherence)) for seed in _SEEDS)
        maps = (ts.reconstruct(each, "covariance", false_alarm=rate).extras["change"] for each in images)
        share = statistics.mean(float(each.mean()) for each in maps)
        yield Row(
            f"false alarms at a coherence of {coherence}", f"{share:.2g}", f"{rate:g}, asked", f"{share / rate:.2f}×"
        )


def _cost() -> Iterator[Row]:
    counts = 2, 4, 5, 10, 20
    stacks = [cases.formed(cases.dates(discs(256, 0), 0.5, 0, count)) for count in counts]
    for count, seconds in zip(counts, median_seconds([partial(_covariance, each) for each in stacks], 1), strict=True):
        yield Row(f"`covariance` of {count} channels at 256×256", duration(seconds))
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "pair.npy"), cases.formed(cases.dates(discs(2048, 0), 0.5, 0)).samples.numpy())
        yield command_memory("`covariance` on a pair of 2048×2048", "reconstruct", file, "method=covariance")
