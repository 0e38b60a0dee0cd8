"""Parts and channels in any arrangement, fill that nothing marks, packed values and map grids."""

from itertools import permutations

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import torchsar as ts
from tests.helpers import point_data, save_npz
from tests.io.files import banded, write_nisar, write_npy, write_raster
from tests.io.nga import write_sicd
from torchsar.data import Header
from torchsar.data.image_file import ImageFile
from torchsar.io.decoding.missing import without_zero_fill
from torchsar.io.decoding.pixels import quiet

BANDS = ts.Band(0.8, window="hamming"), ts.Band(0.65, window="hamming")
STACK = np.stack([banded((40, 56), BANDS, seed) for seed in range(20)])
IMAGE, PARTS = STACK[0], np.stack([STACK.real, STACK.imag], -1)


@pytest.mark.parametrize("channels", [1, 3, 20])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_channels_on_any_axis(tmp_path, channels, axis):
    image = ts.read(write_npy(tmp_path / "a.npy", np.moveaxis(STACK[:channels], 0, axis)))
    assert np.array_equal(image.samples, STACK[:channels].squeeze())


@pytest.mark.parametrize("places", list(permutations(range(4), 2)))
def test_channels_and_parts_on_any_axes(tmp_path, places):
    assert np.array_equal(
        ts.read(write_npy(tmp_path / "a.npy", np.moveaxis(PARTS[:3], (0, 3), places))).samples, STACK[:3]
    )


def test_an_arrangement_that_cannot_be_told_is_said_and_can_be_set(tmp_path):
    path = write_npy(tmp_path / "a.npy", np.moveaxis(PARTS[:2], 3, 0))
    with pytest.warns(ts.ModelWarning, match=r"input\.channel_axis"):
        ts.read(path)
    assert np.array_equal(ts.read(path, channel_axis=1).samples, STACK[:2])
    with pytest.raises(ts.InputError, match="bare arrays only"):
        ts.read(write_nisar(tmp_path / "a.h5", HH=IMAGE), channel_axis=0)


def test_polarizations_in_arrays_pairs_and_pages(tmp_path):
    np.savez(tmp_path / "a.npz", slc_VV=STACK[0], slc_VH=STACK[1])
    pairs = {
        f"{name}_{part}": getattr(STACK[n], part) for n, name in enumerate(("VV", "VH")) for part in ("imag", "real")
    }
    savemat(tmp_path / "a.mat", pairs | {"distortion": np.eye(2) * 1j})
    for name in ("a.npz", "a.mat"):
        image = ts.read(tmp_path / name)
        assert (image.header.channels, np.array_equal(image.samples, STACK[:2])) == (("VV", "VH"), True)
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(STACK[:5], 0, -1), photometric="minisblack")
    assert np.array_equal(ts.read(tmp_path / "a.tif").samples, STACK[:5])


@pytest.mark.parametrize("lost", [1j * IMAGE.imag, (1 + 1j) * IMAGE.real, np.stack([IMAGE, IMAGE.real + 0j])])
def test_a_lost_part_is_said(tmp_path, lost):
    with pytest.warns(ts.ModelWarning, match="one part was lost"):
        ts.read(write_npy(tmp_path / "a.npy", lost))


def test_the_names_of_fields_say_which_is_which(tmp_path):
    for names in ("Q,I", "i,r", "imag,real"):
        path = write_npy(tmp_path / "a.npy", np.rec.fromarrays([IMAGE.imag, IMAGE.real], names=names))
        assert np.array_equal(ts.read(path).samples, IMAGE)
    with pytest.raises(ts.InputError, match="not I and Q"):
        ts.read(write_npy(path, np.rec.fromarrays([np.abs(IMAGE), np.angle(IMAGE)], names="amplitude,phase")))


def test_our_npz_takes_receivers(tmp_path):
    data = point_data()
    arrays = dict(np.load(save_npz(tmp_path / "a.npz", data)))
    np.savez(tmp_path / "b.npz", **arrays, receivers=arrays["positions"] + [0, 900, 0])
    assert (ts.read(tmp_path / "b.npz").geometry.receivers - data.geometry.positions)[:, 1].mean() == pytest.approx(900)


