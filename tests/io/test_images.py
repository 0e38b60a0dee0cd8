import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.io import savemat

import torchsar as ts
from tests.helpers import point_data, randn
from tests.io.files import write_matlab_73, write_mstar, write_nisar, write_npy, write_raster
from torchsar import metrics
from torchsar.core import errors

IMAGE = (100 * randn(36, 40)).numpy().round()
PAIRS = np.stack([IMAGE.real, IMAGE.imag], -1).astype(np.int16)
WRITERS = {
    "npy": lambda path: write_npy(path, IMAGE),
    "npy, big-endian, Fortran": lambda path: write_npy(path, np.asfortranarray(IMAGE.astype(">c8"))),
    "npy, integer pairs": lambda path: write_npy(path, np.asfortranarray(PAIRS)),
    "tiff": lambda path: tifffile.imwrite(path, IMAGE.astype(">c8"), byteorder=">"),
    "tiff, compressed tiles": lambda path: tifffile.imwrite(path, IMAGE, tile=(16, 16), compression="zlib"),
    "tiff, pairs": lambda path: tifffile.imwrite(
        path, PAIRS, photometric="minisblack", planarconfig="contig", rowsperstrip=5
    ),
    "tiff, planes": lambda path: tifffile.imwrite(
        path, PAIRS.transpose(2, 0, 1), photometric="minisblack", planarconfig="separate"
    ),
    "matlab": lambda path: savemat(
        path, {"a": {"b": IMAGE, "note": "x"}, "c": 1}, appendmat=False, do_compression=True
    ),
    "matlab 7.3": lambda path: write_matlab_73(path, a__b=IMAGE, c=1.0),
    "tiff, LZW with a predictor": lambda path: write_raster(
        path, IMAGE, dtype="complex_int16", compress="lzw", predictor=2
    ),
    "tiff, zstd": lambda path: write_raster(path, PAIRS.transpose(2, 0, 1), compress="zstd"),
    "npy, parts first": lambda path: write_npy(path, PAIRS.transpose(2, 0, 1)),
    "npy, offset binary": lambda path: write_npy(path, (PAIRS.astype(int) + 2**15).astype(np.uint16)),
    "envi": lambda path: write_raster(path, IMAGE.astype("c8"), "ENVI"),
    "isce": lambda path: write_raster(path, IMAGE.astype("c8"), "ISCE"),
    "matlab 4": lambda path: savemat(path, {"a": IMAGE}, appendmat=False, format="4"),
    "matlab, parts apart": lambda path: savemat(path, {"slc_re": IMAGE.real, "slc_im": IMAGE.imag}, appendmat=False),
    "nisar": lambda path: write_nisar(path, HH=IMAGE),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_pixels_whatever_the_extension(tmp_path, name):
    WRITERS[name](tmp_path / "image.DAT")
    assert np.array_equal(ts.read(tmp_path / "image.DAT").samples, IMAGE)
    assert np.array_equal(ts.read(tmp_path / "image.DAT", rows=(7, 33), columns=(18, 35)).samples, IMAGE[7:33, 18:35])


def test_an_mstar_scene(tmp_path):
    planes = np.stack([np.full((6, 4), 900), np.full((6, 4), 1024)]).astype(">u2")
    assert np.allclose(ts.read(write_mstar(tmp_path / "a", planes[0], planes.tobytes())).samples, 900j, atol=1e-3)


@pytest.mark.parametrize("write", [lambda path, **each: savemat(path, each), write_matlab_73])
def test_naming_matlab_variables(tmp_path, write):
    data, path = point_data(pulses=20), tmp_path / "a.mat"
    write(
        path,
        echo=data.samples.numpy().T,
        f=data.geometry.frequencies.numpy(),
        at=data.geometry.positions.numpy().T,
        other=IMAGE,
    )
    with pytest.raises(ts.InputError, match=r"several complex arrays .* input\.variable"):
        ts.read(path)
    assert np.array_equal(ts.read(path, variable="other").samples, IMAGE)
    assert torch.equal(ts.read(path, variable="echo", frequencies="f", positions="at").samples, data.samples)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_npy(path, np.abs(IMAGE)),
        lambda path: tifffile.imwrite(path, np.abs(IMAGE)),
        lambda path: savemat(path, {"a": np.abs(IMAGE)}, appendmat=False),
        lambda path: Image.new("L", (4, 4)).save(path, "PNG"),
    ],
)
def test_amplitudes_alone_are_refused(tmp_path, write):
    write(tmp_path / "a")
    with pytest.raises(ts.InputError, match="real values only"):
        ts.read(tmp_path / "a")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda _: None)
    with pytest.raises(ts.InputError, match=r"pip install .*\[formats\]"):
        ts.read(write_nisar(tmp_path / "a.h5", HH=IMAGE))


