"""Maps, against ISCE, sarsen, ESA's own grid and sarkit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import torch
from scipy.ndimage import map_coordinates

import torchsar as ts
from tests.io.files import write_raster
from tests.io.nga import write_sicd
from tests.mapping.products import Map, by_sarsen, copy_of, isce_answers, put, window, write_dem
from torchsar.geometry.georeference import Georeference
from torchsar.io.earth import coordinates
from torchsar.io.earth.coordinates import earth_centred, geodetic
from torchsar.io.earth.models import model_of
from torchsar.io.readers import sicd
from torchsar.io.reading import open_source


def pixel_maps(header, shape, spacing, **keys):
    """The row and the column that the map has at each place, from images whose intensities are those."""
    ramps = 1 + np.indices(shape)
    header = replace(header, channels=(), calibration=())
    image = ts.ComplexImage(torch.from_numpy(ramps + 0j).sqrt(), spacing, ts.Band(), header=header)
    ts.reconstruct(image, "matched", map=True, dtype="complex128", **keys).save("out", overwrite=True)
    found = Map("out/map.tiff")
    found.bands[:2] = 10 ** (found.bands[:2] / 10) - 1
    return found


def test_envisat_lies_where_isce_puts_it(real_data):
    image, answers = ts.read(real_data / "terrain/envisat.h5"), isce_answers(real_data)
    places, pixels = (answers["longitude"], answers["latitude"]), 5 * np.indices((100, 100))
    own = image.header.sensor.pixels(earth_centred(*places, answers["height"]))
    assert np.abs(np.array(own) - pixels).max() < 0.05
    found = pixel_maps(
        image.header, (500, 500), image.spacing, dem=real_data / "terrain/envisat_dem.tif", map_spacing=5
    )
    is_clear = (found.at(*places, 2, order=0) == 0) & (pixels.min(0) > 0)
    errors = np.hypot(*(found.at(*places, axis) - pixels[axis] for axis in (0, 1)))[is_clear]
    assert is_clear.mean() > 0.85
    assert np.nanmedian(errors) < 0.1
    assert np.nanquantile(errors, 0.99) < 0.25


@pytest.mark.parametrize(("name", "group"), [("grd", "IW/VV"), ("slc", "IW1/VV")])
def test_rome_lies_where_sarsen_puts_it(name, group, rome_dem, request):
    product = request.getfixturevalue(name)
    lines, samples, *places, heights = by_sarsen(product, group, rome_dem)
    source = open_source(product, looks=4) if name == "grd" else open_source(product)
    own = source.header.sensor.pixels(earth_centred(*places, heights))
    assert np.abs(np.array(own) - [lines, samples]).max() < 0.1
    if name == "grd":
        top, left = int(np.median(lines)), int(np.median(samples))
        header = replace(source.header, first_pixel=(top, left), detection=None)
        found = pixel_maps(header, (300, 300), source.spacing, dem=rome_dem, geoid=0, map_spacing=4)
        is_inside = (np.abs(lines - top - 150) < 145) & (np.abs(samples - left - 150) < 145)
        errors = np.hypot(found.at(*places, 0) + top - lines, found.at(*places, 1) + left - samples)[is_inside]
        assert len(errors) > 200
        assert np.quantile(errors, 0.95) < 0.1


def test_the_uavsar_scene_covers_its_place_and_its_streets_run_north(real_data, cli):
    cli(
        "enhance",
        real_data / "nisar/SanAnd_129.h5",
        "map=true",
        f"dem={real_data}/terrain/SanAnd_dem.tif",
        "output=out",
    )
    found = Map("out/map.tiff")
    assert (found.crs.to_epsg(), found.layout, found.transform.a, found.transform.e) == (32611, "COG", 10, -10)
    assert found.names == ("intensity HH (dB)", "uncertainty", "layover (1) and shadow (2)")
    rows, columns = np.nonzero(np.isfinite(found.bands[0]))
    longitudes, latitudes = coordinates.unprojected(
        "EPSG:32611", *rasterio.transform.xy(found.transform, rows, columns)
    )
    spans = longitudes.min(), longitudes.max(), latitudes.min(), latitudes.max()
    assert spans == pytest.approx((-118.4315, -118.4206, 34.1499, 34.1665), abs=2e-4)
    streets, offsets = found.bands[0, 20:85, 55:90], np.arange(65) - 32
    contrasts = {
        angle: map_coordinates(
            streets,
            np.broadcast_arrays(offsets[:, None] + 32, np.arange(5, 30) + np.tan(np.radians(angle)) * offsets[:, None]),
            order=1,
        )
        .mean(0)
        .std()
        for angle in range(-8, 9)
    }
    assert abs(max(contrasts, key=contrasts.get)) <= 1  # the zone's north is 0.8° off there, and the image's axis 3°


def test_bursts_and_swaths_merge_with_no_seam(two_swaths, cli):
    sensors = [open_source(two_swaths, swath=each).header.sensor for each in ("IW1", "IW2")]
    burst = sensors[0].bursts[4]
    longitude, latitude, _ = geodetic(sensors[0].ground(burst.first_row + burst.shift + 60, 20500, 1500))
    bounds = np.round([longitude - 0.06, latitude - 0.02, longitude + 0.06, latitude + 0.02], 3).tolist()
    write_dem("dem.tif", np.full((50, 50), 1500), longitude - 0.1, latitude + 0.1, 0.004)

    def write(tiff):
        """Backscatter that rises to the north, as each row's own place has it."""
        name = Path(tiff.name).name.split("-")
        part = open_source(two_swaths, swath=name[1], channel=name[3], bounds=bounds, dem="dem.tif", band_width=0.6)
        (top, left), sensor = part.header.first_pixel, part.header.sensor
        rows, columns = top + np.arange(part.shape[0]), left + np.arange(part.shape[1])
        shifts = np.array([each.shift for each in sensor.bursts])[rows // (tiff.height // len(sensor.bursts))]
        ends = geodetic(sensor.ground((rows + shifts)[:, None], columns[[0, -1]], 1500))[1]
        decibels = 100 * (np.linspace(*ends.T, len(columns)).T - latitude)
        put(
            tiff,
            top,
            left,
            20 * 10 ** (decibels / 20) * part.header.calibration[0].divisors["sigma0"].on_grid(rows, columns),
        )

    keys = "method=matched", "calibrate=sigma0", "keep_noise=true", "map=true", "dem=dem.tif", "input.channel=VH"
    cli("enhance", copy_of(two_swaths, write), *keys, f"input.bounds={bounds}".replace(" ", ""), "output=out")
    found, places = Map("out/map.tiff"), coordinates.lattice_in(tuple(np.add(bounds, [6e-4, 6e-4, -6e-4, -6e-4])), 400)
    assert found.transform.a == 15
    assert np.abs(found.at(*places) - 26.02 - 100 * (places[1] - latitude)).max() < 0.02
    assert all(np.isnan(Map(each).at(*places)).mean() > 0.1 for each in Path("out").glob("*/map.tiff"))
    assert "2 already done" in cli(
        "enhance", two_swaths.name, *keys, f"input.bounds={bounds}".replace(" ", ""), "output=out"
    )


def test_without_a_dem_the_products_own_heights_put_its_grid_in_place(two_swaths, cli):
    header = open_source(two_swaths, swath="IW2").header
    line, sample, *place, height = max(
        header.georeference.points[40:-40], key=lambda point: point[4] * (point[1] > 999)
    )
    _, _, shift = min(header.sensor.bursts, key=lambda each: abs((each[0] + each[1]) / 2 + each[2] - line + 300))
    top, left = round(line - 0.5 - shift) - 40, round(sample) - 40
    found = pixel_maps(replace(header, first_pixel=(top, left)), (100, 80), (2.33, 13.9))
    assert height > 1500
    assert (found.at(*place, 0), found.at(*place, 1)) == pytest.approx((40, 39.5), abs=3)
    printed = cli("reconstruct", two_swaths, "method=matched", "map=true", *window(800, 900, 32), "output=one")
    assert "product's own terrain height" in printed


def test_a_mountain_lays_over_and_casts_a_shadow(grd):
    source = open_source(grd, looks=4)
    header, sensor = replace(source.header, first_pixel=(8000, 12000), detection=None), source.header.sensor
    line = geodetic(sensor.ground(8200, np.array([12200, 12300]), 0))
    (x, x_far), (y, y_far) = coordinates.projected("EPSG:32633", *line[:2])
    east, north = np.meshgrid(np.arange(-4000, 4000, 10) + 5, np.arange(4000, -4000, -10) - 5)
    along = (east * (x_far - x) + north * (y_far - y)) / np.hypot(x_far - x, y_far - y)
    write_dem("dem.tif", (400 - 2 * np.abs(along)).clip(0), x - 4000, y + 4000, 10, "EPSG:32633")
    found = pixel_maps(header, (400, 400), source.spacing, dem="dem.tif")
    metres = np.arange(-1000, 1000, 10)
    flags = found.at(*geodetic(sensor.ground(8200, 12200 + metres / 10, 0))[:2], 2, order=0).astype(int)
    slope = np.tan(np.radians(38.6))
    assert metres[flags & 1 > 0].min() == pytest.approx(-400 / slope, abs=30)
    assert metres[flags & 2 > 0][[0, -1]] == pytest.approx([0, 400 * slope], abs=30)


@pytest.mark.parametrize("xml", ["capella/example.sicd121.capella.xml", "xml/example-sicd-1.3.0.xml"])
@pytest.mark.filterwarnings("ignore:no SICD is written")
def test_a_sicd_is_mapped_by_its_own_projections(real_data, xml):
    path = write_sicd(Path("in.nitf"), real_data / xml, "RE32F_IM32F", (120, 100))
    source = open_source(path)
    pixels = np.array([[20.0, 30.0], [90.0, 70.0]])
    longitudes, latitudes, heights = sicd.ground_positions(path, pixels).T
    found = pixel_maps(source.header, (120, 100), source.spacing)
    assert pytest.approx(pixels, abs=0.1) == np.array([found.at(longitudes, latitudes, axis) for axis in (0, 1)]).T
    write_dem("dem.tif", np.full((40, 40), heights[0] + 8), longitudes[0] - 0.02, latitudes[0] + 0.02, 0.001)
    raised = geodetic(model_of(source.header, "").ground(*pixels.T, heights[0] + 8))
    found = pixel_maps(source.header, (120, 100), source.spacing, dem="dem.tif")
    assert pytest.approx(pixels, abs=0.1) == np.array([found.at(*raised[:2], axis) for axis in (0, 1)]).T
    assert np.nanmax(found.bands[2]) == 0


@pytest.mark.parametrize("west", [12.0, 179.99])
@pytest.mark.parametrize("by_points", [False, True])
def test_a_map_grid_or_control_points_serve_too(west, by_points):
    place = Georeference("EPSG:4326", (2e-4, 0, west, 0, -1e-4, -42))
    if by_points:
        rows, columns = np.array([0, 40, 80]), np.array([0, 50, 100])
        grid = np.stack(np.broadcast_arrays(west + 2e-4 * columns, -42 - 1e-4 * rows[:, None], 0), -1)
        place = Georeference.of_grid("EPSG:4326", rows, columns, grid)
    found = pixel_maps(ts.Header(georeference=place), (80, 100), 1.0)
    assert found.crs.to_epsg() in (32733, 32701, 32760)
    assert found.transform.a == 20
    at = west + 2e-4 * np.array([20.5, 70.5]), -42 - 1e-4 * np.array([30.5, 10.5])
    assert [*found.at(*at, 0), *found.at(*at, 1)] == pytest.approx([30, 10, 20, 70], abs=0.05)


def test_a_coarse_map_averages_power_and_not_decibels(cli):
    speckle = np.random.default_rng(0).exponential(size=(1, 400, 400)).astype(np.float32)
    write_raster(Path("in.tif"), speckle, crs="EPSG:32633", transform=rasterio.Affine(5, 0, 5e5, 0, -5, 4e6))
    keys = "input.parts=intensity", "method=matched", "map=true", "map_spacing=100", "map_crs=EPSG:3035"
    cli("reconstruct", "in.tif", *keys, "output=out")
    found = Map("out/map.tiff")
    assert (found.crs.to_epsg(), found.transform.a) == (3035, 100)
    assert abs(np.nanmean(found.bands[0])) < 0.05
    assert np.nanstd(found.bands[0, 5:-5, 5:-5]) < 0.25


def test_coherence_and_phase_are_mapped_too():
    random = torch.Generator().manual_seed(0)
    first = torch.randn(48, 48, dtype=torch.complex64, generator=random)
    header = ts.Header(georeference=Georeference("EPSG:32633", (5, 1, 5e5, 1, -5, 4e6)))
    pair = ts.ComplexImage(torch.stack([first, -first + 0.1 * first.flip(0)]), 5.0, ts.Band(), header=header)
    ts.reconstruct(pair, "covariance", map=True).save("out")
    found = Map("out/map.tiff")
    assert np.nanmedian(found.bands[found.names.index("coherence")]) > 0.9
    assert np.nanmin(np.abs(found.bands[found.names.index("phase")])) > 2.5  # an average across ±π would be near zero


def test_what_a_method_erases_is_no_gap_in_the_map(real_data):
    image = ts.read(real_data / "terrain/envisat.h5", rows=(100, 196), columns=(150, 246))
    ts.reconstruct(image, "matched", map=True, map_crs=pyproj.CRS(32611)).save("matched")
    with pytest.warns(ts.ModelWarning, match="is no backscatter|not absolute") as said:
        ts.reconstruct(image, "point", weight=0.3, map=True, calibrate="beta0").save("point")
    assert any("is no backscatter" in str(each.message) for each in said)
    matched, point = (Map(f"{each}/map.tiff").bands[0] for each in ("matched", "point"))
    assert np.array_equal(np.isnan(point), np.isnan(matched))
    assert np.nanmin(point) == pytest.approx(-300)


def test_an_aircraft_behind_a_high_mountain_sees_shadow(real_data):
    longitudes, latitudes = np.meshgrid(np.linspace(-118.6, -118.2, 500), np.linspace(34.4, 34.0, 500))
    peak = 5000 * np.exp(-((longitudes + 118.426) ** 2 + (latitudes - 34.14) ** 2) / 0.015**2)
    write_dem("dem.tif", 170 + peak, -118.6, 34.4, 0.0008)
    ts.reconstruct(ts.read(real_data / "nisar/SanAnd_129.h5"), "matched", map=True, dem="dem.tif").save("out")
    assert np.nanmedian(Map("out/map.tiff").bands[1]) == 2
