import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, save_npz
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene


def test_the_second_example_with_no_locations_given():
    scene, _ = anisotropic_scene(7, 1541, seed=21, pulse="raised_triangle")
    data = simulate(scene, circular_aperture(azimuth=(0, 110), pulses=1541, frequencies=32), snr=30)
    extras = ts.reconstruct(data, "anisotropy", pulse="raised_triangle").extras
    distance, nearest = torch.cdist(scene.locations[:, :2], extras["locations"]).min(1)
    assert len(extras["locations"]) == 7
    assert distance.max() < 1e-3
    assert ts.metrics.error_db(extras["responses"][nearest].abs(), scene.amplitudes[..., 0].abs()) < -20


def test_the_gotcha_reflectors_persist(gotcha):
    result = ts.reconstruct(gotcha, "anisotropy", max_scatterers=2, grid=ts.Grid(160, 0.2, (-22, 30)))
    assert result.extras["locations"].tolist() == [
        pytest.approx(xy, abs=0.02) for xy in ([-15.64, 21.59], [-27.94, 38.74])
    ]
    magnitudes = result.extras["responses"].abs()
    assert (magnitudes.amin(1) > 0.8 * magnitudes.amax(1)).all()


def test_a_table_in_and_a_table_out(cli):
    geometry = circular_aperture(azimuth=(170, 210), pulses=40, frequencies=16)
    data = simulate(Scatterers([[0.5, -1.25]], 2j * (torch.arange(40)[None] >= 30)), geometry).select(
        torch.arange(39, -1, -1)
    )
    Path("places.csv").write_text("X (m);Y (m)\n0,5;-1,25\n")
    cli("reconstruct", save_npz("in.npz", data), "method=anisotropy", "method.locations=places.csv", "output=out")
    (row,) = csv.DictReader(Path("out/scatterers.csv").read_text().splitlines())
    assert [float(row[key]) for key in ("center_deg", "persistence_deg", "amplitude")] == pytest.approx(
        [205, 10, 2], abs=0.01
    )
    with np.load("out/result.npz") as result:
        assert result["responses"][0, result["azimuth"] > 200] == pytest.approx(2j, abs=0.01)


@pytest.mark.parametrize(
    ("data", "locations", "message"),
    [
        (point_data(), [[0, 1], [2, 2], [0, 1]], "1 and 3 are duplicates"),
        (point_data(), [], "empty"),
        (point_data(), "nowhere.csv", "cannot read the table"),
        (point_data(amplitudes=[0j]), None, "no scatterer"),
        (ts.ComplexImage(randn(4, 4), 1, ts.Band()), None, "no pulses"),
    ],
)
def test_bad_input(data, locations, message):
    with pytest.raises(ts.InputError, match=message):
        ts.reconstruct(data, "anisotropy", locations=locations)
