"""Writers of the formats that torchsar only reads."""

import hashlib

import numpy as np
from scipy.io import savemat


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
