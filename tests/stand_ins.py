"""Small files under the names that the manual's commands use for the reader's own."""

import shutil
from pathlib import Path

import numpy as np
from scipy.io import savemat
from torchsar.experiments.stripmap import RADARS

import torchsar as ts
from tests.helpers import point_data, save_npz
from tests.io.files import banded, write_gotcha, write_raster, zipped
from tests.io.nga import write_sicd
from tests.mapping.products import copy_of, put, window, write_dem
from torchsar.simulation.sparse_scenes import observe_stack, passes

SMALLER = {
    "train": ["train.steps=1", "train.batch_size=2", "train.examples=1", "train.crop=24", "data.size=16"],
    "evaluate": ["examples=1"],
    "benchmark": ["examples=2", "data.size=16", "snr=10"],
}
"""Keys that make a command quick."""


def chip(seed=0):
    return np.asarray(banded((24, 24), (ts.Band(0.8),) * 2, seed), np.complex64)


def gotcha(path, real_data):
    path.mkdir()
    data = point_data([[1.0, -0.5], [-27.8, 38.8]], [1, 1], snr=10, bandwidth=2e7, azimuth=(-0.06, 0.06))
    write_gotcha(path / "data_3dsar_pass1_az001_HH.mat", data)


def folder(path, real_data):
    path.mkdir()
    for seed in range(2):
        savemat(path / f"{seed}.mat", {"iq": chip(seed)})


def wide(path, real_data):
    save_npz(path, point_data([[0, 1.5], [2, -1]], [1, 1j], snr=20, azimuth=(0, 10), pulses=48, frequencies=16))


def dome(path, real_data):
    data = point_data(azimuth=(0, 10), pulses=40, frequencies=12)
    fields = {"azim": data.geometry.azimuth.numpy(), "elev": 30, "FGHz": data.geometry.frequencies.numpy() / 1e9}
    savemat(path, {"data": {"vv": data.samples.numpy().T, **fields}})


def echoes(path, real_data):
    data = point_data([[0.05, 0.02]], snr=20, elevation=0.0, frequencies=24)
    axes = {"freq": data.geometry.frequencies.numpy(), "theta": data.geometry.azimuth.numpy()}
    savemat(path, {"echo": data.samples.numpy(), **(axes if path.stem == "echoes" else {})})


def profiles(path, real_data):
    data = point_data([[0.5, 0.2]], snr=20, elevation=0.0, frequencies=24)
    savemat(
        path, {"hrrp": np.fft.fftshift(np.fft.ifft(data.samples.numpy()), -1), "theta": data.geometry.azimuth.numpy()}
    )


def chip_file(path, real_data):
    with path.open("wb") as file:
        np.save(file, chip())


def pairs(path, real_data):
    path.mkdir()
    np.save(path / "pair.npy", np.stack([banded((48, 48), (ts.Band(0.8),) * 2, seed) for seed in (0, 1)]))


def scan(path, real_data):
    geometry = passes(8, 0.4, 1.0, 12)
    save_npz(path, ts.simulation.simulate(ts.simulation.Scatterers([[0.5, 0, 1]], [1]), geometry, snr=20))


def raw(path, real_data):
    radar = RADARS["airborne"][0]
    scene = ts.simulation.Scatterers([radar.grid(192, 192).center], [1])
    np.save(path, ts.simulation.stripmap_echoes(scene, radar, (192, 192), snr=10).samples.numpy())


def product(path, real_data):
    numbers = np.random.default_rng(0).integers(100, 400, (64, 64))
    copy_of(next((real_data / "rome").glob("*GRD*.SAFE")), lambda tiff: put(tiff, 8000, 12000, numbers)).rename(path)


WRITERS = {
    "scan.npz": scan,
    "stack.npy": lambda path, _: np.save(path, observe_stack(16, 0, 20, 0)[0].samples.numpy()),
    "raw.npy": raw,
    "raw.h5": lambda path, data: shutil.copyfile(data / "stripmap/alos_raw.h5", path),
    "PRODUCT.SAFE": product,
    "dem.tif": lambda path, _: write_dem(path, np.full((50, 50), 100), 11, 44, 0.1),
    "my_pairs/": pairs,
    **dict.fromkeys(["first.tiff", "second.tiff"], lambda path, _: write_raster(path, chip())),
    **dict.fromkeys(["HH.npy", "HV.npy", "VV.npy"], chip_file),
    "gotcha/": gotcha,
    "my_folder/": folder,
    "my_images/": folder,
    "chips/": folder,
    "my_file": chip_file,
    "wide.npz": wide,
    "dome.mat": dome,
    "echoes.mat": echoes,
    "profiles.mat": profiles,
    "aircraft.mat": echoes,
    "places.csv": lambda path, _: path.write_text("x,y\n0,1.5\n2,-1\n"),
    "slc.tiff": lambda path, _: write_raster(path, chip()),
    "sigma0.tif": lambda path, _: write_raster(path, 20 * np.log10(abs(chip()))),
    "cutout.tiff": lambda path, _: write_raster(path, chip()),
    "scene.nitf": lambda path, data: write_sicd(path, data / "xml" / "example-sicd-1.3.0.xml", "RE32F_IM32F"),
    "s1a-iw3-slc-vv.xml": lambda path, data: shutil.copy(next((data / "sentinel1-safe").glob("*.xml")), path),
    "S1A_IW_SLC.zip": lambda path, data: zipped(path, next((data / "sentinel1-safe").glob("*.SAFE"))),
}


def provide(words, real_data):
    """Write the files that a command names, and return it with the keys that make it quick."""
    for name in (word.rpartition("=")[2] for word in words):
        if name in WRITERS and not Path(name).exists():
            WRITERS[name](Path(name), real_data)
    smaller = list(SMALLER.get(words[0], []))
    if "gotcha/" in words:
        smaller += ["grid.shape=[16,16]"]
    if "S1A_IW_SLC.zip" in words:
        smaller += ["grid.shape=[32,32]"]
    if "PRODUCT.SAFE" in words:
        smaller += window(8000, 12000, 64)
    keys = {each.partition("=")[0] for each in smaller}
    return [word for word in words if word.partition("=")[0] not in keys] + smaller
