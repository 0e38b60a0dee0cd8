from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

import torchsar as ts
from tests.io.files import banded, write_raster
from tests.io.nga import by_sarpy
from torchsar.io.decoding.pixels import quiet

BAND, POINT = ts.Band(0.8, window="hamming"), (57, 83)
SCENE = np.zeros((96, 128), complex)
SCENE[POINT] = 1000
IMAGE = banded((96, 128), (BAND, BAND), scene=SCENE) + banded((96, 128), (BAND, BAND)) / 30
TURNED = rasterio.Affine(5, 1, 500_000, 2, -10, 5_200_000)
POINTS = [
    GroundControlPoint(r, c, 10 + c / 1e3 + r * c / 1e6, 50 - r / 2e3) for r in (0, 30, 60, 96) for c in (0, 64, 128)
]


def ground(path, row, column):
    with rasterio.open(path) as file:
        if not file.gcps[0]:
            return file.xy(row, column), file.crs
        with GCPTransformer(file.gcps[0]) as transformer:
            return transformer.xy(row, column), file.gcps[1]


@pytest.mark.parametrize(
    "keys",
    [
        [],
        ["input.rows=[31,90]", "input.columns=[40,127]"],
        [
            "input.rows=[31,90]",
            "input.spacing=[3,4]",
            "grid.shape=[60,81]",
            "grid.spacing=[1,2]",
            "grid.center=[51,-8]",
        ],
        ["tiles.size=64", "tiles.overlap=8"],
    ],
    ids=["whole", "window", "finer grid", "tiled"],
)
@pytest.mark.parametrize("where", [{"crs": "EPSG:32631", "transform": TURNED}, {"crs": "EPSG:4326", "gcps": POINTS}])
def test_the_point_lies_where_it_does_in_the_input(cli, where, keys):
    write_raster("in.tif", IMAGE, **where)
    cli("reconstruct", "in.tif", "method=matched", "export=tiff", *keys, "output=out")
    (expected, crs), (neighbour, _) = ground("in.tif", *POINT), ground("in.tif", POINT[0], POINT[1] + 1)
    for name in ("out/result.tiff", "out/power.tiff"):
        with rasterio.open(name) as file:
            peak = np.unravel_index(np.abs(file.read(1)).argmax(), file.shape)
            assert np.isnan(file.nodata)
        assert ground(name, *peak)[1] == crs
        assert np.hypot(*np.subtract(ground(name, *peak)[0], expected)) < 0.01 * np.hypot(
            *np.subtract(neighbour, expected)
        )


def test_enhance_writes_the_map_with_its_missing_pixels_and_north_up(cli):
    pixels = np.stack([IMAGE, 2 * IMAGE])
    pixels[:, :10] = np.nan
    write_raster("in.tif", pixels, crs="EPSG:32631", transform=TURNED, descriptions=["VV", "VH"])
    cli("enhance", "in.tif", "output=out")
    with rasterio.open("out/power.tiff") as file, np.load("out/result.npz") as result:
        assert np.array_equal(file.read(), result["power"], equal_nan=True)
        assert np.array_equal(file.read_masks() == 0, np.isnan(pixels))
        assert file.descriptions == ("VV", "VH")
        assert np.array_equal(tifffile.imread("out/result.tiff"), result["image"], equal_nan=True)
    with Image.open("out/picture.png") as picture:
        assert np.asarray(picture)[POINT] == 255
    np.save("plain.npy", IMAGE)
    cli("enhance", "plain.npy", "output=plain")
    assert not Path("plain/power.tiff").exists()


@pytest.mark.parametrize("name", ["sicd_50x50.nitf", "cropped_sicd_120.nitf"])
def test_a_sicds_pixels_lie_where_sarpy_projects_them(cli, real_data, name):
    cli("enhance", real_data / "sicd" / name, "input.rows=[1,5]", "output=out")
    with quiet():
        metadata = by_sarpy(real_data / "sicd" / name)[1]
        here, beside = metadata.project_image_to_ground_geo([[3, 2], [3, 3]], ordering="longlat")[:, :2]
    assert np.hypot(*(ground("out/power.tiff", 2, 2)[0] - here)) < 0.1 * np.hypot(*(beside - here))
