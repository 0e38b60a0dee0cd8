import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import rasterio
import tifffile

import torchsar as ts
from tests.io.files import banded, write_nisar, zipped
from torchsar.data.bands import hamming_samples
from torchsar.io.band_estimation.spectrum import estimate_bands
from torchsar.io.decoding.pixels import quiet
from torchsar.io.inputs import separate_inputs
from torchsar.io.reading import open_source
from torchsar.measurements.images import without_drift

BANDS = ts.Band(0.8, window=hamming_samples(0.75)), ts.Band(0.65, 0.2, hamming_samples(0.75))
IMAGE = banded((96, 128), BANDS).round()
PAIRS = np.stack([IMAGE.real, IMAGE.imag], -1).astype(np.int16)
CORNERS = [(50.0, 10.0), (50.0, 10.1), (50.1, 10.0), (50.1, 10.1)]


@pytest.fixture
def safe(real_data):
    return next((real_data / "sentinel1-safe").glob("*.SAFE"))


@pytest.fixture
def annotation(real_data):
    return next((real_data / "sentinel1-safe").glob("*.xml"))


@pytest.fixture
def swath(real_data, annotation, tmp_path):
    """The real cut-out, in its place in an otherwise empty TIFF of its swath's size."""
    (cut_out,) = (real_data / "sentinel1").iterdir()
    path = tmp_path / annotation.with_suffix(".tiff").name
    layout = {"dtype": "complex_int16", "tiled": True, "sparse_ok": True}
    with (
        quiet(),
        rasterio.open(cut_out) as source,
        rasterio.open(path, "w", "GTiff", 24203, 13626, 1, **layout) as file,
    ):
        file.write(source.read(), window=((9799, 10400), (10999, 12400)))
    shutil.copy(annotation, tmp_path)
    return path


def test_a_safe_folder_by_swath_polarization_and_burst(safe, cli):
    whole = open_source(safe)
    assert (whole.shape, whole.metadata["channels"]) == ((2, 13509, 21632), ["VV", "VH"])
    assert "IW1 of IW1, IW2" in cli("info", safe)
    burst = open_source(safe, swath="iw2", channel="VH", burst=2)
    assert (burst.shape[0], burst.metadata["first pixel"]) == (1513, (1513, 0))
    assert burst.bands[1].center == pytest.approx(0, abs=0.1)
    assert [each.name[-3:] for each in separate_inputs([safe.parent])] == ["IW1", "IW2"]
    for keys, message in (
        ({"swath": "IW3"}, "unknown swath"),
        ({"burst": 10}, "9 bursts"),
        ({"channel": "HH"}, "unknown ch"),
    ):
        with pytest.raises(ts.InputError, match=message):
            open_source(safe, **keys)


def test_a_zipped_safe_is_its_folder(safe, tmp_path):
    window = {"swath": "IW1", "rows": (1450, 1560), "columns": (400, 700)}
    packed, plain = (ts.read(path, **window) for path in (zipped(tmp_path / "a.zip", safe), safe))
    assert packed.bands == plain.bands
    assert np.array_equal(packed.samples, plain.samples)
    assert 0.2 < packed.mask.float().mean() < 0.8  # the gap between two bursts, and the swath's near edge


def test_the_annotation_gives_the_stated_spacing_bands_and_window(real_data, annotation):
    (cut_out,) = (real_data / "sentinel1").iterdir()
    for source in (
        open_source(annotation),
        open_source([cut_out, annotation]),
        open_source(cut_out, annotation=annotation),
    ):
        assert source.spacing == pytest.approx((2.3296, 13.8985), abs=1e-4)
        assert [band.width for band in source.bands] == pytest.approx([0.665, 0.645], abs=1e-3)
        assert all(band.window == hamming_samples(0.75) for band in source.bands)
    with pytest.raises(ts.InputError, match="no pixels of its own"):
        ts.read(annotation)


def test_the_annotations_sweep_holds_the_band_of_real_pixels_still(swath):
    image = ts.read(swath, rows=(9799, 10400), columns=(10999, 12400))
    steady = without_drift(image, image.samples).numpy()
    for rows in (slice(0, 200), slice(400, 600)):
        found = estimate_bands(steady[rows])[1]
        assert (found.center - image.bands[1].center + 0.5) % 1 - 0.5 == pytest.approx(0, abs=0.012)
        assert found.width == pytest.approx(0.645, abs=0.03)


def test_each_burst_is_deramped_on_its_own(swath):
    """Points at the end of one burst and the start of the next, where the centres are ten cycles apart."""
    keys, scene = {"rows": (1380, 1650), "columns": (12000, 12064)}, np.zeros((270, 64), complex)
    for burst, row in ((1, 1440), (2, 1590)):
        band = open_source(swath, burst=burst, columns=keys["columns"]).bands[1]
        lines = np.arange(1380, 1650) - (1514 * (burst - 1) + 757)
        point = np.zeros((270, 64))
        point[row - 1380, 32] = 3000
        steady = banded((270, 64), (ts.Band(0.665, window=band.window), band.steady), scene=point)
        scene += steady * np.exp(1j * np.pi * band.drift * lines**2)[:, None]
    with quiet(), rasterio.open(swath, "r+") as file:
        file.write(scene.round().astype("c8"), 1, window=(keys["rows"], keys["columns"]))
    for tiles in (None, {"size": 128, "overlap": 24}):
        magnitudes = ts.reconstruct(ts.read(swath, **keys), tiles=tiles).image.abs().nan_to_num() / 3000
        assert magnitudes[[60, 210], 32].min() > 0.95
        assert magnitudes.flatten().topk(3).values[2] < 0.03


