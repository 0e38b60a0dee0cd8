"""`learned` against MERLIN and `dedr`: on real scenes, on simulated ones, and in time and memory."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchsar as ts
from torchsar.data.bands import hamming_samples
from torchsar.io.band_estimation.spectrum import estimate_bands
from torchsar.simulation.fractional import fields
from torchsar.simulation.random_radars import image_of
from torchsar.simulation.terrain import Terrain, landscape

from .harness import Row, command_memory, data_folder, gotcha, median_seconds, versus
from .merlin import SETTINGS, merlin

_VENDOR = ts.Band(0.8, window=hamming_samples(0.75))
_SEEDS = range(100, 104)


def run() -> Iterator[Row]:
    yield from _real_scenes()
    yield from _simulated_scenes()
    yield from _cost()


def real_scenes() -> dict[str, ts.ComplexImage]:
    """The formed images that are scored. None of them was trained on."""
    focused = ts.reconstruct(gotcha(), "matched", grid=ts.Grid(400, 0.25)).image
    files: dict[str, tuple[str, dict]] = {
        "MSTAR T72": ("mstar/T72_HB03787.015", {}),
        "MSTAR BMP2": ("mstar/BMP2_HB03787.000", {}),
        "MSTAR BTR70": ("mstar/BTR70_HB03787.004", {}),
        "SAMPLE 2S1": ("sample", {}),
        "Sentinel-1 coast": ("sentinel1", {"rows": (0, 600), "columns": (400, 1000)}),
        "UAVSAR, 40 MHz": ("nisar/SanAnd_138.h5", {}),
        "UAVSAR, 20 MHz": ("nisar/SanAnd_129.h5", {}),
        "ALOS PALSAR, HH": ("nisar/calib_RSLC_ALPSRP025826990_RIO_BRANCO_CR.h5", {"channel": "HH"}),
    }
    images = {name: ts.read(data_folder() / path, **options) for name, (path, options) in files.items()}
    formed = {name: image for name, image in images.items() if isinstance(image, ts.ComplexImage)}
    return {"Gotcha": ts.ComplexImage(focused, 0.25, estimate_bands(focused.numpy())), **formed}


def _power(method: str, image: ts.ComplexImage) -> Tensor:
    return ts.reconstruct(image, method).power


def _real_scenes() -> Iterator[Row]:
    gains = {}
    for name, image in real_scenes().items():
        score = partial(ts.metrics.split_look_gain, image)
        peer = max(score(partial(merlin, weights=weights, level=level)) for weights, level in SETTINGS)
        gains[name] = score(partial(_power, "learned")), peer, score(partial(_power, "dedr"))
    gains["mean"] = tuple(map(statistics.mean, zip(*gains.values(), strict=True)))
    for name, (ours, peer, dedr) in gains.items():
        peers = f"{peer:.1f}, MERLIN; {dedr:.1f}, `dedr`; 0, the best blur"
        yield Row(f"split-look gain, {name}", f"{ours:.1f}", peers, f"{ours / peer:.2f}× MERLIN's")


def _formed(truth: Tensor, seed: int, band: ts.Band = _VENDOR) -> ts.ComplexImage:
    terrain = Terrain(truth.numpy(), np.zeros(truth.shape, bool), np.zeros((0, 2)), np.zeros(0))
    return image_of(np.random.default_rng(seed), terrain, band)


def _simulated_scenes() -> Iterator[Row]:
    """`fields` is no part of what the network was trained on."""
    radars: dict[str, Callable[..., ts.ComplexImage]] = {
        "band 0.8, Hamming 0.75": _formed,
        "band 0.6, no window": partial(_formed, band=ts.Band(0.6)),
    }
    for name, radar in radars.items():
        scenes = [(truth, radar(truth, seed=seed)) for seed in _SEEDS for truth in [fields(256, seed)]]
        ours, dedr = (
            statistics.mean(ts.metrics.log_error_db(_power(method, image), truth) for truth, image in scenes)
            for method in ("learned", "dedr")
        )
        yield Row(f"RMS error on fields, {name}", f"{ours:.2f} dB", f"{dedr:.2f} dB, `dedr`", f"{ours / dedr:.2f}×")


def _cost() -> Iterator[Row]:
    random = np.random.default_rng(0)
    image = image_of(random, landscape(random, 1024), _VENDOR)
    patches = [
        ts.ComplexImage(image.samples[top : top + 256, left : left + 256], 1.0, _VENDOR)
        for top, left in product(range(0, 1024, 256), repeat=2)
    ]
    ours, dedr, peer = median_seconds(
        [
            partial(_power, "learned", image),
            partial(_power, "dedr", image),
            lambda: [merlin(patch, *SETTINGS[0]) for patch in patches],
        ],
        rounds=3,
    )
    yield versus("`learned` at 1024×1024", ours, "MERLIN, in its patches of 256 with no overlap", peer)
    yield versus("`learned` at 1024×1024", ours, "`dedr`", dedr)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "large.npy"), torch.tile(image.samples, (4, 4)).numpy())
        yield command_memory("`enhance` on 4096×4096, a whole run", "enhance", Path(folder, "large.npy"))
