"""Images with no phase: reading them, what is refused, and what is written."""

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
import torch
from scipy.ndimage import gaussian_filter, uniform_filter

import torchsar as ts
from tests.io.files import banded, write_raster
from torchsar.data.detection import measure_speckle
from torchsar.io.decoding.pixels import quiet

INTENSITY = (0.05 * np.random.default_rng(0).gamma(4, 1 / 4, (2, 96, 128))).astype(np.float32)
IN_UNITS = {"intensity": INTENSITY, "amplitude": np.sqrt(INTENSITY), "db": 10 * np.log10(INTENSITY)}
ON_MAP = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
every_unit = pytest.mark.parametrize("units", IN_UNITS)


def intensity_of(image):
    return image.samples.abs().square().numpy()


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.npy": np.save,
    "last.npy": lambda path, values: np.save(path, np.moveaxis(values, 0, -1)),
    "a.npz": lambda path, values: np.savez(path, values=values),
    "polarizations.npz": lambda path, values: np.savez(path, VV=values[0], VH=values[1]),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"values": values}),
    "a.h5": lambda path, values: write_hdf5(path, values=values),
    "a.tif": lambda path, values: write_raster(path, list(values)),
    "a.img": lambda path, values: write_raster(path, list(values), "ENVI"),
}


@every_unit
@pytest.mark.parametrize("name", WRITERS)
def test_two_channels_in_any_format_and_unit(tmp_path, name, units):
    WRITERS[name](tmp_path / name, IN_UNITS[units])
    image = ts.read(tmp_path / name, parts=units)
    assert np.allclose(intensity_of(image), INTENSITY, rtol=1e-4)
    assert image.header.detection.looks == pytest.approx(4, rel=0.1)
    with pytest.raises(ts.InputError, match=r"input\.parts=db"):
        ts.read(tmp_path / name)


@pytest.mark.parametrize(
    ("names", "units"),
    [
        (["Sigma0_VV", "Sigma0_VH"], "intensity"),
        (["Sigma0_VV_db", "Sigma0_VH_db"], "db"),
        (["Gamma0_VV", "Gamma0_VH"], "db"),
        (["Amplitude_VV", "Amplitude_VH"], "amplitude"),
        (["VV", "VH"], "db"),
    ],
)
def test_the_names_of_bands_say_what_they_hold(tmp_path, names, units):
    path = write_raster(
        tmp_path / "a.tif", [*IN_UNITS[units], np.full_like(INTENSITY[0], 35)], descriptions=[*names, "angle"]
    )
    image = ts.read(path)
    assert np.allclose(intensity_of(image), INTENSITY, rtol=1e-4)
    assert image.header.channels == tuple(names)
    assert "band 3 is no" in image.metadata["notes"][1]


def test_a_unit_or_a_variables_name_says_it_too(tmp_path):
    with quiet(), rasterio.open(write_raster(tmp_path / "a.tif", IN_UNITS["db"][0] + 60), "r+") as file:
        file.units = ("dB",)
    assert np.allclose(intensity_of(ts.read(tmp_path / "a.tif")), 1e6 * INTENSITY[0], rtol=1e-4)
    np.savez(tmp_path / "a.npz", amplitude=IN_UNITS["amplitude"][0], x=np.arange(128))
    assert np.allclose(intensity_of(ts.read(tmp_path / "a.npz")), INTENSITY[0], rtol=1e-4)


