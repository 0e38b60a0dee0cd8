import numpy as np
import pytest
from scipy.io import savemat

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from tests.io.files import banded
from torchsar.simulation.fractional import fields, fractional_sar


def turntable(pulses=56, frequencies=48, span=12):
    aperture = {"azimuth": (-span / 2, span / 2), "elevation": 0.0, "bandwidth": 2e9}
    data = point_data([[1.0, -0.5], [-1.2, 1.1]], [1, 0.7j], snr=10, pulses=pulses, frequencies=frequencies, **aperture)
    return data, data.geometry.frequencies.numpy(), data.geometry.azimuth.numpy()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("pulses", [56, 48])
def test_either_axis_order_with_named_arrays_or_with_ends(tmp_path, turned, pulses):
    data, frequencies, angles = turntable(pulses)
    matrix = data.samples.numpy().T if turned else data.samples.numpy()
    savemat(tmp_path / "a.mat", {"E": matrix, "f": frequencies, "theta": np.radians(angles)})
    np.save(tmp_path / "a.npy", matrix)
    for path, keys in (
        ("a.mat", {"frequencies": "f", "angles": "theta", "angle_unit": "radians"}),
        ("a.npy", {"frequencies": frequencies[[0, -1]].tolist(), "angles": angles[[0, -1]].tolist()}),
    ):
        with pytest.raises(ts.InputError, match=r"raw echoes.*input\.angles"):
            ts.read(tmp_path / path)
        found = ts.read(tmp_path / path, **keys)
        assert relative_error(found.samples, data.samples) == 0
        assert relative_error(found.geometry.wavevectors, data.geometry.wavevectors) < 1e-9


def test_an_order_that_cannot_be_told_is_said(tmp_path):
    np.save(tmp_path / "a.npy", point_data([[0, 0]], [1]).samples.numpy())
    keys = {"frequencies": (9.9e9, 10.1e9), "angles": (-0.5, 0.5)}
    with pytest.warns(ts.ModelWarning, match=r"input\.frequency_axis"):
        ts.read(tmp_path / "a.npy", **keys)
    assert "warnings" not in ts.read(tmp_path / "a.npy", frequency_axis=1, **keys).metadata


IMAGES = {
    "speckle": randn(64, 80).numpy(),
    "oversampled": banded((128, 128), [ts.Band(0.15, 0.3, "taylor")] * 2),
    "far oversampled": fractional_sar(fields(256, 0)).samples.numpy(),
    "a point": banded((64, 64), [ts.Band(0.5)] * 2, scene=np.pad([[1.0]], (20, 43))),
    "with an offset": 3 + randn(64, 80).numpy(),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_with_its_axes_is_not_taken_for_echoes(tmp_path, name):
    rows, columns = IMAGES[name].shape
    np.savez(tmp_path / "a.npz", slc=IMAGES[name], range=np.arange(columns), azimuth=np.arange(rows), center_freq=9.6e9)
    assert isinstance(ts.read(tmp_path / "a.npz"), ts.ComplexImage)


def test_the_user_can_insist_on_an_image(tmp_path):
    np.save(tmp_path / "a.npy", turntable()[0].samples.numpy())
    assert isinstance(ts.read(tmp_path / "a.npy", spacing=0.5), ts.ComplexImage)


def test_meshes_parts_and_polarizations_last(tmp_path):
    data, frequencies, angles = turntable()
    matrix, axes = data.samples.numpy().T, dict(zip(("theta", "f"), np.meshgrid(angles, frequencies), strict=True))
    for arrays in ({"E": matrix}, {"I": matrix.real, "Q": matrix.imag}, {"E": np.stack([matrix] * 4, -1)}):
        savemat(tmp_path / "a.mat", arrays | axes)
        found = ts.read(tmp_path / "a.mat", frequencies="f", angles="theta")
        assert (found.samples == data.samples).all()
        assert relative_error(found.geometry.wavevectors, data.geometry.wavevectors) < 1e-9


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"angles": (-0.1, 0.1)}, "angle_unit=radians"),
        ({"angles": (-6, 6), "angle_unit": "radians"}, "are they in radians"),
        ({"angles": (354, 6)}, r"angles=\[-6,6\]"),
        ({"frequencies": (9000, 11000)}, "frequency_unit=MHz"),
        ({"frequencies": (8000, 9990)}, "frequency_unit=MHz"),
    ],
)
def test_unlikely_units_are_doubted(tmp_path, keys, advice):
    np.save(tmp_path / "a.npy", turntable()[0].samples.numpy())
    sound = {"frequencies": (9, 11), "angles": (-6, 6), "frequency_axis": 1}
    with pytest.warns(ts.ModelWarning, match=advice):
        ts.read(tmp_path / "a.npy", **sound | keys)
    in_megahertz = ts.read(tmp_path / "a.npy", **sound | {"frequencies": (9000, 11000), "frequency_unit": "MHz"})
    assert in_megahertz.geometry.frequencies[-1] == 11e9