@pytest.mark.slow
def test_windows_of_huge_products_take_little_memory(safe, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        layer = file.create_dataset("science/LSAR/RSLC/swaths/frequencyA/HH", (40_000, 30_000), "c8", chunks=(256, 256))
        layer[20_000:20_096, 15_000:15_128] = IMAGE
    code = (
        "import sys, torchsar as ts\n"
        "for path, at in zip(sys.argv[1:], (7000, 20000)):\n"
        "    assert ts.read(path, rows=(at, at + 256), columns=(15000, 15256)).samples.shape[-2:] == (256, 256)\n"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code, safe, tmp_path / "a.h5"])) * 1024 < 1e9


def write_iceye(path):
    with h5py.File(path, "w") as file:
        file.update(
            {"s_i": PAIRS[..., 0], "s_q": PAIRS[..., 1], "slant_range_spacing": 0.4, "azimuth_ground_spacing": 0.2}
        )
        file.update({"chirp_bandwidth": 300e6, "range_sampling_rate": 375e6, "window_function_range": "NONE"})
        file.update({"total_processed_bandwidth_azimuth": 6500.0, "azimuth_time_interval": 1e-4})
        for name, corner in zip(("first_near", "first_far", "last_near", "last_far"), CORNERS, strict=True):
            file[f"coord_{name}"] = [1, 1, *corner]


def write_cosmo(path):
    with h5py.File(path, "w") as file:
        image = file.create_dataset("S01/IMG", data=PAIRS)
        image.attrs.update(
            {"Column Spacing": 0.4, "Line Spacing": 0.2, "Column Time Interval": 1e-8, "Line Time Interval": 1e-4}
        )
        image.parent.attrs.update({"Range Focusing Bandwidth": 80e6, "Azimuth Focusing Bandwidth": 6500.0})
        file.attrs.update(
            {"Range Focusing Weighting Function": np.bytes_("HAMMING"), "Range Focusing Weighting Coefficient": 1.0}
        )
        for name, corner in zip(("Top Left", "Top Right", "Bottom Left", "Bottom Right"), CORNERS, strict=True):
            image.attrs[f"{name} Geodetic Coordinates"] = [*corner, 0]


@pytest.mark.parametrize("write", [write_iceye, write_cosmo])
def test_what_is_stated_is_taken_and_the_rest_is_estimated(tmp_path, write):
    write(tmp_path / "a.h5")
    image = ts.read(tmp_path / "a.h5")
    assert np.array_equal(image.samples, IMAGE)
    assert image.spacing == (0.4, 0.2)
    assert [band.width for band in image.bands] == pytest.approx([0.8, 0.65], abs=1e-9)
    assert [band.center for band in image.bands] == pytest.approx([0, 0.2], abs=0.01)
    assert np.ptp(image.bands[0].response(128)[:40].numpy()) == 0  # as stated, though the pixels have a window
    assert image.bands[1].window[0] == pytest.approx(0.5, abs=0.1)
    assert image.metadata["place"].points[1] == (0.5, 127.5, 10.1, 50.0, 0)


def test_capellas_own_metadata(real_data, tmp_path):
    description = next((real_data / "capella").glob("*.json")).read_text()
    tifffile.imwrite(tmp_path / "a.tif", IMAGE, description=json.dumps(json.loads(description)), metadata=None)
    tifffile.imwrite(tmp_path / "b.tif", IMAGE)
    (tmp_path / "b_extended.json").write_text(description)
    for paths in (tmp_path / "a.tif", sorted(tmp_path.glob("b*"))):
        image = ts.read(paths)
        assert image.spacing == pytest.approx((1.1547, 1.0891), abs=1e-4)
        assert [band.width for band in image.bands] == pytest.approx([0.8235, 0.8284], abs=1e-4)
        assert (image.bands[0].window, image.metadata["polarization"]) == ("none", "VV")


def test_nisars_second_frequency(real_data):
    image = ts.read(real_data / "nisar" / "SanAnd_138.h5", swath="frequencyB")
    assert (image.grid.shape, image.spacing[0]) == ((150, 50), pytest.approx(24.9827))
    with pytest.raises(ts.InputError, match="applies to Sentinel-1 and NISAR"):
        ts.read(real_data / "mstar", swath="A")


def test_a_stated_band_that_the_pixels_belie_is_doubted(tmp_path):
    write_iceye(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["total_processed_bandwidth_azimuth"][()] = 2000
    with pytest.warns(ts.ModelWarning, match="outside the stated band in y"):
        ts.read(tmp_path / "a.h5")


def test_nisars_valid_samples_and_derived_products(tmp_path):
    write_nisar(tmp_path / "a.h5", HH=IMAGE, validSamplesSubSwath1=np.tile([20, 128], (len(IMAGE), 1)))
    assert ts.read(tmp_path / "a.h5").mask[5].tolist() == [False] * 20 + [True] * 108
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["science/LSAR/GCOV/grids/frequencyA/HHHV"] = IMAGE
    with pytest.raises(ts.InputError, match="GCOV product is multi-looked"):
        ts.read(tmp_path / "b.h5")
