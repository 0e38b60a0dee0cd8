"""Bare pixels under each kind of header."""

import gzip

import numpy as np
import pytest
import rasterio
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchsar as ts
from tests.io.files import banded, write_npy, write_raster, zipped
from torchsar.io.blame import UNFORESEEN

BANDS = [ts.Band(0.8, window="hamming")] * 2
STACK = np.stack([banded((20, 24), BANDS, seed).round() for seed in range(3)])
IMAGE = STACK[0]
BAND = '<VRTRasterBand dataType="{}" subClass="VRTRawRasterBand"><SourceFilename>{}</SourceFilename>{}</VRTRasterBand>'
HEADERS = {
    "a.slc.hdr": "ENVI\nsamples = 24\nlines = 20\nbands = 1\ndata type = 6\nbyte order = 1\n",
    "a.slc.par": "range_samples: 24\nazimuth_lines: 20\nimage_format: FCOMPLEX\n",
    "other.vrt": '<VRTDataset rasterXSize="24" rasterYSize="20">'
    + BAND.format("CFloat32", "/moved/since/a.slc", "<ByteOrder>MSB</ByteOrder>")
    + "</VRTDataset>",
    "a.slc.rsc": "WIDTH 24\nFILE_LENGTH 20\n",
}
reusing_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)


def write(folder, name, pixels=IMAGE, more=b""):
    (folder / name).write_text(HEADERS[name])
    (folder / "a.slc").write_bytes(pixels.astype("<c8" if name.endswith("rsc") else ">c8").tobytes() + more)
    return folder / "a.slc"


@pytest.mark.parametrize("name", HEADERS)
def test_a_header_must_fit_its_file(tmp_path, name):
    (folder := tmp_path / "in").mkdir()
    for path in (write(folder, name), folder / name, folder, zipped(tmp_path / "a.zip", folder)):
        assert np.array_equal(ts.read(path, rows=(3, 20)).samples, IMAGE[3:])
    with pytest.raises(ts.InputError, match=r"truncated.*3840 bytes but 3648"):
        ts.read(write(folder, name, IMAGE[:-1]))
    with pytest.raises(ts.InputError, match=r"3,840.*4,160 bytes, as for 26 columns"):
        ts.read(write(folder, name, np.pad(IMAGE, ((0, 0), (0, 2)))))
    with pytest.warns(ts.ModelWarning, match=r"3,840.*3,848 bytes"):
        ts.read(write(folder, name, more=bytes(8)))


def test_a_second_array_in_an_npy_file_is_said(tmp_path):
    (tmp_path / "b.npy").write_bytes(2 * write_npy(tmp_path / "a.npy", IMAGE).read_bytes())
    with pytest.warns(ts.ModelWarning, match="the rest is left out"):
        ts.read(tmp_path / "b.npy")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_as_gdal_writes_it_and_with_a_byte_order_mark(tmp_path, interleave):
    where = {"crs": "EPSG:32631", "transform": rasterio.Affine(2, 0, 5e5, 0, -3, 4e6)}
    path = write_raster(tmp_path / "a.img", STACK, "ENVI", interleave=interleave, **where)
    text = (tmp_path / "a.hdr").read_text()
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "a.hdr").write_text(text, encoding=encoding)
        image = ts.read(path)
        assert np.array_equal(image.samples, STACK)
        assert (image.spacing, image.header.georeference.crs) == ((2, 3), "EPSG:32631")
    (tmp_path / "a.hdr").write_text(text + "file compression = 1\n")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(ts.read(path, columns=(2, 22)).samples, STACK[..., 2:22])


def test_gammas_integers_behind_a_line_header(tmp_path):
    lines = np.stack([IMAGE.real, IMAGE.imag], -1).reshape(20, 48)
    np.pad(lines, ((0, 0), (6, 0))).astype(">i2").tofile(tmp_path / "a.slc")
    (tmp_path / "a.slc.par").write_text(HEADERS["a.slc.par"].replace("FCOMPLEX", "SCOMPLEX") + "line_header_size: 12\n")
    assert np.array_equal(ts.read(tmp_path / "a.slc").samples, IMAGE)


@pytest.mark.parametrize(("kind", "dtype"), [("SCOMPLEX", "<i2"), ("FCOMPLEX", "<f4")])
def test_whole_numbers_in_the_wrong_byte_order(tmp_path, kind, dtype):
    (9 * np.stack([IMAGE.real, IMAGE.imag], -1)).astype(dtype).tofile(tmp_path / "a.slc")
    (tmp_path / "a.slc.par").write_text(HEADERS["a.slc.par"].replace("FCOMPLEX", kind))
    with pytest.raises(ts.InputError, match="byte order"):
        ts.read(tmp_path / "a.slc")


@reusing_fixtures
@given(
    lines=st.permutations([*HEADERS["a.slc.hdr"].splitlines()[1:], "; lines = 3", "description = {a\nlines = 7}", ""]),
    equals=st.sampled_from(["=", " = ", "\t=\t", "\u00a0= "]),
    end=st.sampled_from(["\n", "\r\n", "\r", "  \n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_spelling_of_an_envi_header(tmp_path, lines, equals, end, case, encoding):
    path = write(tmp_path, "a.slc.hdr")
    (tmp_path / "a.slc.hdr").write_bytes(case(end.join(["ENVI", *lines])).replace(" = ", equals).encode(encoding))
    assert np.array_equal(ts.read(path).samples, IMAGE)


@pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")
@pytest.mark.parametrize("name", list(HEADERS)[:3])
@reusing_fixtures
@given(place=st.floats(0, 0.999), letter=st.sampled_from('019-,. \n=x<"'))
def test_a_typo_in_a_header_gives_the_pixels_a_warning_or_a_clear_error(tmp_path, name, place, letter):
    path, at = write(tmp_path, name), int(place * len(HEADERS[name]))
    (tmp_path / name).write_text(HEADERS[name][:at] + letter + HEADERS[name][at + 1 :])
    try:
        image = ts.read(path)
    except ts.InputError as error:
        assert UNFORESEEN not in str(error)
    else:
        assert image.header.provenance.warnings or np.array_equal(image.samples, IMAGE)
