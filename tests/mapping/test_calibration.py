"""Backscatter, against xarray-sentinel, the products' own numbers and ISCE's area factor."""

import json
import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio
import torch
from scipy.ndimage import gaussian_filter, uniform_filter

import torchsar as ts
from tests.helpers import arrays, randn
from tests.io.files import write_raster
from tests.io.nga import write_sicd
from tests.mapping.products import copy_of, isce_answers, put, window, write_dem
from torchsar.io.decoding.pixels import quiet
from torchsar.io.earth.coordinates import geodetic, projected, upwards
from torchsar.io.reading import open_source

NUMBERS = np.random.default_rng(0).integers(100, 400, (96, 96))


def decibels(values):
    return 10 * np.log10(np.asarray(values))


def by_xarray_sentinel(product, group, table, top, left):
    with warnings.catch_warnings(action="ignore"):
        import xarray_sentinel as xs

        image = xs.open_sentinel1_dataset(product, group=group).measurement[top : top + 96, left : left + 96]
        divisors = xs.open_sentinel1_dataset(product, group=f"{group}/calibration")[table]
        return xs.calibrate_intensity(image, divisors).values


@pytest.mark.parametrize(
    ("name", "group", "kind", "table", "keys"),
    [
        ("grd", "IW/VV", "sigma0", "sigmaNought", ()),
        ("grd", "IW/VV", "gamma0", "gamma", ("tiles.size=48", "tiles.overlap=8")),
        ("slc", "IW1/VV", "sigma0", "sigmaNought", ()),
        ("slc", "IW1/VV", "beta0", "betaNought", ()),
    ],
)
def test_sentinel1_agrees_with_xarray_sentinel(name, group, kind, table, keys, request, cli):
    product = copy_of(request.getfixturevalue(name), lambda tiff: put(tiff, 5000, 9000, NUMBERS))
    cli(
        "reconstruct",
        product,
        "method=matched",
        f"calibrate={kind}",
        "keep_noise=true",
        *window(5000, 9000, 96),
        *keys,
        "output=out",
    )
    result = arrays("out")
    assert np.abs(decibels(result["power"] / by_xarray_sentinel(product, group, table, 5000, 9000))).max() < 0.01
    assert np.abs(result["image"]) ** 2 == pytest.approx(result["power"], rel=1e-4)


@pytest.mark.parametrize("layout", ["since 2018", "before"])
def test_the_thermal_noise_is_taken_out(layout, grd):
    top, left = 16609, 8840  # the last rows, and across two swaths
    product = copy_of(grd, lambda tiff: put(tiff, top, left, NUMBERS))
    (file,) = product.glob("annotation/calibration/noise*")
    root = ElementTree.parse(file).getroot()

    def numbers(vector, tag):
        return np.array(vector.findtext(tag).split(), float)

    row, vectors = top + 95, root.findall("*/noiseRangeVector")
    if layout == "before":  # which also ends before the image does
        kept = "".join(ElementTree.tostring(each, "unicode") for each in vectors[:5]).replace("noiseRange", "noise")
        file.write_text(f"<noise><noiseVectorList>{kept}</noiseVectorList></noise>")
        vectors = vectors[:5]
    power = [
        ts.reconstruct(
            ts.read(product, rows=(top, top + 96), columns=(left, left + 96), looks=4),
            "matched",
            calibrate="beta0",
            keep_noise=each,
        ).power
        for each in (True, False)
    ]
    for column, block in zip((left + 10, left + 90), root.findall("*/noiseAzimuthVector"), strict=False):
        at_column = [np.interp(column, numbers(each, "pixel"), numbers(each, "noiseRangeLut")) for each in vectors]
        noise = np.interp(row, [int(each.findtext("line")) for each in vectors], at_column)
        noise *= 1 if layout == "before" else np.interp(row, numbers(block, "line"), numbers(block, "noiseAzimuthLut"))
        assert float((power[0] - power[1])[95, column - left]) == pytest.approx(noise / 473.9733**2, rel=1e-3)


def test_a_mean_power_is_calibrated_as_an_intensity_and_each_channel_by_its_own_table(two_swaths):
    image = ts.read(two_swaths, rows=(700, 828), columns=(9000, 9128))
    bands = tuple(ts.Band(band.width, window=band.window) for band in image.bands)
    spectrum = torch.fft.fft2(randn(2, 128, 128)) * torch.outer(*(band.response(128) for band in bands[::-1]))
    image = replace(image, samples=60 * torch.fft.ifft2(spectrum), bands=bands, mask=None)
    matched, learned = (ts.reconstruct(image, name, calibrate="sigma0") for name in ("matched", "learned"))
    assert learned.intensity_factor == 1
    assert np.abs(decibels(learned.power.mean((1, 2)) / matched.power.mean((1, 2)))).max() < 0.2
    plain = ts.reconstruct(image, "learned")
    assert (learned.extras["uncertainty"] > plain.extras["uncertainty"]).all()
    both, alone = (open_source(two_swaths, **keys).header.calibration for keys in ({}, {"channel": "VH"}))
    assert np.array_equal(alone[0].noise.values, both[1].noise.values)