def test_zero_lines_and_borders_are_missing_but_not_zeros_around_points(tmp_path):
    present = np.add.outer(np.arange(40) // 8, np.arange(56)) > 20
    present[18], present[:, 40] = False, False
    present &= np.arange(56) < 55 - np.arange(40)[:, None] % 7
    assert np.array_equal(ts.read(write_npy(tmp_path / "a.npy", IMAGE * present)).mask, present)
    assert ts.read(write_npy(tmp_path / "a.npy", np.pad([[1j, 2]], 30))).mask is None
    assert ts.read(write_npy(tmp_path / "a.npy", (STACK / 40).round()[:4])).mask is None


@given(*[st.integers(0, 39)] * 2, *[st.integers(1, 30)] * 2)
def test_what_is_missing_does_not_depend_on_the_window(top, left, height, width):
    values = IMAGE * (np.add.outer(np.arange(40), np.arange(56)) > 18)
    image = without_zero_fill(ImageFile(values.shape, lambda *window: values[window], Header()))
    window = slice(top, min(top + height, 40)), slice(left, min(left + width, 56))
    assert np.array_equal(image.pixels(*window), image.whole()[window], equal_nan=True)


def test_sicds_valid_data_keep_their_level(real_data, tmp_path):
    rows, columns = np.indices((96, 96))
    valid = rows + columns <= 120
    scene = banded((96, 96), [ts.Band(0.79)] * 2)

    def read(name, image, corners):
        def edit(root):
            root["ImageData"].update({"FirstRow": 100, "FirstCol": 200, "ValidData": np.add(corners, (100, 200))})
            for axis in ("Row", "Col"):
                root["Grid"][axis].pop("DeltaKCOAPoly")

        xml = real_data / "xml/example-sicd-1.3.0.xml"
        return ts.read(write_sicd(tmp_path / name, xml, "RE32F_IM32F", (96, 96), image=image, edit=edit))

    cut = read("a.ntf", np.where(valid, scene, scene / 100), [(0, 0), (0, 95), (25, 95), (95, 25), (95, 0)])
    whole = read("b.ntf", scene, [(0, 0), (0, 95), (95, 95), (95, 0)])
    assert np.array_equal(cut.mask, valid)
    assert whole.mask is None
    ours, true = (ts.reconstruct(each, "dedr").power[valid].mean() for each in (cut, whole))
    assert ours / true == pytest.approx(1, abs=0.03)


def test_gdals_scale_on_a_complex_band(tmp_path):
    path = write_raster(tmp_path / "a.tif", (100 * IMAGE).round(), dtype="complex_int16")
    with quiet(), rasterio.open(path, "r+") as file:
        file.scales = [0.01]
    assert np.allclose(ts.read(path).samples, IMAGE, atol=0.01)


@pytest.mark.parametrize(("crs", "north", "metres"), [("EPSG:3857", 8_399_738, 5.0), ("EPSG:32631", 6_650_000, 10.0)])
def test_the_spacing_is_on_the_ground(tmp_path, crs, north, metres):
    path = write_raster(tmp_path / "a.tif", IMAGE, crs=crs, transform=rasterio.Affine(10, 0, 4e5, 0, -10, north))
    assert ts.read(path).spacing == pytest.approx((metres, metres), rel=0.005)


@pytest.mark.parametrize(("first", "step", "is_placed"), [(8e5, 2.3, False), (3.0, 1.0, False), (12.0, 1e-4, True)])
def test_isces_radar_coordinates_are_no_place(tmp_path, first, step, is_placed):
    where = {"crs": "EPSG:4326", "transform": rasterio.Affine(step, 0, first, 0, -step, 40)}
    assert bool(ts.read(write_raster(tmp_path / "a.slc", IMAGE, "ISCE", **where)).header.georeference) == is_placed


@pytest.mark.parametrize("order", ["yx", "xy"])
@pytest.mark.parametrize(("east", "north"), [(1, -1), (1, 1), (-1, -1)])
def test_a_cf_grid_in_any_order_puts_the_pixel_in_its_place(tmp_path, order, east, north):
    coordinates = {"x": (400 + 0.005 * np.arange(56))[::east], "y": (3800 + 0.01 * np.arange(40))[::north]}
    pixels = IMAGE.copy()
    pixels[7, 30], pixels[3, 3] = 300, np.nan
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("crs", data=0).attrs["crs_wkt"] = rasterio.CRS.from_epsg(32611).to_wkt()
        for axis, values in coordinates.items():
            file.create_dataset(axis, data=values).make_scale()
            file[axis].attrs["units"] = "km" if east > 0 else "kilometres"
        for name, part in (("i", pixels.real), ("q", pixels.imag)):
            stored = np.where(np.isnan(pixels), -32768, np.nan_to_num(part * 100).round()).astype("i2")
            file[name] = stored if order == "yx" else stored.T
            file[name].attrs.update({"grid_mapping": "crs", "scale_factor": 0.01, "_FillValue": np.int16(-32768)})
            for index, axis in enumerate(order):
                file[name].dims[index].attach_scale(file[axis])
    image = ts.read(tmp_path / "a.nc")
    row, column = divmod(int(image.samples.abs().argmax()), 56)
    a, _, c, _, e, f = image.header.georeference.transform
    assert (image.samples[row, column], int((~image.mask).sum())) == (300, 1)
    assert (a, *image.spacing) == pytest.approx((5, 5, 10))
    assert (a * (column + 0.5) + c, e * (row + 0.5) + f) == pytest.approx(
        (1e3 * coordinates["x"][30], 1e3 * coordinates["y"][7])
    )


def test_a_quicklook_does_not_fail_a_folder(cli, tmp_path):
    (tmp_path / "in/PREVIEW").mkdir(parents=True)
    write_raster("in/slc.tif", IMAGE)
    write_raster("in/PREVIEW/a.tif", np.abs(IMAGE))
    assert "is a picture with no phase" in cli("enhance", "in", "output=out")
    assert "real values only" in cli("reconstruct", "in/slc.tif", "in/PREVIEW/a.tif", fails=True)
