import http.server
import threading

import numpy as np
import pytest
import rasterio
import tifffile
import torch

import torchsar as ts
from tests.io.files import banded, write_nisar, write_npy, write_raster, zipped
from torchsar.io.decoding.pixels import quiet
from torchsar.io.inputs import separate_inputs

BANDS = ts.Band(0.8, window="hamming"), ts.Band(0.65, window="hamming")
IMAGE = banded((96, 128), BANDS)
AMPLITUDE, PHASE = np.abs(IMAGE), np.angle(IMAGE)


def test_pages_are_channels(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([IMAGE, 2 * IMAGE]), photometric="minisblack")
    assert np.array_equal(ts.read(tmp_path / "a.tif").samples, [IMAGE, 2 * IMAGE])


def test_roi_pac_and_a_raw_file_that_is_cut_short(tmp_path):
    IMAGE.tofile(tmp_path / "a.slc")
    (tmp_path / "a.slc.rsc").write_text("WIDTH 128\nFILE_LENGTH 96\n")
    assert np.array_equal(ts.read(tmp_path).samples, IMAGE)
    IMAGE[:-1].tofile(tmp_path / "a.slc")
    with pytest.raises(ts.InputError, match="truncated"):
        ts.read(tmp_path / "a.slc")


def test_snaps_product_as_its_folder_its_dim_file_or_a_zip(tmp_path):
    data = tmp_path / "product" / "scene.data"
    data.mkdir(parents=True)
    for name, values in {
        "i_VV": IMAGE.real,
        "q_VV": IMAGE.imag,
        "i_VH": IMAGE.imag,
        "q_VH": IMAGE.real,
        "Amp": AMPLITUDE,
    }.items():
        write_raster(data / f"{name}.img", values, "ENVI")
    tags = '<MDATTR name="range_spacing" unit="m">2.3</MDATTR><MDATTR name="azimuth_spacing">13.9</MDATTR>'
    data.with_suffix(".dim").write_text(f"<Dimap_Document>{tags}</Dimap_Document>")
    for path in (data, data.with_suffix(".dim"), data.parent, zipped(tmp_path / "a.zip", data.parent)):
        image = ts.read(path, channel="VV")
        assert np.array_equal(image.samples, IMAGE)
        assert image.spacing == (2.3, 13.9)
    assert [each.name for each in separate_inputs([data.parent])] == ["scene-VH", "scene-VV"]


def test_any_product_in_a_zip(tmp_path):
    for name, write in (
        ("a.tif", lambda path: write_raster(path, IMAGE)),
        ("a.h5", lambda path: write_nisar(path, HH=IMAGE)),
    ):
        (folder := tmp_path / name[2:]).mkdir()
        write(folder / name)
        (folder / "README.txt").write_text("hello")
        write_raster(folder / "quicklook.tif", [AMPLITUDE.astype(np.uint16)] * 3)
        archive = zipped(tmp_path / f"{folder.name} (é).zip", folder)
        assert np.array_equal(ts.read(archive, rows=(10, 40)).samples, IMAGE[10:40])


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ([AMPLITUDE, PHASE], "look like amplitude and phase"),
        ([AMPLITUDE, np.degrees(PHASE) % 360], "look like amplitude and phase"),
        ([PHASE, AMPLITUDE], "input.parts"),
        ([PHASE, PHASE[::-1]], "input.parts"),
        ([20 * np.log10(AMPLITUDE / AMPLITUDE.mean()), PHASE], "input.parts"),
        ([20 * np.log10(AMPLITUDE) - 40, 20 * np.log10(AMPLITUDE[::-1]) - 46], "input.parts"),
        ([AMPLITUDE, AMPLITUDE[::-1], AMPLITUDE**2], "real values only"),
    ],
)
def test_bands_that_are_not_i_and_q(tmp_path, bands, message):
    with pytest.raises(ts.InputError, match=message):
        ts.read(write_raster(tmp_path / "a.tif", bands))


