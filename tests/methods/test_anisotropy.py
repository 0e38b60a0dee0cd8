import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from torchsar.simulation import Scatterers, circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene, plate_scene


@pytest.mark.slow
def test_the_second_example_with_no_locations_given():
    scene, _ = anisotropic_scene(7, 1541, seed=21, pulse="raised_triangle")
    data = simulate(scene, circular_aperture(azimuth=(0, 110), pulses=1541, frequencies=32), snr=30)
    extras = ts.reconstruct(data, "anisotropy", pulse="raised_triangle").extras
    distance, nearest = torch.cdist(scene.locations[:, :2], extras["locations"]).min(1)
    assert len(extras["locations"]) == 7
    assert distance.max() < 1e-3
    assert ts.metrics.error_db(extras["responses"][nearest].abs(), scene.amplitudes[..., 0].abs()) < -20


@pytest.mark.filterwarnings("ignore:the aperture of .* is too narrow")
def test_the_gotcha_reflectors_persist(gotcha):
    result = ts.reconstruct(gotcha, "anisotropy", max_scatterers=2, grid=ts.Grid(160, 0.2, (-22, 30)))
    assert result.extras["locations"].tolist() == [
        pytest.approx(xy, abs=0.02) for xy in ([-15.64, 21.59], [-27.94, 38.74])
    ]
    phases = gotcha.geometry.wavevectors[:2].movedim(0, -1) @ result.extras["locations"].T
    direct = (gotcha.samples[..., None] * torch.exp(-1j * phases)).mean(1).T
    ours, theirs = (each.unflatten(1, (7, 67)).mean(-1).abs() for each in (result.extras["responses"], direct))
    assert relative_error(ours, theirs) < 0.05
    assert (result.extras["responses"].abs() > 0.75 * theirs.amax(1, keepdim=True)).all()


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


WIDE = circular_aperture(azimuth=(0, 98), pulses=50, frequencies=9, bandwidth=1e9)


def responses(data, scene, **options):
    return ts.reconstruct(data, "anisotropy", locations=scene.locations[:, :2].tolist(), **options).extras["responses"]


def best_ridge_error(data, scene):
    steering = torch.exp(1j * (data.geometry.wavevectors.movedim(0, -1) @ scene.locations.T)) * data.present[..., None]
    gram, matched = steering.mH @ steering, steering.mH @ data.samples[..., None].to(steering)
    estimates = (torch.linalg.solve(gram + each * torch.eye(4), matched)[..., 0].T for each in np.logspace(-3, 1, 9))
    return min(ts.metrics.error_db(each, scene.amplitudes[..., 0]) for each in estimates)


@pytest.mark.parametrize(("sag", "missing", "lead"), [(0, 0, 10), (0, 0.2, 10), (0.5, 0, 5)])
def test_the_default_beats_a_ridge_on_plates(sag, missing, lead):
    leads = []
    for seed in range(3):
        scene = plate_scene(4, WIDE, seed, sag)
        data = simulate(scene, WIDE, snr=20, seed=seed, missing_pulses=missing)
        error = ts.metrics.error_db(responses(data, scene), scene.amplitudes[..., 0])
        leads.append(best_ridge_error(data, scene) - error)
    assert np.median(leads) > lead


def test_the_refit_keeps_the_posters_scenes_and_heeds_a_named_solver():
    scene, _ = anisotropic_scene(4, 50, seed=5)
    data = simulate(scene, WIDE, snr=20)
    assert ts.metrics.error_db(responses(data, scene), scene.amplitudes[..., 0]) < -33
    assert responses(data, scene, solver="quasi_newton").equal(responses(data, scene, refit=False))


def test_the_refit_of_a_batch_is_that_of_a_loop_at_any_scale():
    scene = plate_scene(3, WIDE, 1)
    draws = [simulate(scene, WIDE, snr=20, seed=seed) for seed in range(2)]
    scales = torch.tensor([1e-6, 1e6, 0])[:, None, None]
    batch = ts.PhaseHistory(scales * torch.stack([each.samples for each in [*draws, draws[0]]]), WIDE)
    together = responses(batch, scene)
    for estimate, scale, data in zip(together, scales, draws, strict=False):
        assert relative_error(estimate / scale, responses(data, scene)) < 1e-3
    assert not together[2].any()


def test_gradients_pass_through_the_refit():
    geometry = circular_aperture(azimuth=(0, 60), pulses=16, frequencies=6, bandwidth=1e9)
    scene = plate_scene(2, geometry, 2, sag=0.5)
    samples = simulate(scene, geometry, snr=20).samples.to(torch.complex128).requires_grad_()
    options = {"dtype": "complex128", "iterations": 5, "tolerance": None}
    assert torch.autograd.gradcheck(
        lambda y: responses(ts.PhaseHistory(y, geometry), scene, **options), samples, fast_mode=True
    )


def test_a_refit_that_cannot_know_the_noise_is_refused():
    geometry = circular_aperture(azimuth=(0, 60), pulses=16, frequencies=2)
    scene = plate_scene(2, geometry, 2)
    with pytest.raises(ts.InputError, match="more frequencies than locations"):
        responses(simulate(scene, geometry), scene, refit=True)


def test_a_gap_in_the_pulses_is_marked_and_warned_of():
    scene, is_measured = plate_scene(2, WIDE, 0), (torch.arange(50) < 20) | (torch.arange(50) > 27)
    data = ts.PhaseHistory(simulate(scene, WIDE, snr=20).samples, WIDE, is_measured[:, None])
    with pytest.warns(ts.ModelWarning, match="missing, from 40"):
        result = ts.reconstruct(data, "anisotropy", locations=scene.locations[:, :2].tolist())
    assert result.extras["measured"].equal(is_measured)
