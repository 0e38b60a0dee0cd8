import numpy as np
import pytest
from scipy.io import savemat

import torchsar as ts
from tests.helpers import LIGHT

GHZ, AZIMUTH = np.linspace(9.75, 10.25, 20), np.linspace(44, 47, 24)


def echoes(elevation, sign=-1):
    """(frequency, azimuth) of a point at (0.5, −1)."""
    path = np.cos(np.radians(elevation)) * (0.5 * np.cos(np.radians(AZIMUTH)) - np.sin(np.radians(AZIMUTH)))
    return np.exp(sign * 4j * np.pi * 1e9 * np.outer(GHZ, path) / LIGHT)


def dome(sign):
    rings = np.stack([echoes(elevation, sign) for elevation in (10, 31)], 1)
    azim, elev = np.meshgrid(AZIMUTH, [10, 31])
    return {"data": {"hh": rings, "vv": 2 * rings, "vhhv": 0 * rings, "azim": azim, "elev": elev, "FGHz": GHZ}}


LAYOUTS = {
    "civilian": lambda sign: {
        "data": {"hh": echoes(40, sign), "vv": 2 * echoes(40, sign), "azim": AZIMUTH, "elev": 40, "FGHz": GHZ}
    },
    "dome": dome,
    "challenge": lambda sign: {"HH": echoes(30, sign), "VV": 2 * echoes(30, sign), "AZ": AZIMUTH, "FGHz": GHZ},
}


@pytest.mark.parametrize(("sign", "options"), [(-1, {}), (1, {"sign": 1})])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_point_images_in_its_place(tmp_path, layout, sign, options):
    savemat(tmp_path / "dome.mat", LAYOUTS[layout](sign))
    data = ts.read(tmp_path / "dome.mat", channel="vv", **options)
    assert ts.reconstruct(data, "matched", grid=ts.Grid(16, 0.25)).image[4, 10].item() == pytest.approx(2, abs=1e-3)


def test_channels_and_rings(tmp_path):
    savemat(tmp_path / "dome.mat", dome(-1))
    data = ts.read(tmp_path / "dome.mat", elevation=12)
    assert data.metadata["channels"] == ["HH", "VV", "HV"]
    assert data.geometry.elevation[0].item() == pytest.approx(10)
