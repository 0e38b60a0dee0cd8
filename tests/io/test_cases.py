"""Files with one trait each of those that people really have, and what each must give."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch

import torchsar as ts
from torchsar.io.decoding.pixels import quiet


@pytest.fixture
def cases(real_data):
    return real_data / "cases"


@pytest.fixture
def truth(cases):
    return np.load(cases / "truth.npy")


def peaks(result, count):
    power, found = result.power.clone(), []
    for _ in range(count):
        row, column = divmod(int(power.argmax()), power.shape[1])
        found.append((float(result.grid.x[column]), float(result.grid.y[row])))
        power[max(row - 6, 0) : row + 7, max(column - 6, 0) : column + 7] = 0
    return sorted(found)


@pytest.mark.parametrize(
    ("name", "spacing"),
    [
        *((name, (1, 1)) for name in ("predictor2_cint16.tif", "cog_cfloat32.tif", "snap_i_q_intensity.tif")),
        *((name, (1, 1)) for name in ("iq_first_axis.npy", "iq_offset_binary_uint16.npy", "matlab_v4.mat")),
        *((name, (1, 1)) for name in ("envi.slc", "envi.hdr", "isce.slc", "terrasar.cos")),
        ("iceye.h5", (0.42, 0.19)),
        ("csk.h5", (1.1, 2.2)),
        ("nisar_frequency_b_only.h5", (24.98, 4.5)),
        ("capella_like.tif", (1.14, 1.09)),
        ("utm_complex.tif", (5, 10)),
    ],
)
def test_the_pixels_the_spacing_and_the_band(cases, truth, name, spacing):
    image = ts.read(cases / name)
    assert np.array_equal(image.samples, truth)
    assert image.spacing == pytest.approx(spacing)
    assert [(band.width, band.drift) for band in image.bands] == [(pytest.approx(w, abs=0.02), 0) for w in (0.8, 0.65)]


def test_what_is_not_i_and_q_is_never_taken_for_it(cases, truth, cli):
    with pytest.raises(ts.InputError, match=r"input\.parts=polar"):
        ts.read(cases / "amplitude_phase.tif")
    assert np.allclose(ts.read(cases / "amplitude_phase.tif", parts="polar").samples, truth, atol=1e-3)
    with pytest.raises(ts.InputError, match="real values only"):
        ts.read(cases / "grd_vv_vh_amplitudes.tif")
    assert "offset of 32768" in cli("info", cases / "iq_offset_binary_uint16.npy")
    dual = ts.read(cases / "snap_dualpol_i_q_i_q.tif").samples
    assert len(dual) == 2
    assert np.array_equal(dual[0], truth)


@pytest.mark.parametrize("name", ["nodata_9999.tif", "nodata_nan.tif", "nisar_gslc.h5"])
def test_fill_is_missing(cases, truth, name):
    image = ts.read(cases / name)
    assert not image.mask[:, :20].any()
    assert np.array_equal(image.samples[:, 20:], truth[:, 20:])
    assert image.bands[0].width == pytest.approx(0.8, abs=0.02)
    assert image.spacing == ((10, 5) if "gslc" in name else (1, 1))
    assert torch.equal(ts.reconstruct(image, iterations=3).power.isnan(), ~image.mask)


def test_sparse_files_are_zero_where_unwritten(cases, truth):
    with quiet(), rasterio.open(cases / "sparse_overviews.tif") as file:
        assert np.array_equal(ts.read(cases / "sparse_overviews.tif").samples, file.read(1))
    assert np.array_equal(ts.read(cases / "sparse_deflate.tif").samples, truth * (np.arange(192) < 128))


def test_a_sidecar_is_no_second_input(cases, truth, tmp_path):
    for name in ("envi.slc", "envi.hdr"):
        shutil.copy(cases / name, tmp_path)
    for paths in (tmp_path, sorted(tmp_path.iterdir()), [cases / "isce.slc", cases / "isce.slc.xml"]):
        assert np.array_equal(ts.read(paths).samples, truth)


def test_bursts_without_metadata_are_found_and_their_points_stay_whole(cases):
    image = ts.read(cases / "tops_three_bursts.tif")
    assert [first + 2250 for first, _ in image.bands[1].bursts] == pytest.approx([0, 1500, 3000], abs=1)
    assert not image.mask[1500].any()  # the empty lines between bursts
    magnitudes = ts.reconstruct(image).image.abs().nan_to_num()
    for burst in range(3):
        rows = slice(1500 * burst, 1500 * burst + 1500)
        assert magnitudes[rows].max() > 0.93 * image.samples[rows].abs().max()


def test_echoes_are_recognised_and_imaged_once_named(cases):
    with pytest.raises(ts.InputError, match=r"raw echoes.*input\.frequencies=freq_GHz and input\.angles=azimuth_deg"):
        ts.read(cases / "echoes_with_angles.mat")
    data = ts.read(cases / "echoes_with_angles.mat", frequencies="freq_GHz", angles="azimuth_deg")
    found = peaks(ts.reconstruct(data, "matched", grid=ts.Grid(100, 0.05)), 2)
    assert found == [pytest.approx(each, abs=0.03) for each in ((-1.25, 1.5), (1, -0.5))]


def test_gigahertz(cases, cli):
    assert "taken as GHz" in cli("info", cases / "frequencies_in_ghz.npz")
    result = ts.reconstruct(ts.read(cases / "frequencies_in_ghz.npz"), "matched", grid=ts.Grid(200, 0.05))
    assert peaks(result, 1)[0] == pytest.approx((2, 3), abs=max(result.grid.spacing) / 2)


@pytest.mark.parametrize(("name", "place"), [("iarp.cphd", (0, 0)), ("iarp_h.cphd", (0, 0)), ("nan.cphd", (12, -7))])
def test_cphd_points_lie_from_the_image_areas_reference(cases, name, place):
    result = ts.reconstruct(ts.read(cases / name), "matched", grid=ts.Grid(200, 0.25))
    assert peaks(result, 1)[0] == pytest.approx(place, abs=0.13)


def test_capellas_sign_is_doubted(cases):
    with pytest.warns(ts.ModelWarning, match=r"set input\.sign=(-?1)") as caught:
        ts.read(cases / "capella.cphd")
    data = ts.read(cases / "capella.cphd", sign=int(str(caught[0].message).rpartition("=")[2]))
    assert peaks(ts.reconstruct(data, "matched", grid=ts.Grid(200, 0.25)), 1)[0] == pytest.approx((12, -7), abs=0.13)


def test_the_turntables_aircraft_in_either_axis_order(real_data, tmp_path):
    from scipy.io import loadmat

    (file,) = (real_data / "turntable").iterdir()
    np.save(tmp_path / "turned.npy", loadmat(file)["Sig"].T)
    np.save(tmp_path / "as it is.npy", loadmat(file)["Sig"])
    for path in (file, tmp_path / "turned.npy", tmp_path / "as it is.npy"):
        with pytest.raises(ts.InputError, match="raw echoes"):
            ts.read(path)
        data = ts.read(path, frequencies=(215.184e9, 227.978e9), angles=(-1.681875, 1.681875))
        assert data.samples.shape == (300, 500)
        result = ts.reconstruct(data, "matched", grid=ts.Grid(160, 0.004))
        assert np.abs(peaks(result, 1)[0]) == pytest.approx((0.177, 0.075), abs=0.004)


def test_a_lone_point_has_its_stated_bands_and_no_drift(real_data, tmp_path):
    image = ts.read(real_data / "more" / "REE_RSLC_out17.h5")
    assert [band.width for band in image.bands] == pytest.approx([0.833, 0.727], abs=1e-3)
    np.save(tmp_path / "bare.npy", image.samples.numpy())
    assert not any(band.drift for band in (*image.bands, *ts.read(tmp_path / "bare.npy").bands))


def test_a_sicd_of_the_first_version(real_data, cli):
    from tests.io.nga import by_sarpy

    path = real_data / "more" / "cropped_sicd_040.nitf"
    assert np.array_equal(ts.read(path).samples, by_sarpy(path)[0])
    cli("enhance", path, "output=out")
    assert {"result.nitf", "power.tiff"} < set(json.loads(Path("out/report.json").read_text())["files"])


def test_coarse_angles_give_no_ghosts(cases):
    data = ts.read(cases / "wide_coarse.npz")
    assert data.geometry.unambiguous_extent[1] == pytest.approx(0.97, abs=0.01)
    found = np.array(sorted(ts.reconstruct(data, "anisotropy").extras["locations"].tolist()))
    assert found == pytest.approx(np.array([[-0.5, 0.125], [0, 0.5], [0.75, -0.25]]), abs=2e-3)
