"""Where Sentinel-1's windows lie, against the annotation's own grid, through GDAL's default transformer."""

import shutil
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

import torchsar as ts
from torchsar.io.decoding.pixels import quiet
from torchsar.io.reading import open_source
from torchsar.io.writers.geotiff import georeference_of


class Truth:
    """The geolocation grid, interpolated in time and in range."""

    def __init__(self, path):
        def seconds(element):
            return (np.datetime64(element.findtext("azimuthTime")) - np.datetime64("2021")) / np.timedelta64(1, "s")

        root = ElementTree.parse(path).getroot()
        self.starts, self.step = (
            [seconds(each) for each in root.iter("burst")],
            float(root.findtext(".//azimuthTimeInterval")),
        )
        fields = ("pixel", "longitude", "latitude")
        points = [
            [seconds(each), *(float(each.findtext(name)) for name in fields)]
            for each in root.iter("geolocationGridPoint")
        ]
        self.grid = np.reshape(points, (-1, 21, 4))

    def metres_off(self, found, burst, row, column):
        lines = np.array([[np.interp(column, line[:, 1], values) for values in line.T] for line in self.grid])
        longitude, latitude = (
            np.interp(self.starts[burst - 1] + row * self.step, lines[:, 0], lines[:, n]) for n in (2, 3)
        )
        return 111_200 * np.hypot((found[0] - longitude) * np.cos(np.radians(latitude)), found[1] - latitude)


@pytest.fixture
def alps(real_data):
    return next((real_data / "sentinel1-safe").glob("*.SAFE/annotation/*iw1-slc-vv*.xml"))


@pytest.fixture
def sea(real_data):
    return next((real_data / "sentinel1-safe").glob("*.xml"))


def placed(source):
    return georeference_of(SimpleNamespace(header=source.header, source_grid=source.grid, grid=source.grid))


def worst(source, truth, burst, corner=(0, 0)):
    with GCPTransformer([GroundControlPoint(*each) for each in placed(source).points]) as transformer:
        rows, columns = (np.linspace(0, count - 1, 7) for count in source.shape[-2:])
        return max(
            truth.metres_off(transformer.xy(r, c), burst, corner[0] + r, corner[1] + c) for r in rows for c in columns
        )


def test_windows_in_the_alps_lie_within_100_m_in_every_burst(alps):
    truth = Truth(alps)
    for burst in range(1, 10):
        top, left = 170 * (burst - 1) % 900, 2300 * burst
        source = open_source(alps, burst=burst, rows=(top, top + 512), columns=(left, left + 512))
        assert worst(source, truth, burst, (top, left)) < 100


def test_a_whole_burst_lies_within_100_m_or_says_how_far_it_is_off(alps, sea):
    assert worst(open_source(sea, burst=5), Truth(sea), 5) < 45
    with pytest.warns(ts.ModelWarning, match=r"by up to [\d,]+ m.*gdalwarp -tps"):
        points = placed(open_source(alps, burst=5)).points
    with GCPTransformer([GroundControlPoint(*each) for each in points], tps=True) as transformer:
        assert Truth(alps).metres_off(transformer.xy(700, 9000), 5, 700, 9000) < 100


def test_the_written_tiff_has_that_place_and_several_bursts_have_none(cli, alps):
    words = "enhance", alps.parent.parent, "input.swath=IW1", "input.channel=VV", "input.columns=[1000,1032]"
    assert "no single place" not in cli(*words, "input.rows=[4400,4432]", "output=one")
    with rasterio.open("one/power.tiff") as tiff, GCPTransformer(tiff.gcps[0]) as transformer:
        assert Truth(alps).metres_off(transformer.xy(5, 7), 3, 4405 - 2 * 1501, 1007) < 3
    assert "bursts 3 to 4 overlap on the ground" in cli(*words, "input.rows=[4460,4560]", "output=two")


def test_asfs_burst_is_its_part_of_the_swath(sea, tmp_path):
    name = tmp_path / "S1_000001_IW3_20220918T074927_VV_0000-BURST"
    content = sea.read_text().partition("<product>")[2].rpartition("</product>")[0]
    wrapped = "<product><swath>{}</swath><polarisation>VV</polarisation><content>{}</content></product>"
    name.with_suffix(".xml").write_text(
        f"<burst><metadata>{wrapped.format('IW1', '')}{wrapped.format('IW3', content)}</metadata></burst>"
    )
    layout = {"dtype": "complex_int16", "tiled": True, "sparse_ok": True}
    with quiet(), rasterio.open(name.with_suffix(".tiff"), "w", "GTiff", 24203, 1514, 1, **layout) as file:
        file.write(np.full((1, 2, 2), 7j, "c8"), window=((700, 702), (9000, 9002)))
    found, expected = open_source(name.with_suffix(".tiff")), open_source(shutil.copy(sea, tmp_path), burst=3)
    assert (found.bands, replace(found.header, provenance=None)) == (
        expected.bands,
        replace(expected.header, provenance=None),
    )
    assert found.pixels(slice(700, 701), slice(9000, 9001)) == 7j


def test_control_points_on_a_line_are_no_place(cli, real_data):
    path = real_data / "more/REE_RSLC_out17.h5"
    assert "place               none, since" in cli("info", path)
    assert "warning: the input's control points lie on one line" in cli("enhance", path, "output=out")
