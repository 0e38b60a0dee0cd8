"""DEMs and the product's own heights: their files, units and geoids."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import torch

import torchsar as ts
from tests.mapping.products import write_dem
from torchsar.io.earth import coordinates
from torchsar.io.earth.footprint import Footprint
from torchsar.io.earth.terrain import read_dem
from torchsar.io.reading import open_source


def test_heights_above_a_geoid_are_converted_if_its_grid_is_there(rome_dem, tmp_path):
    posts, usual = torch.full((2, 1, 1), 100.0), pyproj.datadir.get_data_dir()
    plain = float(read_dem(rome_dem, None).heights(posts)[0])
    assert float(read_dem(rome_dem, 48.5).heights(posts)[0]) == pytest.approx(plain + 48.5)
    write_dem("us_nga_egm96_15.tif", np.full((181, 360), 47), -180.5, 90.5, 1)
    pyproj.datadir.append_data_dir(tmp_path)
    try:
        converted = read_dem(rome_dem, None)
        assert not converted.has_geoid_left_in
        assert float(converted.heights(posts)[0]) == pytest.approx(plain + 47)
    finally:
        pyproj.datadir.set_data_dir(usual)


def test_a_mosaic_of_local_files_is_a_dem_and_no_other_is():
    write_dem("tile.tif", np.full((4, 4), 7), 10, 10, 1)
    vrt = (
        '<VRTDataset rasterXSize="4" rasterYSize="4"><SRS>EPSG:4979</SRS><GeoTransform>10,1,0,10,0,-1</GeoTransform>'
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    Path("dem.vrt").write_text(vrt.format("tile.tif"))
    assert read_dem(Path("dem.vrt"), None).span((11, 7, 12, 8)) == (7, 7)
    for name in ("/vsimem/tile.tif", "GTIFF_DIR:1:tile.tif", "dem.vrt"):
        Path("dem.vrt").write_text(vrt.format(name))
        with pytest.raises(ts.InputError, match="no plain mosaic"):
            read_dem(Path("dem.vrt"), None)


def test_without_a_dem_the_swaths_share_one_terrain(two_swaths):
    heights = []
    for swath in ("IW1", "IW2"):
        terrain = Footprint.of_image(open_source(two_swaths, swath=swath), "", None, None).terrain
        places = terrain.pixels(*coordinates.lattice_in((11.0, 46.4, 11.2, 46.7)))
        heights.append(terrain.heights(torch.from_numpy(places.copy()))[0])
    assert heights[0].std() > 50
    assert heights[0] == pytest.approx(heights[1], abs=0.01)
    with pytest.raises(ts.InputError, match=r"misses the image.*input\.swath"):
        open_source(two_swaths, bounds=(10.9, 46.56, 10.92, 46.58))


@pytest.mark.parametrize(
    ("unit", "crs", "metres", "doubt"),
    [
        ("ft", "EPSG:32611", 304.8, ""),
        ("US survey foot", "EPSG:2229", 304.8, ""),
        ("Meters", "EPSG:2229", 1000, ""),
        ("", "EPSG:2229", 1000, "grid in feet"),
        ("dB", "EPSG:32611", 1000, "the unit 'db'"),
    ],
)
def test_the_unit_of_a_dem(unit, crs, metres, doubt):
    with rasterio.open(write_dem(Path("dem.tif"), np.full((4, 4), 1000), 5e5, 4e6, 30, crs), "r+") as file:
        file.units = (unit,)
    dem = read_dem(Path("dem.tif"), None)
    assert float(dem.heights(torch.ones(2, 1, 1))[0]) == pytest.approx(metres)
    assert [doubt in each for each in dem.doubts] == [True] * bool(doubt)


def test_a_dem_beside_the_inputs_with_any_name_and_a_tile_that_changes(real_data, cli):
    Path("in").mkdir()
    Path("in/scene.h5").symlink_to(real_data / "nisar/SanAnd_129.h5")
    Path("in/höhe(1).vrt").write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="4"><SRS>EPSG:4979</SRS><GeoTransform>-120,1,0,36,0,-1</GeoTransform>'
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource><SourceFilename relativeToVRT="1">tile.tif'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    words = "enhance", "in", "method=matched", "map=true", "dem=in/höhe(1).vrt", "output=out"
    write_dem("in/tile.tif", np.full((4, 4), 170), -120, 36, 1)
    cli(*words)
    assert "already done" in cli(*words)
    write_dem("in/tile.tif", np.full((4, 4), 270), -120, 36, 1, compress="deflate")
    assert "already holds" in cli(*words, fails=True)
