"""A polar-format product's band moves across the image: each point has the centre that holds at its own place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from numpy.polynomial import polynomial

import torchsar as ts
from tests.io.nga import write_sicd
from torchsar.data.bands import carrier_phases

POINTS = [(row, column) for row in (40, 512, 990) for column in (30, 215, 401, 640, 775)]


@pytest.fixture(scope="module")
def spotlight(real_data, tmp_path_factory):
    xml = real_data / "xml" / "example-sicd-1.3.0.xml"
    grid = etree.parse(xml).find("{*}Grid")
    (row_step, row_band), (column_step, column_band) = (
        [float(grid.findtext(f"{{*}}{axis}/{{*}}{name}")) for name in ("SS", "ImpRespBW")] for axis in ("Row", "Col")
    )
    terms = np.zeros((2, 4))
    for term in grid.find("{*}Row/{*}DeltaKCOAPoly"):
        terms[int(term.get("exponent1")), int(term.get("exponent2"))] = float(term.text)
    image = np.zeros((1024, 802), complex)
    for row, column in POINTS:
        down, across = (np.arange(1024) - row) * row_step, (np.arange(802) - column) * column_step
        center = polynomial.polyval2d((row - 512) * row_step, (column - 401) * column_step, terms)
        image += np.outer(np.sinc(row_band * down) * np.exp(2j * np.pi * center * down), np.sinc(column_band * across))
    path = tmp_path_factory.mktemp("sicd") / "a.nitf"
    return write_sicd(
        path, xml, "RE32F_IM32F", image.shape, image=image, edit=lambda root: root["ImageData"].pop("ValidData")
    )


@pytest.mark.parametrize(
    ("rows", "columns", "tiles"),
    [((0, 1024), (0, 802), None), ((400, 1024), (560, 802), {"size": 256}), ((930, 1024), (720, 802), None)],
    ids=["whole", "tiled", "by window"],
)
@pytest.mark.slow
def test_unit_points_anywhere_come_out_whole_and_alone(spotlight, rows, columns, tiles):
    image = ts.reconstruct(ts.read(spotlight, rows=rows, columns=columns), tiles=tiles).image
    places = [(row - rows[0], column - columns[0]) for row, column in POINTS if row >= rows[0] and column >= columns[0]]
    for place in places:
        assert abs(image[place] - 1) < 0.05
        image[place] = 0
    assert 20 * image.abs().max().log10() < -30


def test_the_stated_band_is_kept_without_a_stated_window(spotlight):
    left, right = (ts.read(spotlight, rows=(500, 524), columns=each).bands[1] for each in ((0, 2), (800, 802)))
    assert (left.width, left.window) == (pytest.approx(0.7883, abs=1e-4), "none")
    assert (left.center, right.center) == pytest.approx((-0.09, 0.21), abs=0.01)


@given(seed=st.integers(0, 99), along=st.integers(-300, 300), across=st.integers(-300, 300))
def test_a_windows_band_is_the_whole_ones_at_its_pixels(seed, along, across):
    terms = np.random.default_rng(seed).normal(size=(3, 4)) / 500.0 ** np.indices((3, 4)).sum(0)
    shifted = ts.Band(0.5).centered_on(terms).shifted(along, across)
    assert polynomial.polyval2d(7, -9, shifted.centers) == pytest.approx(
        polynomial.polyval2d(along + 7, across - 9, terms)
    )


def test_the_carriers_slopes_are_the_centres_where_those_have_one():
    potential = np.random.default_rng(0).normal(size=(4, 4)) / 50.0 ** np.indices((4, 4)).sum(0)
    potential[0, 0] = potential[0, 1] = potential[1, 0] = 0
    bands = [ts.Band().centered_on(polynomial.polyder(each)) for each in (potential, potential.T)]
    x, y = np.arange(-20.0, 20), np.arange(-15.0, 15)
    assert np.allclose(carrier_phases(bands, x, y, 30), 2 * np.pi * polynomial.polygrid2d(x, y, potential).T)