def test_polar_bands_by_key_by_name_and_in_scaled_integers(tmp_path):
    degrees = write_raster(tmp_path / "a.tif", [AMPLITUDE, np.degrees(PHASE) % 360])
    assert np.allclose(ts.read(degrees, parts="polar").samples, IMAGE, atol=1e-3)
    steps = np.array([0.01, 2 * np.pi / 65535])
    integers = (np.stack([AMPLITUDE, PHASE + np.pi]) / steps[:, None, None]).round().astype(np.uint16)
    named = write_raster(tmp_path / "b.tif", integers, descriptions=["amplitude", "phase"])
    with pytest.raises(ts.InputError, match="radians or degrees"):
        ts.read(named)
    with quiet(), rasterio.open(named, "r+") as file:
        file.scales, file.offsets = steps, (0, -np.pi)
    assert np.allclose(ts.read(named).samples, IMAGE, atol=0.03)


def test_the_bands_names_say_what_they_hold(tmp_path):
    other = IMAGE[::-1]
    for bands, expected in (
        ({"i_VV": IMAGE.real, "i_VH": other.real, "q_VV": IMAGE.imag, "q_VH": other.imag}, [IMAGE, other]),
        ({"Q": IMAGE.imag, "I": IMAGE.real}, IMAGE),
        ({"Intensity_VV": AMPLITUDE**2, "Phase_VV": PHASE}, IMAGE),
    ):
        path = write_raster(tmp_path / "a.tif", list(bands.values()), descriptions=list(bands))
        assert np.allclose(ts.read(path).samples, expected, atol=1e-3)
    with pytest.warns(ts.ModelWarning, match="as if amplitudes"):
        ts.read(write_raster(path, AMPLITUDE.astype(np.complex64)))


def test_a_last_axis_of_i_and_q_as_tifffile_writes_it(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([IMAGE.real, IMAGE.imag], -1))
    assert np.array_equal(ts.read(tmp_path / "a.tif").samples, IMAGE)


def test_envi_in_capitals_with_its_bytes_swapped_and_without_its_pixels(tmp_path):
    write_raster(tmp_path / "A.IMG", IMAGE, "ENVI")
    (tmp_path / "A.hdr").rename(tmp_path / "A.HDR")
    assert np.array_equal(ts.read(tmp_path).samples, IMAGE)
    IMAGE.byteswap().tofile(tmp_path / "A.IMG")
    with pytest.raises(ts.InputError, match="byte order"):
        ts.read(tmp_path / "A.HDR")
    (tmp_path / "A.IMG").unlink()
    with pytest.raises(ts.InputError, match="this is a header"):
        ts.read(tmp_path / "A.HDR")


def test_snaps_nodata_and_a_lost_part(tmp_path):
    (data := tmp_path / "a.data").mkdir()
    write_raster(data / "i_VV.img", with_border(0).real, "ENVI")
    write_raster(data / "q_VV.img", with_border(0).imag, "ENVI")
    nodata = "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>0.0</NO_DATA_VALUE>"
    (tmp_path / "a.dim").write_text(f"<Spectral_Band_Info><BAND_NAME>i_VV</BAND_NAME>{nodata}</Spectral_Band_Info>")
    assert np.array_equal(ts.read(tmp_path / "a.dim").mask, with_border(0) != 0)
    write_raster(data / "i_VH.img", IMAGE.real, "ENVI")
    with pytest.raises(ts.InputError, match=r"q_VH\.img, is missing"):
        ts.read(tmp_path / "a.dim")


def test_images_of_two_places_are_doubted_as_channels(tmp_path):
    for east in (0, 140_000):
        write_raster(tmp_path / f"{east}.tif", IMAGE, crs="EPSG:32631", transform=rasterio.Affine(2, 0, east, 0, -2, 0))
    with pytest.warns(ts.ModelWarning, match="one place"):
        ts.read(tmp_path)