def test_the_band_of_a_stripped_mstar_chip(real_data, tmp_path):
    for chip in ts.read(real_data / "mstar").samples:
        for band in ts.read(write_npy(tmp_path / "a.npy", chip.numpy())).bands:
            assert (band.width, band.center, band.drift) == (
                pytest.approx(0.8, rel=0.05),
                pytest.approx(0, abs=0.01),
                0,
            )


def test_a_drifting_band_is_found_removed_and_restored(cli):
    band, scene = ts.Band(0.6, 0.3, "hamming"), 0.05 * randn(200, 96)
    scene[150, 40] = 8j
    chirp = torch.exp(1j * torch.pi * 0.004 * (torch.arange(200.0)[:, None] - 100) ** 2)
    np.save(
        "a.npy", torch.fft.ifft2(torch.fft.fft2(scene) * torch.outer(band.response(200), band.response(96))) * chirp
    )
    image = ts.read("a.npy")
    assert (image.bands[1].width, image.bands[1].center) == pytest.approx((0.6, 0.3), abs=0.04)
    assert [each.drift for each in image.bands] == pytest.approx([0, 0.004], abs=2e-5)
    result = ts.reconstruct(image, weight=0.02).image
    assert result[150, 40].item() == pytest.approx(8j * chirp[150].item(), rel=0.1)
    assert "drifting 0.004" in cli("info", "a.npy")
    assert "width 0.500" in cli("info", "a.npy", "input.band_width=[0.5,0.6]")


def test_real_files_open_and_reconstruct(real_data):
    files = [file for folder in ("sample", "sentinel1", "nisar") for file in sorted((real_data / folder).iterdir())]
    sample, sentinel, narrow, wide, _ = images = [ts.read(file) for file in files]
    assert sample.spacing == (0.202148, 0.203125)
    assert (sentinel.grid.shape, narrow.grid.shape, wide.grid.shape) == ((601, 1401), (150, 200), (150, 400))
    assert sentinel.bands[0].width == pytest.approx(0.65, abs=0.03)
    assert sentinel.bands[1].drift > 0.006
    for image in images:
        result = ts.reconstruct(image, grid={"shape": [48, 48]})
        assert 0.2 < result.power.max() / result.matched_power.max() < 2


@pytest.mark.filterwarnings("ignore:.* of the pixels are blank")
def test_the_alos_reflector_keeps_its_polarimetry_and_loses_its_sidelobes(real_data):
    image = ts.read(next((real_data / "nisar").glob("calib*")))
    assert image.samples[:, 50, 25].abs().tolist() == pytest.approx([21731, 1689, 1076, 16540], abs=1)
    result = ts.reconstruct(image, "joint")
    ratio = result.image[3, 50, 25] / result.image[0, 50, 25]
    assert ratio.angle() == pytest.approx(0.460, abs=0.05)
    assert 20 * ratio.abs().log10() == pytest.approx(20 * np.log10(16540 / 21731), abs=1)
    assert (
        metrics.sidelobe_energy_db(result.image[0], (50, 25))
        < metrics.sidelobe_energy_db(image.samples[0], (50, 25)) - 3
    )


def test_text_from_a_file_stays_text(cli, tmp_path):
    chips = [write_mstar(tmp_path / f"=$\\bad{{{n}}}$.00{n}", IMAGE, TargetType="\x1b[2Jtank") for n in range(2)]
    assert "?[2Jtank" in cli("info", chips[0])
    cli("reconstruct", *chips, "method=matched")  # a title read as mathematics would raise