def test_wrong_parts_do_not_pass_in_silence(tmp_path):
    for name, values in IN_UNITS.items():
        np.save(tmp_path / f"{name}.npy", values)
    np.save(tmp_path / "counts.npy", (1000 * IN_UNITS["amplitude"]).astype(np.uint16))
    np.save(tmp_path / "complex.npy", banded((32, 32), (ts.Band(0.8),) * 2))
    for name, keys, message in (
        ("db", {"parts": "iq"}, "do not spread around zero"),
        ("db", {"parts": "intensity"}, "negative"),
        ("counts", {"parts": "db"}, "not in dB"),
        ("complex", {"parts": "db"}, "these samples are complex"),
        ("complex", {"looks": 4}, "these samples are complex"),
        ("db", {"parts": "db", "band_width": 0.8}, "no phase"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.read(tmp_path / f"{name}.npy", **keys)
    with pytest.warns(ts.ModelWarning, match="never negative"):
        ts.read(tmp_path / "intensity.npy", parts="iq", kind="image")
    with pytest.warns(ts.ModelWarning, match="which speckle seldom has"):
        ts.read(tmp_path / "intensity.npy", parts="db")


def test_a_detected_band_in_a_folder_of_complex_ones_is_skipped(tmp_path):
    pixels = banded((96, 128), (ts.Band(0.8),) * 2)
    files = (
        write_raster(tmp_path / "a.tif", pixels),
        write_raster(tmp_path / "b.tif", INTENSITY[0], descriptions=["Sigma0"]),
    )
    assert np.array_equal(ts.read(tmp_path).samples, pixels)
    with pytest.raises(ts.InputError, match="mix complex samples with a detected image"):
        ts.read(files)


@pytest.mark.parametrize("looks", [1, 4, 16])
def test_looks_and_correlation_are_measured_beside_edges(looks):
    speckle = np.random.default_rng(looks).gamma(looks, 1, (256, 256))
    levels = 10.0 ** (np.arange(256) // 50 % 2)
    white, smoothed = (measure_speckle(levels * each) for each in (speckle, uniform_filter(speckle, (1, 2))))
    assert white.looks == pytest.approx(looks, rel=0.1)
    assert smoothed.looks == pytest.approx(2 * looks, rel=0.1)
    assert (smoothed.along_x[0], smoothed.along_y[0]) == pytest.approx((0.5, 0), abs=0.07)


def test_relief_does_not_pass_for_speckle():
    relief = gaussian_filter(np.random.default_rng(1).normal(size=(256, 256)), 6)
    measured = measure_speckle(10 ** (0.4 * relief / relief.std()) * np.random.default_rng(2).gamma(4, size=(256, 256)))
    assert measured.looks == pytest.approx(4, rel=0.1)
    assert max(*measured.along_x, *measured.along_y) < 0.07


@pytest.mark.parametrize(
    "keys",
    [
        *({"method": each} for each in ("point", "region", "dictionary", "fused_lasso", "dedr", "joint")),
        {"method": "matched", "window": "taylor"},
        {"method": "learned", "edition": 1},
        {"method": "learned", "autofocus": True},
        {"method": "learned", "grid": {"spacing": 0.5}},
    ],
    ids=str,
)
def test_what_needs_phase_refuses(keys):
    with pytest.raises(ts.InputError, match="has no phase"):
        ts.reconstruct(ts.ComplexImage.detected(INTENSITY), **keys)


def test_scores_and_training_that_need_phase_refuse(tmp_path, cli):
    np.save(path := tmp_path / "a.npy", INTENSITY[0])
    with pytest.raises(ts.InputError, match="has no phase"):
        ts.metrics.split_look_gain(ts.read(path, parts="intensity"), lambda look: look.samples.abs())
    for words in (("enhance", "hidden_share=0.2"), ("train", "method=learned")):
        assert "has no phase" in cli(words[0], path, words[1], "input.parts=intensity", fails=True)


@every_unit
def test_it_comes_out_in_its_own_units_and_place(tmp_path, cli, units):
    values = IN_UNITS[units].copy()
    values[..., :20] = -9999
    cli(
        "enhance",
        write_raster(tmp_path / "a.tif", list(values), nodata=-9999, **ON_MAP),
        f"input.parts={units}",
        "output=out",
    )
    maps = {}
    for name in ("result", "power", "uncertainty"):
        with rasterio.open(f"out/{name}.tiff") as file:
            assert file.transform == ON_MAP["transform"]
            maps[name] = file.read()
        assert np.isnan(maps[name][..., :20]).all()
    assert np.allclose(maps["power"][..., 20:].mean((0, 1)), 0.05, rtol=0.06)
    in_units = {"intensity": maps["power"], "amplitude": np.sqrt(maps["power"]), "db": 10 * np.log10(maps["power"])}
    assert np.allclose(maps["result"], in_units[units], rtol=1e-4, equal_nan=True)


def test_tiles_give_the_whole_images_map_and_plain_tiffs(tmp_path, cli):
    np.save(tmp_path / "a.npy", IN_UNITS["db"][0])
    cli(
        "enhance",
        tmp_path / "a.npy",
        "input.parts=db",
        "tiles.size=80",
        "tiles.overlap=24",
        "export=tiff",
        "output=out",
    )
    whole = ts.reconstruct(ts.ComplexImage.detected(INTENSITY[0]), "learned")
    assert np.abs(tifffile.imread("out/result.tiff") - 10 * whole.power.log10().numpy()).mean() < 0.1
    assert tifffile.imread("out/uncertainty.tiff").shape == whole.extras["uncertainty"].shape


def test_flooded_fields_in_two_polarizations(real_data):
    image = ts.read(real_data / "detected" / "flood_db.tif")
    assert 3 < image.header.detection.looks < 5.5
    intensity, power = image.samples.abs().square(), ts.reconstruct(image, "learned").power
    assert (10 * (intensity / power).mean((-2, -1)).log10()).abs().max() < 0.2

    def agreement(maps):
        slopes = torch.hypot(*torch.gradient(maps.log(), dim=(-2, -1)))
        return torch.corrcoef(slopes.flatten(1))[0, 1]

    assert agreement(power) > 1.5 * agreement(intensity)


def test_a_sentinel_1_grd_product(real_data, tmp_path):
    (product,) = (real_data / "rome").glob("*GRDH*")
    (annotation,) = product.glob("annotation/*.xml")
    with pytest.warns(ts.ModelWarning, match="looks=5 is assumed"):  # its pixels are zero
        image = ts.read(product, rows=(100, 164), columns=(200, 264))
    assert (image.spacing, image.header.detection.units) == ((10, 10), "amplitude")
    assert image.header.georeference.points

    counts = (1000 * IN_UNITS["amplitude"][0]).astype(np.uint16)
    text = annotation.read_text().replace("Samples>26102<", "Samples>128<").replace("Lines>16705<", "Lines>96<")
    (tmp_path / annotation.name).write_text(text)
    small = ts.read(write_raster(tmp_path / annotation.with_suffix(".tiff").name, counts))
    assert np.array_equal(small.samples, counts)
    assert small.header.detection.looks == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("noise", "most"),
    [(0.5, 0.7), (1, 0.7), (2, 1), pytest.param(2, 0.7, marks=pytest.mark.xfail(reason="0.79 dB", strict=True))],
)
def test_ground_whose_noise_was_subtracted_stays_even(noise, most):
    truth = np.where(np.arange(160) < 64, 30.0, 1.0) * np.ones((128, 1))
    image = ts.ComplexImage.detected((truth + noise) * np.random.default_rng(3).gamma(4, 1 / 4, truth.shape) - noise)
    errors = 10 * ts.reconstruct(image, "learned").power[:, 80:].log10()
    assert errors.square().mean().sqrt() < most


def test_a_deep_shadow_is_not_taken_for_subtracted_noise():
    truth = np.where(np.arange(128) < 64, 1e4, 1.0) * np.ones((64, 1))
    image = ts.ComplexImage.detected(truth * np.random.default_rng(4).gamma(4, 1 / 4, truth.shape))
    assert abs(10 * ts.reconstruct(image, "learned").power[:, 68:76].mean().log10()) < 1


def test_channels_of_unlike_looks_get_a_warning_and_an_angle_is_left_out(tmp_path):
    random = np.random.default_rng(5)
    bands = [random.gamma(looks, 1, (96, 96)).astype(np.float32) for looks in (1, 20, 1e4)]
    path = write_raster(tmp_path / "a.tif", bands, descriptions=["VV", "VH", "angle"])
    with pytest.warns(ts.ModelWarning, match="choose one at a time"):
        assert ts.read(path, parts="intensity").header.channels == ("VV", "VH")
    assert ts.read(path, parts="intensity", channel="VH").header.detection.looks == pytest.approx(20, rel=0.1)


def test_a_clear_points_error_bar_is_that_of_its_speckle():
    intensity = np.random.default_rng(6).gamma(4, 1 / 4, (64, 64))
    intensity[30, 30] = 1000
    assert ts.reconstruct(ts.ComplexImage.detected(intensity), "learned").extras["uncertainty"][30, 30] < 7
