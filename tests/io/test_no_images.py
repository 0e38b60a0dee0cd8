"""Echoes do not pass for an image, no real image is taken for echoes, and range profiles are imaged."""

import h5py
import numpy as np
import pytest

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from tests.io.files import banded, write_npy, write_raster

GRID = ts.Grid(48, 0.1)


def profiles(samples, bins=None):
    return np.fft.fftshift(np.fft.ifft(np.asarray(samples), bins), -1).astype(np.complex64)


def test_alos_raw_echoes_as_an_array_and_a_raster(real_data, tmp_path):
    path = real_data / "stripmap/alos_raw.h5"
    with h5py.File(path) as file:
        indices = file["science/LSAR/RRSD/swaths/frequencyA/txH/rxH/HH"][:200, :300]
    echoes = (indices["r"] + 1j * indices["i"]).astype(np.complex64)
    for each in (write_npy(tmp_path / "a.npy", echoes - 15.5 - 15.5j), write_raster(tmp_path / "a.tif", echoes)):
        with pytest.raises(ts.InputError, match=r"raw stripmap echoes \(input\.kind=stripmap\)"):
            ts.read(each)
    assert ts.read(tmp_path / "a.npy", kind="image").samples.shape == (200, 300)


@pytest.mark.parametrize(("in_range", "axis"), [(120, "x"), (0, "y")])
def test_chirps_are_doubted(tmp_path, in_range, axis):
    scene = (randn(256, 256) * (randn(256, 256, seed=1).abs() > 2.9)).numpy()
    down, across = np.meshgrid(*[np.fft.fftfreq(256)] * 2, indexing="ij")
    chirps = np.exp(1j * np.pi * (in_range * across**2 - 150 * down**2)) * (np.maximum(abs(down), abs(across)) < 0.4)
    with pytest.warns(ts.ModelWarning, match=rf"chirp along its {axis} axis.*input\.kind"):
        ts.read(write_npy(tmp_path / "a.npy", np.fft.ifft2(np.fft.fft2(scene) * chirps)))


@pytest.mark.parametrize("name", ["gotcha", "rail"])
def test_real_pulses_compressed_or_not(real_data, tmp_path, name):
    samples = ts.read(real_data / name).samples.numpy()
    for array, kind in (
        (samples, "phase_history"),
        (profiles(samples), "range_profiles"),
        (profiles(samples).T, "range_profiles"),
    ):
        with pytest.raises(ts.InputError, match=rf"a\.npy: this looks like.*input\.kind={kind}"):
            ts.read(write_npy(tmp_path / "a.npy", array))


@pytest.mark.parametrize("frequency_axis", [0, 2])
def test_a_cube_of_near_field_samples(tmp_path, frequency_axis):
    x, y = np.meshgrid(*[np.linspace(-0.1, 0.1, 32)] * 2)
    ranges = [np.sqrt((x - a) ** 2 + (y - b) ** 2 + c**2) for a, b, c in ((0, 0.02, 0.2), (-0.04, 0, 0.3))]
    cube = sum(np.exp(-4j * np.pi / 3e8 * np.linspace(77e9, 81e9, 64) * each[..., None]) for each in ranges)
    with pytest.raises(ts.InputError, match=r"cube of samples.*input\.kind"):
        ts.read(write_npy(tmp_path / "a.npy", np.moveaxis(cube, 2, frequency_axis)))


def test_no_real_image_is_doubted_once_it_is_bare(real_data, tmp_path):
    files = [
        file for name in ("mstar", "sample", "sentinel1", "nisar", "pair") for file in (real_data / name).iterdir()
    ]
    images = [ts.read(file).samples.numpy() for file in (*files, real_data / "terrain/envisat.h5")]
    for name in ("sentinel1", "terrasar"):
        with np.load(real_data / "chips" / f"{name}.npz") as chips:
            images += [chips["iq"][:12], *chips["iq"][::100]]
    for image in images:
        assert not ts.read(write_npy(tmp_path / "a.npy", image)).header.provenance.warnings


@pytest.mark.parametrize(
    "compress",
    [
        profiles,
        lambda samples: profiles(samples, 200),
        lambda samples: np.fft.ifft(samples),
        lambda samples: profiles(np.fft.ifftshift(samples, -1)),
        lambda samples: profiles(samples).T,
    ],
    ids=["centred", "padded", "not centred", "baseband", "transposed"],
)
def test_range_profiles_give_their_phase_history(tmp_path, compress):
    data = point_data(
        [[1.0, -0.5], [-1.2, 1.1]], [1, 0.7j], azimuth=(-6, 6), elevation=0.0, bandwidth=2e9, pulses=56, frequencies=48
    )
    frequencies, angles = data.geometry.frequencies.numpy(), data.geometry.azimuth.numpy()
    np.savez(tmp_path / "a.npz", hrrp=compress(data.samples.numpy()), f=frequencies, theta=angles)
    for given in ("f", frequencies[[0, -1]].tolist()):
        found = ts.read(tmp_path / "a.npz", kind="range_profiles", frequencies=given, angles="theta")
        assert relative_error(found.samples, data.samples) < 1e-5


@pytest.mark.parametrize(
    ("gains", "bins", "noise"),
    [(np.hanning(48), None, 0), (np.arange(48) // 6 != 1, None, 0), (np.ones(48), 200, 0.005), (np.ones(48), 56, 0)],
    ids=["window", "notch", "noise", "little padding"],
)
def test_the_number_of_frequencies_is_found(tmp_path, gains, bins, noise):
    compressed = profiles(
        gains * point_data(azimuth=(-6, 6), elevation=0.0, bandwidth=2e9, frequencies=48).samples.numpy(), bins
    )
    path = write_npy(
        tmp_path / "a.npy", compressed + noise * np.abs(compressed).max() * randn(*compressed.shape).numpy()
    )
    assert ts.read(path, kind="range_profiles", frequencies=(9, 11), angles=(-6, 6), frequency_axis=1).shape == (32, 48)


def test_oversampled_images_walls_and_lines_of_fill_are_images(real_data, tmp_path):
    real = ts.read(real_data / "sentinel1").samples[:128, :128].numpy()
    finer = [np.fft.ifft2(np.pad(np.fft.fftshift(np.fft.fft2(real)), (0, 128 * more))) for more in (2, 3)]
    wall, filled = 0.02 * randn(96, 96).numpy(), real.copy()
    wall[40:44, 20:50], filled[60:62] = 1j, -9999 - 9999j
    for image in (*finer, wall, filled, banded((256, 256), [ts.Band(0.2)] * 2)):
        assert not ts.read(write_npy(tmp_path / "a.npy", image)).header.provenance.warnings


def test_gotchas_range_profiles_put_the_reflector_in_its_place(gotcha, tmp_path):
    geometry = gotcha.geometry
    np.savez(
        tmp_path / "a.npz",
        samples=profiles(gotcha.samples),
        frequencies=geometry.frequencies,
        positions=geometry.positions,
    )
    result = ts.reconstruct(
        ts.read(tmp_path / "a.npz", kind="range_profiles"), "matched", grid=ts.Grid(32, 0.05, (-15.6, 21.6))
    )
    assert result.image[16, 16].abs() == pytest.approx(3.64e-4, rel=0.03)


def test_a_kind_that_the_file_belies_is_refused(real_data):
    for name, kind in (("gotcha", "image"), ("gotcha", "range_profiles"), ("mstar/T72_HB03787.015", "phase_history")):
        with pytest.raises(ts.InputError, match=f"input.kind={kind}"):
            ts.read(real_data / name, kind=kind)