@pytest.fixture
def envisat(real_data):
    """Its power before and after flattening, ISCE's area factor, and how a power correlates with that."""
    image, dem = ts.read(real_data / "terrain/envisat.h5"), real_data / "terrain/envisat_dem.tif"
    area = isce_answers(real_data)["area_factor"].astype(float).clip(0.5)
    with pytest.warns(ts.ModelWarning, match="not absolute"):
        before = ts.reconstruct(image, "matched", calibrate="beta0").power.numpy()
        after = ts.reconstruct(image, "matched", calibrate="gamma0", dem=dem).power.numpy()

    def correlation(power):
        logs = (np.log(np.nan_to_num(each, nan=np.nanmedian(each)).clip(1e-3)) for each in (power, area))
        return np.corrcoef(*(uniform_filter(each, 9)[10:-10, 10:-10].ravel() for each in logs))[0, 1]

    return before, after, area, correlation


def test_envisat_is_flattened_as_by_isces_area_factor(envisat):
    before, after, area, correlation = envisat
    assert np.isfinite(after).mean() > 0.99
    assert correlation(before) == pytest.approx(0.82, abs=0.01)
    assert correlation(before / after) > 0.9
    # ISCE's factor has a ripple from pixel to pixel, which the terrain has not.
    assert abs(correlation(after) - correlation(before / gaussian_filter(area, 0.7))) < 0.06


@pytest.mark.xfail(reason="0.47, and 0.34 by ISCE's own factor: its slopes are brighter than their area explains")
def test_flattening_takes_the_terrain_out_of_envisat(envisat):
    _, after, _, correlation = envisat
    assert abs(correlation(after)) < 0.3


@pytest.mark.parametrize("slope", [0, 15, -25])
def test_a_plane_is_flattened_by_its_local_incidence(slope, grd):
    source = open_source(grd, looks=4)
    sensor, header = source.header.sensor, replace(source.header, first_pixel=(8000, 12000), detection=None)
    (x, x_far), (y, y_far) = projected("EPSG:32633", *geodetic(sensor.ground(8050, np.array([12050, 12150]), 2000))[:2])
    east, north = np.meshgrid(np.arange(-3000, 3000, 30) + 15, np.arange(3000, -3000, -30) - 15)
    along = (east * (x_far - x) + north * (y_far - y)) / np.hypot(x_far - x, y_far - y)
    write_dem("dem.tif", 2000 + along * np.tan(np.radians(slope)), x - 3000, y + 3000, 30, "EPSG:32633")
    image, keys = (
        ts.ComplexImage(torch.full((100, 100), 100 + 0j), 10.0, ts.Band(), header=header),
        {"keep_noise": True},
    )
    beta = ts.reconstruct(image, "matched", calibrate="beta0", **keys).power
    flattened = ts.reconstruct(image, "matched", calibrate="gamma0", dem="dem.tif", **keys).power
    place = sensor.ground(8050, 12050, 2000)
    look = sensor.antenna(8050, 12050) - place
    incidence = np.arccos(upwards(place) @ look / np.linalg.norm(look))
    assert np.abs(decibels(flattened / beta / np.tan(incidence - np.radians(slope)))).max() < 0.05


def test_nisars_tables_divide_amplitudes_and_earlier_ones_multiply_intensities(real_data):
    with pytest.warns(ts.ModelWarning, match="not absolute"):
        beta, sigma = (
            ts.reconstruct(ts.read(real_data / "terrain/envisat.h5"), "matched", calibrate=each).power
            for each in ("beta0", "sigma0")
        )
    assert float((sigma / beta).nanmean()) == pytest.approx(np.sin(np.radians(19.2)), rel=0.02)
    file = shutil.copyfile(next((real_data / "nisar").glob("calib*")), "in.h5")
    with pytest.warns(ts.ModelWarning, match="placeholders|not absolute") as said:
        ts.reconstruct(ts.read(file), "matched", calibrate="sigma0")
    assert len(said) == 2
    with h5py.File(file, "r+") as opened:
        for name, share in (("beta0", 1), ("sigma0", 0.6), ("gamma0", 0.75)):
            opened[f"science/LSAR/RSLC/metadata/calibrationInformation/geometry/{name}"][:] = 1e3 / share**0.5
    image = ts.read(file)
    assert ts.reconstruct(image, "matched", calibrate="sigma0").power == pytest.approx(
        0.6e-6 * image.samples.abs() ** 2, rel=1e-4
    )