def with_border(fill):
    return np.where(np.add.outer(np.arange(96) // 3, np.arange(128)) < 40, fill, IMAGE).astype(np.complex64)


def masked(path):
    write_raster(path, with_border(5e3))
    with quiet(), rasterio.open(path, "r+") as file:
        file.write_mask(with_border(0) != 0)


FILLS = {
    "declared": lambda path: write_raster(path, with_border(-9999 - 9999j), nodata=-9999),
    "declared, in real bands": lambda path: write_raster(
        path, with_border(-9999 - 9999j).view("f4").reshape(96, 128, 2).transpose(2, 0, 1), nodata=-9999
    ),
    "undeclared": lambda path: write_raster(path, with_border(-32768)),
    "zero": lambda path: write_raster(path, with_border(0), nodata=0),
    "NaN in an array": lambda path: write_npy(path, with_border(np.nan)),
    "a mask": masked,
}


@pytest.mark.parametrize("name", FILLS)
def test_fill_is_missing_and_stays_out_of_the_band(tmp_path, name):
    FILLS[name](tmp_path / "a.tif")
    image = ts.read(tmp_path / "a.tif")
    assert np.array_equal(image.mask, with_border(0) != 0)
    assert np.array_equal(image.samples, with_border(0))
    assert [band.width for band in image.bands] == pytest.approx([0.8, 0.65], abs=0.04)


def test_a_dark_integer_pixel_is_no_fill(tmp_path):
    dark = (IMAGE / 30).round()
    assert (dark == 0).mean() > 0.05
    image = ts.read(write_raster(tmp_path / "a.tif", dark, dtype="complex_int16", nodata=0))
    assert (~image.mask).float().mean() < 0.3 * (dark == 0).mean()
    assert image.mask[torch.from_numpy(dark.real == 0) & torch.from_numpy(dark.imag != 0)].all()


@pytest.mark.parametrize("tiles", [None, {"size": 80, "overlap": 16}])
def test_what_lies_beside_missing_pixels_keeps_its_level(tiles):
    present = torch.from_numpy(with_border(0) != 0)
    whole, cut = (
        ts.reconstruct(ts.ComplexImage(IMAGE, 1.0, BANDS, mask=mask), "learned", tiles=tiles)
        for mask in (None, present)
    )
    assert torch.equal(cut.power.isnan(), ~present)
    assert torch.equal(cut.extras["missing"], ~present)
    beside = present & ~present.roll(4, 1)
    assert abs(10 * (cut.power[beside].mean() / whole.power[beside].mean()).log10()) < 0.5


@pytest.fixture
def server():
    """A web server on this machine, and the requests that it got."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}/a.tif", requests
        listening.shutdown()


def vrt(source):
    band = f'<VRTRasterBand dataType="CFloat32" band="1"><SimpleSource><SourceFilename>{source}</SourceFilename>'
    return f'<VRTDataset rasterXSize="128" rasterYSize="96">{band}</SimpleSource></VRTRasterBand></VRTDataset>'


@pytest.mark.parametrize("lure", ["a.tif", "a.tif.ovr", "a.tif.msk", "a.tif.aux.xml", "tag"])
def test_no_file_leads_to_a_url_or_to_another_folder(tmp_path, server, lure):
    url, requests = server
    (tmp_path / "in").mkdir()
    path = tmp_path / "in" / "a.tif"
    for target in (url, f"/vsicurl/{url}", write_raster(tmp_path / "secret.tif", IMAGE)):
        write_raster(path, IMAGE)
        if lure == "tag":
            with quiet(), rasterio.open(path, "r+") as file:
                file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=target)
        elif lure.endswith(".xml"):
            item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{target}</MDI></Metadata>'
            path.with_name(lure).write_text(f"<PAMDataset>{item}</PAMDataset>")
        else:
            path.with_name(lure).write_text(vrt(target))
        with pytest.raises(ts.InputError, match="not followed"):
            ts.read(path)
        for file in path.parent.iterdir():
            file.unlink()
    assert requests == []


def test_an_hdf5_link_to_another_file_is_not_followed(tmp_path):
    import h5py

    write_nisar(tmp_path / "secret.h5", HH=IMAGE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["science"] = h5py.ExternalLink(str(tmp_path / "secret.h5"), "science")
    with pytest.raises(ts.InputError, match="not followed"):
        ts.read(tmp_path / "a.h5")


@pytest.mark.parametrize("side", [48, 96, 128])
@pytest.mark.parametrize("width", [0.5, 0.8])
def test_the_band_of_a_small_cut_with_no_window_and_no_noise(tmp_path, side, width):
    cut = banded((2 * side, 2 * side), [ts.Band(width)] * 2)[:side, :side]
    assert ts.read(write_npy(tmp_path / "a.npy", cut)).bands[0].width == pytest.approx(width, abs=0.03)
