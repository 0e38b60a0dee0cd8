"""`learned` against MERLIN and `dedr`: on real scenes, on simulated ones, and in time and memory."""

import compileall
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchsar as ts
from torchsar.io.band_estimation.spectrum import estimate_bands
from torchsar.simulation.random_radars import image_of
from torchsar.simulation.terrain import landscape

from . import prior_cases as cases
from .harness import Row, command_memory, data_folder, duration, gotcha, median_seconds, versus
from .merlin import SETTINGS, merlin
from .release import command_seconds

_SEEDS = range(100, 104)


def run() -> Iterator[Row]:
    yield from _real_scenes()
    yield from _simulated_scenes()
    yield from _hard_cases()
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


def _simulated_scenes() -> Iterator[Row]:
    for (kind, scene), (name, band) in product(cases.SCENES.items(), cases.BANDS.items()):
        figures = []
        for seed in _SEEDS:
            truth = scene(256, seed)
            ours, dedr = (ts.reconstruct(cases.formed(truth, seed, band), each) for each in ("learned", "dedr"))
            errors = (ts.metrics.log_error_db(each.power, truth) for each in (ours, dedr))
            figures.append([*errors, *cases.intervals(truth, ours), *cases.four_looks(truth, seed, band)])
        error, peer, coverage, widening, of_blur, bias, coverage_of_four = np.mean(figures, 0)
        case = f"{kind}, band {name}"
        yield Row(f"RMS error, {case}", f"{error:.2f} dB", f"{peer:.2f} dB, `dedr`", f"{error / peer:.2f}×")
        yield Row(f"90% interval, {case}", f"holds {coverage:.1%}", ratio=f"{widening:.1f}× as wide at edges")
        four = f"bias {bias:+.2f} dB; the interval holds {coverage_of_four:.1%}"
        yield Row(f"four looks, detected, {case}", four, "the best blur", f"{of_blur:.2f}× its RMS error")


def _hard_cases() -> Iterator[Row]:
    """The worst over the seeds."""
    seeded: dict[str, Callable[..., float]] = {
        **{f"ground far from a point {db} dB up": partial(cases.ground_far_from_a_point, db) for db in (90, 100)},
        **{f"ground beside a point {db} dB up": partial(cases.ground_beside_a_point, db) for db in (50, 70, 90)},
        "dark ground at 15 dB SNR": cases.dark_ground_in_noise,
        "step at a seam": cases.seam_step,
    }
    editions = {"edition": 2}, {"edition": 1, "noise": None}
    for name, error in seeded.items():
        ours, first = (max((error(seed, **keys) for seed in _SEEDS), key=abs) for keys in editions)
        yield Row(name, f"{ours:+.2f} dB", f"{first:+.2f} dB, the first edition")
    for span in (4, 20, 45, 90):
        ours, first = (cases.lone_point(span, **keys) for keys in editions)
        yield Row(f"a lone point on {span}°", f"{ours:+.2f} dB", f"{first:+.2f} dB, the first edition")


def _cost() -> Iterator[Row]:
    random = np.random.default_rng(0)
    image = image_of(random, landscape(random, 1024), cases.VENDOR)
    patches = [
        ts.ComplexImage(image.samples[top : top + 256, left : left + 256], 1.0, cases.VENDOR)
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
        yield from _whole_commands(torch.tile(image.samples, (3, 3)).numpy(), Path(folder))


def _whole_commands(pixels: np.ndarray, folder: Path) -> Iterator[Row]:
    large, small = folder / "large.npy", folder / "small.npy"
    np.save(large, pixels[:2500, :2500])
    np.save(small, pixels[:64, :64])
    compileall.compile_dir(Path(ts.__file__).parent, quiet=1)  # as pip does, and has done for torch
    ours, released = command_seconds("enhance", large)
    yield versus("`enhance` on 2500×2500, a whole run", ours, "60ef657", released)
    yield command_memory("`enhance` on 2500×2500, a whole run", "enhance", large)
    commands = ["-m", "torchsar", "enhance", small, f"output={folder}/out", "overwrite=true"], ["-c", "import torch"]
    ours, importing = median_seconds(
        [
            partial(subprocess.run, [sys.executable, *map(str, each)], capture_output=True, check=True)
            for each in commands
        ]
    )
    peer = f"{duration(importing)}, `import torch`"
    yield Row("`enhance` on 64×64, a whole run", duration(ours), peer, f"{ours / importing:.2f}× the time")
