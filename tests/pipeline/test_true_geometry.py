"""Exact ranges through `reconstruct`: places, tiles, regions and the grid's edge."""

import math

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import randn, relative_error, save_npz
from torchsar import metrics
from torchsar.simulation import Scatterers, circular_aperture, perturbed, simulate, straight_aperture

DRONE = straight_aperture(start=(100, -4, 83), end=(100, 4, 83), bandwidth=4e8, pulses=72, frequencies=64)
GRID = ts.Grid(64, 0.3)
POINTS = Scatterers([[-7.5, 8.1], [6.9, -7.8], [0.3, 0.6]], [1, 1j, -0.8])


def pixel(grid, x, y):
    return int((grid.y - y).abs().argmin()), int((grid.x - x).abs().argmin())


def distance_to_peak(result, x, y, reach=4):
    row, column = metrics.peak_near(result.power, pixel(result.grid, x, y), reach)
    return math.hypot(result.grid.x[column] - x, result.grid.y[row] - y)


def amplitudes(result, scene=POINTS):
    return torch.stack([result.image[..., *pixel(result.grid, x, y)] for x, y, _ in scene.locations], -1)


@pytest.mark.parametrize(
    "method", ["matched", "pfa", "point", "region", "dictionary", "fused_lasso", "dedr", "learned"]
)
def test_every_method_puts_points_in_their_places_with_their_phases(method):
    data = simulate(POINTS, DRONE, snr=10, model="exact")
    steps = {"iterations": 15} if method in ("point", "region", "dictionary", "fused_lasso") else {}
    result = ts.reconstruct(data, method, grid=GRID, model="exact", **steps)
    assert max(distance_to_peak(result, x, y) for x, y, _ in POINTS.locations) < 0.01
    ratios = amplitudes(result) / POINTS.amplitudes.flatten()
    assert ratios.angle().abs().max() < 0.1
    if method in ("matched", "pfa", "point"):
        assert (ratios.abs() - 1).abs().max() < 0.1


def test_auto_keeps_plane_waves_until_the_grid_is_too_large_for_them():
    track = straight_aperture(start=(20, -2, 10), end=(20, 2, 10), bandwidth=4e8, pulses=180, frequencies=96)
    data = simulate(POINTS, perturbed(track, 0.05), model="exact")
    small, large = ts.Grid(12, 0.1), ts.Grid((200, 64), (0.3, 0.1))

    def image(grid, model, data=data):
        return ts.reconstruct(data, "matched", grid=grid, model=model)

    assert image(small, "auto").image.equal(image(small, "plane").image)
    assert relative_error(amplitudes(image(large, "auto")), POINTS.amplitudes.flatten()) < 0.01
    with pytest.warns(ts.ModelWarning, match="model=exact"):
        assert amplitudes(image(large, "plane"))[0].abs() < 0.3
    marked = simulate(POINTS, track)
    assert relative_error(amplitudes(image(large, "exact", marked)), POINTS.amplitudes.flatten()) < 0.01
    with pytest.raises(ts.InputError, match="did you mean 'exact'"):
        image(small, "exakt")


def test_sub_apertures_channels_and_hidden_pulses():
    geometry = circular_aperture(azimuth=(0, 8), elevation=[30, 30.1], distance=150, pulses=200, frequencies=64)
    data, options = simulate(POINTS, geometry, model="exact"), {"grid": ts.Grid(60, 0.3), "model": "exact"}
    parts = ts.reconstruct(data, "matched", subapertures={"width": 2.7}, **options)
    assert relative_error(amplitudes(parts), POINTS.amplitudes.flatten().expand(2, 3, 3)) < 0.01
    joint = ts.reconstruct(data.select(torch.arange(70)), "joint", iterations=5, **options)
    assert joint.extras["relative_phase"][0, *pixel(joint.grid, -7.5, 8.1)].abs() < 0.02
    chosen = ts.reconstruct(simulate(POINTS, DRONE, model="exact"), weight="auto", iterations=12, **options)
    assert chosen.figures()["residual (dB)"] < -25


def test_a_bistatic_pair_under_either_model():
    sender = circular_aperture(azimuth=(-1.5, 1.5), distance=1e6, pulses=64, frequencies=64)
    receiver = circular_aperture(azimuth=(49, 52), elevation=50, distance=7e5, pulses=64)
    data = simulate(POINTS, ts.Geometry(sender.frequencies, sender.positions, receiver.positions), model="exact")
    for method, model in (("matched", "plane"), ("matched", "exact"), ("pfa", "plane")):
        result = ts.reconstruct(data, method, grid=GRID, model=model)
        assert relative_error(amplitudes(result), POINTS.amplitudes.flatten()) < 0.05


def test_enhance_takes_exact_ranges(cli):
    cli(
        "enhance",
        save_npz("a.npz", simulate(POINTS, DRONE, snr=10, model="exact")),
        "grid.shape=64",
        "grid.spacing=0.3",
        "output=out",
    )
    with np.load("out/result.npz") as result:
        assert all(result["power"][pixel(GRID, x, y)] > 0.3 for x, y, _ in POINTS.locations)


