"""Writers of the formats that torchsar only reads."""

import hashlib
import zipfile

import h5py
import numpy as np
import rasterio
from scipy.io import savemat

from tests.helpers import randn
from torchsar.io.decoding.pixels import quiet


def write_gotcha(path, data, pulses=slice(None), **changes):
    x, y, z = data.geometry.positions[pulses].numpy().T
    fields = {"fp": data.samples[pulses].numpy().T, "freq": data.geometry.frequencies.numpy(), "x": x, "y": y, "z": z}
    savemat(
        path,
        {"data": {name: value for name, value in (fields | changes).items() if value is not None}},
        appendmat=False,
    )
    return path


def write_mstar(path, image, payload=None, **changes):
    payload = payload or np.stack([np.abs(image), np.angle(image) % (2 * np.pi)]).astype(">f4").tobytes()
    fields = {
        "PhoenixHeaderLength": "00000",
        "native_header_length": 3,
        "Chip_MD5_CheckSum": hashlib.md5(payload).hexdigest(),
        "NumberOfColumns": image.shape[1],
        "NumberOfRows": image.shape[0],
        "Bandwidth": " 0.591 GHz",
        "RangePixelSpacing": 0.2,
        "CrossRangePixelSpacing": 0.21,
    }
    lines = "".join(f"{key}= {value}\n" for key, value in (fields | changes).items() if value is not None)
    header = f"\n[PhoenixHeaderVer01.04]\n{lines}[EndofPhoenixHeader]\n"
    path.write_bytes(header.replace("00000", f"{len(header):05d}", 1).encode() + b"abc" + payload)
    return path


def write_matlab_73(path, **variables):
    """HDF5 behind a MATLAB header, transposed, with complex values as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            array = np.atleast_2d(value).T
            file[name.replace("__", "/")] = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag") if np.iscomplexobj(array) else array
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def write_nisar(path, **images):
    with h5py.File(path, "w") as file:
        swath = file.create_group("science/LSAR/RSLC/swaths/frequencyA")
        swath.update(images | {"slantRangeSpacing": 2.0, "sceneCenterAlongTrackSpacing": 3.0})
    return path


def write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def write_raster(path, bands, driver="GTiff", dtype=None, descriptions=(), **options):
    bands = np.asarray(bands).reshape(-1, *np.shape(bands)[-2:])
    count, rows, columns = bands.shape
    with quiet(), rasterio.open(path, "w", driver, columns, rows, count, dtype=dtype or bands.dtype, **options) as file:
        file.write(bands)
        for band, name in enumerate(descriptions, 1):
            file.set_band_description(band, name)
    return path


def banded(shape, bands, seed=0, scene=None):
    """Speckle, or `scene`, through these bands along x and y."""
    scene = 30 * randn(*shape, seed=seed).numpy() if scene is None else scene
    response = np.outer(bands[1].response(shape[0]), bands[0].response(shape[1]))
    return np.fft.ifft2(np.fft.fft2(scene) * response).astype(np.complex64)


def zipped(path, folder):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(folder.parent))
    return path
