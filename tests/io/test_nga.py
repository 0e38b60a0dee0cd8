import numpy as np
import pytest
import torch
from sarkit.verification import CphdConsistency

import torchsar as ts
from tests.helpers import point_data, relative_error
from tests.io.files import banded, write_raster
from tests.io.nga import SICDS, by_sarpy, failures, write_cphd, write_sicd
from torchsar.io.band_estimation.spectrum import estimate_bands


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("sample_format", "tolerance"), [("CF8", 2e-3), ("CI4", 2e-3), ("CI2", 1e-2)])
def test_gotcha_as_cphd_images_as_the_mat_files_do(gotcha, tmp_path, sign, sample_format, tolerance):
    """The .mat files' frequencies are uneven by their rounding to float32, which CPHD cannot express."""
    path = write_cphd(tmp_path / "a.dat", gotcha, sign, sample_format)
    assert failures(CphdConsistency, path, thorough=True) == set()
    images = [ts.reconstruct(data, "matched", grid=ts.Grid(256, 0.2)).image for data in (ts.read(path), gotcha)]
    assert relative_error(*images) < tolerance


def test_cphd_pulse_selection_sign_override_and_frequencies_per_pulse(tmp_path):
    def hop(root, parameters):
        for name in ("SC0", "FX1", "FX2"):
            parameters[name][1::2] += 1e6

    data = point_data(snr=10)
    part = ts.read(write_cphd(tmp_path / "a.cphd", data, edit=hop), pulses=(4, 10), sign=-1, channel="HH")
    assert relative_error(part.samples, data.samples[4:10].conj()) < 1e-6
    assert relative_error(part.geometry.positions, data.geometry.positions[4:10]) < 1e-9
    assert (part.geometry.frequencies[1] - part.geometry.frequencies[0]).tolist() == pytest.approx([1e6] * 32)


def compress(root, _):
    root["Data"]["SignalCompressionID"] = "zip"
    root["Data"]["Channel"][0]["CompressedSignalSize"] = 32 * 32 * 8


REFUSED = {
    "time-domain": lambda root, _: root["Global"].update(DomainType="TOA"),
    "compressed": compress,
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_the_model_cannot_represent_is_refused_by_name(tmp_path, name):
    with pytest.raises(ts.InputError, match=name):
        ts.read(write_cphd(tmp_path / "a.cphd", point_data(), edit=REFUSED[name]))


@pytest.mark.parametrize("name", SICDS)
def test_real_sicd_pixels_equal_sarpys(real_data, name):
    pixels, _ = by_sarpy(real_data / "sicd" / name)
    assert np.array_equal(ts.read(real_data / "sicd" / name).samples, pixels)
    assert np.array_equal(ts.read(real_data / "sicd" / name, rows=(1, 4), columns=(2, 3)).samples, pixels[1:4, 2:3])


@pytest.mark.parametrize(
    ("pixel_type", "table"),
    [("RE32F_IM32F", None), ("RE16I_IM16I", None), ("AMP8I_PHS8I", np.arange(256.0) ** 1.5)],
)
def test_every_pixel_type_equals_sarpys(real_data, tmp_path, pixel_type, table):
    path = write_sicd(tmp_path / "a.ntf", real_data / "xml" / "example-sicd-1.3.0.xml", pixel_type, table=table)
    assert relative_error(ts.read(path).samples, by_sarpy(path)[0]) < 1e-6


def test_the_band_in_the_metadata_is_the_band_in_the_pixels(real_data):
    image = ts.read(real_data / "sicd" / SICDS[0])
    for stated, found in zip(image.bands, estimate_bands(image.samples.numpy()), strict=True):
        assert (stated.width, stated.center) == pytest.approx((found.width, found.center), abs=0.06)


def test_two_cphd_files_join(tmp_path):
    data = point_data(snr=10)
    files = [write_cphd(tmp_path / f"{n}.cphd", data.select(torch.arange(n, n + 16)), sign=1) for n in (16, 0)]
    assert relative_error(ts.read(files).samples, data.samples) < 1e-6


def test_a_nitf_that_is_no_sicd_is_told_from_a_damaged_one(real_data, tmp_path):
    with pytest.raises(ts.InputError, match="NITF file but no SICD"):
        ts.read(write_raster(tmp_path / "photo.ntf", np.ones((8, 8), np.uint8), "NITF"))
    (tmp_path / "cut.ntf").write_bytes((real_data / "sicd" / SICDS[0]).read_bytes()[:30_000])
    with pytest.raises(ts.InputError, match="truncated"):
        ts.read(tmp_path / "cut.ntf")


def test_a_sicds_unstated_window_is_estimated_within_its_stated_band(real_data, tmp_path):
    def widen(root):
        root["Grid"]["Col"]["ImpRespWid"] *= 1.47

    bands = ts.Band(0.7988, window="hamming"), ts.Band(0.7883, -0.1)
    xml, image = real_data / "xml" / "example-sicd-1.3.0.xml", banded((64, 96), bands)
    found = ts.read(write_sicd(tmp_path / "a.ntf", xml, "RE32F_IM32F", image.shape, image=image, edit=widen)).bands[0]
    assert found.width == pytest.approx(0.7988, abs=1e-4)
    assert relative_error(found.response(96), bands[0].response(96)) < 0.08