@pytest.mark.parametrize("method", ["matched", "point", "learned"])
@pytest.mark.slow
def test_the_rails_reflectors(real_data, method):
    result = ts.reconstruct(ts.read(real_data / "rail"), method, grid=ts.Grid((210, 32), 0.03), model="exact")
    assert max(distance_to_peak(result, x, y, 14) for x, y in ((-0.02, -2.56), (0.0, 2.58))) < 0.04


def test_under_its_uneven_band_the_points_of_a_rail_reflector_are_centred_on_it(real_data):
    grid = ts.Grid((140, 40), 0.048)
    power = ts.reconstruct(ts.read(real_data / "rail"), grid=grid, model="exact", equalize=False).power.double()
    for x, y in ((-0.02, -2.56), (0.0, 2.58)):
        near = power * (torch.hypot(grid.x - x, grid.y[:, None] - y) < 0.25)
        assert math.hypot(near.sum(0) @ grid.x / near.sum() - x, near.sum(1) @ grid.y / near.sum() - y) < 0.02


def test_gotchas_reflectors(gotcha):
    result = ts.reconstruct(gotcha, "matched", grid=ts.Grid(420, 0.1, (-20, 25)), model="exact")
    assert max(distance_to_peak(result, x, y) for x, y in ((-15.60, 21.61), (-27.80, 38.82))) < 0.05


def large_scene(model, **options):
    geometry = straight_aperture(start=(900, -14, 600), end=(900, 14, 600), bandwidth=2e8, pulses=300, frequencies=300)
    places = torch.cartesian_prod(*[torch.tensor([-84.0, -20.4, 0.6, 83.4]).double()] * 2)
    scene = Scatterers(places, randn(16).sgn())
    return scene, simulate(scene, geometry, model=model, **options)


@pytest.mark.parametrize("model", ["plane", "exact"])
def test_tiles_of_phase_history_give_the_whole(model):
    (scene, data), grid = large_scene(model, snr=0), ts.Grid((310, 300), 0.6)
    whole, tiled = (
        ts.reconstruct(data, "matched", grid=grid, tiles=each) for each in (None, {"size": 64, "overlap": 8})
    )
    assert metrics.error_db(tiled.image, whole.image) < -28
    assert relative_error(amplitudes(tiled, scene), scene.amplitudes.flatten()) < 0.03


def test_solved_tiles_share_one_scale_and_resume(tmp_path):
    (scene, data), options = large_scene("exact", snr=0), {"grid": ts.Grid(100, 0.6, (-9, -9)), "iterations": 10}
    whole = ts.reconstruct(data, model="exact", region_of_interest=False, **options)
    options |= {"tiles": {"size": 80, "overlap": 12}, "model": "exact", "scratch": tmp_path}
    assert metrics.error_db(ts.reconstruct(data, **options).image, whole.image) < -25
    steps = []
    again = ts.reconstruct(data, progress=lambda done, most: steps.append(most), **options)
    assert set(steps) == {4}
    assert metrics.error_db(again.image, whole.image) < -25
    with pytest.raises(ts.InputError, match="not this run's tiles"):
        ts.reconstruct(simulate(scene, data.geometry, model="exact"), **options)


def edge_peak(power, width=5):
    return float(
        torch.cat(
            [each.flatten() for each in (power[:width], power[-width:], power[:, :width], power[:, -width:])]
        ).max()
    )


@pytest.mark.parametrize("method", ["point", "fused_lasso", "learned"])
def test_a_scatterer_just_outside_leaves_no_false_target(method):
    geometry = circular_aperture(pulses=120, frequencies=120)
    scene = Scatterers([[0.1, 5.9], [1.0, -1.0]], [30, 1]) + Scatterers.region((-9, 9), (-9, 9), 0.03, 3000)
    data = simulate(scene, geometry)
    small, large = (ts.reconstruct(data, method, grid=ts.Grid(size, 0.25)).power for size in (40, 80))
    assert small.argmax() == 16 * 40 + 24
    assert edge_peak(small) < max(2 * edge_peak(large[20:60, 20:60]), 0.01)


def test_gotchas_reflector_stays_outside_a_grid_that_ends_beside_it(gotcha):
    small, large = (ts.reconstruct(gotcha, grid=ts.Grid(size, 0.3)).power for size in (128, 256))
    assert edge_peak(small) < 2 * edge_peak(large[64:192, 64:192])


@pytest.mark.parametrize("x", [12, 22])
def test_a_small_grid_is_safe_from_a_scatterer_far_beyond_it(x):
    data = simulate(Scatterers([[0, 0], [x, 1.5]], [1, 30]), circular_aperture(bandwidth=3e8, azimuth=(-0.9, 0.9)))
    power = ts.reconstruct(data, grid=ts.Grid(40, 0.3)).power
    assert power.sum() - power[19:22, 19:22].sum() < 0.01 < power[20, 20]