def test_a_sicd_by_its_polynomial(real_data):
    xml = real_data / "capella/example.sicd121.capella.xml"
    image = ts.read(write_sicd(Path("in.nitf"), xml, "RE32F_IM32F"))
    root = ElementTree.parse(xml).getroot()
    across = (np.arange(30) - int(root.findtext(".//{*}SCPPixel/{*}Col"))) * float(
        root.findtext("{*}Grid/{*}Col/{*}SS")
    )
    gains = sum(float(each.text) * across ** int(each.get("exponent2")) for each in root.find(".//{*}SigmaZeroSFPoly"))
    power, is_known = ts.reconstruct(image, "matched", calibrate="sigma0").power.numpy(), image.samples.numpy() != 0
    assert power[is_known] == pytest.approx((gains * image.samples.abs().numpy() ** 2)[is_known], rel=1e-4)
    assert is_known.any()


def test_capella_by_its_constant_and_its_orbit(real_data):
    (description,) = (real_data / "capella").glob("*.json")
    facts = json.loads(description.read_text())["collect"]["image"]
    file = write_raster(Path("in.tif"), 100 * randn(1, 40, 40, dtype=torch.complex64).numpy())
    shutil.copyfile(description, "in_extended.json")
    image = ts.read(file)
    beta, sigma = (ts.reconstruct(image, "matched", calibrate=each).power for each in ("beta0", "sigma0"))
    assert beta == pytest.approx((facts["scale_factor"] * image.samples.abs()) ** 2, rel=1e-4)
    assert float((sigma / beta).mean()) == pytest.approx(np.sin(np.radians(32.31)), rel=0.01)
    middle = image.header.sensor.pixels(np.array(facts["center_pixel"]["target_position"])[:, None])
    assert np.ravel(middle) == pytest.approx([facts["rows"] / 2, facts["columns"] / 2], abs=1.5)


def test_iceye_by_its_constant_and_its_orbit():
    angles = 1.1e-3 * np.arange(-10, 11)
    stated = {
        "calibration_factor": 2e-2,
        "incidence_center": 30.0,
        "slant_range_spacing": 1.5,
        "azimuth_ground_spacing": 0.7,
    }
    with h5py.File("in.h5", "w") as file:
        file.update(s_i=randn(32, 32).real.numpy(), s_q=randn(32, 32).imag.numpy(), **stated)
    image = ts.read("in.h5")
    assert ts.reconstruct(image, "matched", calibrate="sigma0").power == pytest.approx(
        1e-2 * image.samples.abs() ** 2, rel=1e-4
    )
    with h5py.File("in.h5", "r+") as file:
        file.update(posX=7e6 * np.cos(angles), posY=7e6 * np.sin(angles), posZ=0 * angles, look_side="left")
        file.update(velX=-7700 * np.sin(angles), velY=7700 * np.cos(angles), velZ=0 * angles)
        file["state_vector_time_utc"] = [[f"2024-01-01T00:00:{second:02}.000000".encode()] for second in range(21)]
        file.update(zerodoppler_start_utc="2024-01-01T00:00:10.000000", azimuth_time_interval=1e-4)
        file.update(first_pixel_time=5e-3, range_sampling_rate=1e8)
    x, y, z = ts.read("in.h5").header.sensor.ground(0, 0, 0)
    assert (np.hypot(x - 7e6, z), y, z > 0) == pytest.approx((749_481.1, 0, True), abs=0.1)


def test_no_calibration_is_guessed(real_data, grd, cli):
    product = copy_of(grd)
    (table,) = product.glob("annotation/calibration/calibration*")
    table.write_text(re.sub("<sigmaNought", "<other", table.read_text(), count=1))
    for words, message in (
        ((real_data / "nisar/SanAnd_129.h5",), "has no calibration, and none is guessed"),
        ((real_data / "detected/flood_db.tif",), "has no calibration, and none is guessed"),
        ((product, "input.looks=4", *window(0, 0, 32)), "tables are damaged"),
    ):
        assert message in cli("enhance", *words, "calibrate=sigma0", fails=True)
    assert "'sigma0', 'gamma0' or 'beta0'" in cli("enhance", product, "calibrate=sigma", fails=True)


@pytest.mark.parametrize(
    "place", [{}, {"crs": "EPSG:32633", "transform": rasterio.Affine(5, 0, 5e5, 0, -5, 4e6)}], ids=len
)
def test_power_tiff_states_its_factor(place, cli):
    speckle = torch.fft.ifft2(torch.fft.fft2(randn(96, 96)) * torch.outer(*[ts.Band(0.65).response(96)] * 2))
    cli(
        "enhance",
        write_raster(Path("in.tif"), speckle[None].to(torch.complex64).numpy(), **place),
        "export=tiff",
        "output=out",
    )
    with quiet(), rasterio.open("out/power.tiff") as file:
        assert file.scales[0] > 2
        assert decibels(file.read(1).mean() * file.scales[0] / float(speckle.abs().square().mean())) == pytest.approx(
            0, abs=0.2
        )
