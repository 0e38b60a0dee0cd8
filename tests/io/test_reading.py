import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from tests.io.files import write_gotcha, write_mstar


def test_real_gotcha(gotcha):
    assert gotcha.samples.shape == (469, 424)
    assert (gotcha.geometry.azimuth.diff() > 0).all()


@pytest.mark.parametrize(
    ("name", "peak", "magnitude", "phase"),
    [
        ("BMP2_HB03787.000", (59, 61), 0.61411, 2.6047),
        ("BTR70_HB03787.004", (65, 55), 0.96900, 1.9006),
        ("T72_HB03787.015", (66, 66), 2.18494, -0.3053),
    ],
)
def test_real_mstar(real_data, name, peak, magnitude, phase):
    chip = ts.read(real_data / "mstar" / name)
    assert chip.samples.abs().max() == chip.samples[peak].abs()
    assert chip.samples[peak].item() == pytest.approx(magnitude * np.exp(1j * phase), abs=2e-4)
    assert [band.width for band in chip.bands] == pytest.approx([0.8, 0.8], abs=0.005)


@pytest.mark.parametrize("look", [0, 180])
def test_gotcha_files_are_joined_in_azimuth_order_across_the_seam(tmp_path, look):
    data = point_data(azimuth=(look - 2, look + 2))
    for name, pulses in (("c.mat", slice(0, 1)), ("a.mat", slice(1, 20)), ("b.MAT", slice(20, None))):
        write_gotcha(tmp_path / name, data, pulses)
    (tmp_path / "README.txt").write_text("not radar data")
    for source in (tmp_path, [str(tmp_path / name) for name in ("b.MAT", "c.mat", "a.mat")]):
        joined = ts.read(source)
        assert torch.equal(joined.samples, data.samples)
        assert torch.equal(joined.geometry.positions, data.geometry.positions)


def test_polarizations_and_passes_become_channels(tmp_path):
    for name, pulses in (("pass1/HH", 32), ("pass1/VV", 32), ("pass2/HH", 30)):
        (tmp_path / name).mkdir(parents=True)
        write_gotcha(tmp_path / name / f"data_3dsar_{name[:5]}_az001_{name[-2:]}.mat", point_data(pulses=pulses))
    data = ts.read(tmp_path)
    assert data.metadata["channels"] == ["pass1 HH", "pass1 VV", "pass2 HH"]
    assert data.mask.any(-1).sum(-1).tolist() == [32, 32, 30]


def test_mstar_rows_are_range(tmp_path):
    image = randn(6, 4).numpy()
    chip = ts.read(write_mstar(tmp_path / "chip.123", image))
    assert relative_error(chip.samples, image) < 1e-6
    assert chip.spacing == (0.21, 0.2)


def test_npz_with_channels_and_a_mask_over_nan(tmp_path):
    data, mask = point_data(elevation=[30, 31]), randn(32, 32).real > 0
    samples = torch.where(mask, data.samples, torch.nan).numpy().astype(">c16")
    loaded = ts.read(save_npz(tmp_path / "a.npz", data, samples=np.asfortranarray(samples), mask=mask))
    assert torch.equal(loaded.samples, data.samples * mask)
    assert loaded.geometry.shape == (2, 32, 32)


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


DATA, CHIP = point_data(), randn(6, 4).numpy()
BAD_FILES = {
    "no such file": lambda path: None,
    "is empty": lambda path: path.touch(),
    "unknown format": lambda path: path.write_text("hello"),
    "holds no radar files": lambda path: path.mkdir(),
    "truncated: the bytes of a variable": lambda path: cut(write_gotcha(path, DATA), 900),
    "truncated or damaged .BadZip": lambda path: cut(save_npz(path, DATA), 900),
    "truncated: 6×4 pixels": lambda path: cut(write_mstar(path, CHIP), -1),
    "header has no end": lambda path: cut(write_mstar(path, CHIP), 60),
    "MD5": lambda path: write_mstar(path, CHIP, Chip_MD5_CheckSum="0" * 32),
    "no 'Bandwidth'": lambda path: write_mstar(path, CHIP, Bandwidth=None),
    "'NumberOfRows' is '-6'": lambda path: write_mstar(path, CHIP, NumberOfRows=-6),
    "24 of the samples are NaN": lambda path: write_mstar(path, CHIP * np.nan),
    "'freq' has 3 entries but 'fp' has 32 rows": lambda path: write_gotcha(path, DATA, freq=np.ones(3)),
    "no field 'z'": lambda path: write_gotcha(path, DATA, z=None),
    "no array 'positions'": lambda path: save_npz(path, DATA, positions=None),
    "never unpickled": lambda path: save_npz(path, DATA, samples=np.array([{}])),
    "NaN or infinite, the first at": lambda path: save_npz(path, DATA, samples=DATA.samples / 0),
    "32 positions and 5 frequencies": lambda path: save_npz(path, DATA, frequencies=np.ones(5)),
    "real numbers": lambda path: save_npz(path, DATA, samples=DATA.samples.abs()),
    "'mask' has shape": lambda path: save_npz(path, DATA, mask=np.ones((2, 2), bool)),
    "leaves no samples": lambda path: save_npz(path, DATA, mask=np.zeros((32, 32), bool)),
    "scene centre": lambda path: save_npz(path, DATA, positions=np.zeros((32, 3))),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_named_with_its_fault(tmp_path, message):
    BAD_FILES[message](tmp_path / "scene.npz")
    with pytest.raises(ts.InputError, match=f"scene.npz: .*{message}"):
        ts.read(tmp_path / "scene.npz")


def test_files_that_do_not_belong_together(tmp_path):
    pulses, chip = write_gotcha(tmp_path / "a.mat", DATA), write_mstar(tmp_path / "a.000", CHIP)
    other = write_mstar(tmp_path / "b.000", CHIP.T)
    for files, message in (([pulses, chip], "mix"), ([pulses, pulses], "same pulses"), ([chip, other], "must match")):
        with pytest.raises(ts.InputError, match=message):
            ts.read(files)


def test_a_damaged_file_in_a_folder_is_not_passed_over(tmp_path):
    write_gotcha(tmp_path / "a.mat", DATA)
    (tmp_path / "b.mat").touch()
    with pytest.raises(ts.InputError, match=r"b\.mat: the file is empty"):
        ts.read(tmp_path)
