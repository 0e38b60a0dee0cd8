from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import randn, relative_error
from torchsar import metrics
from torchsar.methods import Point
from torchsar.pipeline import tiles as tiling
from torchsar.simulation import Scatterers, circular_aperture


def scene(shape=(150, 201), drift=0.0):
    band, truth = (
        ts.Band(0.8, 0.1, "taylor"),
        0.02 * randn(*shape) + randn(*shape, seed=1) * (randn(*shape, seed=2).abs() > 2.3),
    )
    image = torch.fft.ifft2(torch.fft.fft2(truth) * torch.outer(band.response(shape[0]), band.response(shape[1])))
    image = image * torch.exp(1j * torch.pi * drift * (torch.arange(shape[0])[:, None] - shape[0] // 2) ** 2)
    return ts.ComplexImage(image, 1.0, (band, ts.Band(0.8, 0.1, "taylor", drift)))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (scene(), {}),
        (scene(), {"p": 1}),
        (scene(drift=0.003), {}),
        (scene(), {"grid": {"spacing": 0.5}, "p": 1, "tolerance": None, "iterations": 60}),
    ],
)
def test_tiles_give_what_the_whole_gives(image, options):
    whole, tiled = (
        ts.reconstruct(image, tiles=tiles, **options).image for tiles in (None, {"size": 128, "overlap": 24})
    )
    assert metrics.error_db(tiled, whole) < -40


@pytest.mark.parametrize(("p", "solver", "bound"), [(1.0, "auto", -40), (0.8, "irls", -30), (0.8, "auto", -15)])
@pytest.mark.slow
def test_tiles_of_a_real_scene(real_data, p, solver, bound):
    """Below p = 1, a tile may find another local minimum, and far more readily by coordinate descent."""
    image = ts.read(real_data / "sentinel1", rows=(200, 500), columns=(400, 800))
    whole, tiled = (ts.reconstruct(image, p=p, solver=solver, tiles=tiles).image for tiles in (None, {"size": 256}))
    assert metrics.error_db(tiled, whole) < bound


def test_an_interrupted_run_resumes_where_it_stopped(cli, monkeypatch):
    np.save("a.npy", scene().samples)
    words, solve, calls = (
        ("reconstruct", "a.npy", "tiles.size=96", "tiles.overlap=8", "method.iterations=5"),
        Point.solve,
        [],
    )
    monkeypatch.setattr(Point, "solve", lambda *args: calls.append(1) or (solve(*args) if len(calls) != 5 else 1 / 0))
    with pytest.raises(ZeroDivisionError):
        cli(*words, "output=cut")
    assert not Path("cut").exists()
    cli(*words, "output=cut", "export=tiff")
    assert len(calls) == 6 + 1
    expected = ts.reconstruct(ts.read("a.npy"), iterations=5, tiles={"size": 96, "overlap": 8})
    with np.load("cut/result.npz") as result:
        assert relative_error(result["image"], expected.image) < 1e-6
        assert relative_error(result["power"], expected.power) < 1e-6
    assert sorted(file.name for file in Path().iterdir()) == ["a.npy", "cut"]


def test_large_grids_are_tiled_unasked(monkeypatch):
    monkeypatch.setattr(tiling, "_LARGEST_WHOLE", 100)
    assert not ts.reconstruct(scene((20, 20)), iterations=1).history


def test_a_small_grid_puts_the_second_gotcha_reflector_at_its_exact_range(gotcha):
    result = ts.reconstruct(gotcha, grid=ts.Grid(64, 0.1, (-27.8, 38.8)))
    row, column = metrics.peak_near(result.power, (32, 32), 32)
    assert abs(complex(result.grid.x[column] + 27.80, result.grid.y[row] - 38.82)) < 0.06


def test_a_bright_scatterer_outside_the_region_does_not_reach_it():
    geometry, grid = circular_aperture(pulses=240, frequencies=240), ts.Grid(24, 0.2, (2.0, 1.0))
    data = ts.simulation.simulate(Scatterers([[2.0, 1.0], [33.3, 1.1], [2.1, -29.2]], [1j, 100, 100]), geometry)
    alone = ts.simulation.simulate(Scatterers([[2.0, 1.0]], [1j]), geometry)
    for region, least, most in (("auto", 0, 0.01), (False, 0.3, np.inf)):
        image, expected = (
            ts.reconstruct(each, "matched", grid=grid, region_of_interest=region).image for each in (data, alone)
        )
        assert least < relative_error(image, expected) < most
        assert expected[12, 12].item() == pytest.approx(1j, abs=1e-3)


def test_a_scratch_folder_serves_one_run_only(tmp_path):
    options = {"tiles": {"size": 96, "overlap": 8}, "scratch": tmp_path}
    ts.reconstruct(scene(), "matched", **options)
    with pytest.raises(ts.InputError, match="not this run's tiles"):
        ts.reconstruct(scene(), "point", **options)


def test_a_run_with_no_named_output_resumes_too_and_says_so(cli, monkeypatch):
    np.save("a.npy", scene().samples)
    words, solve, calls = (
        ("reconstruct", "a.npy", "tiles.size=96", "tiles.overlap=8", "method.iterations=2"),
        Point.solve,
        [],
    )
    monkeypatch.setattr(Point, "solve", lambda *args: calls.append(1) or (solve(*args) if len(calls) != 5 else 1 / 0))
    with pytest.raises(ZeroDivisionError):
        cli(*words)
    Path("outputs", datetime.now().strftime("%Y-%m-%d_%H-%M-%S")).mkdir()  # so that the next run gets another name
    assert "4 tiles are done" in cli(*words)
    assert len(calls) == 6 + 1
    assert not list(Path("outputs").glob(".*"))


def test_tiles_of_a_small_grid_far_from_the_centre_keep_a_point_in_its_place():
    geometry = ts.simulation.circular_aperture(pulses=220, frequencies=220, distance=300.0)
    data = ts.simulation.simulate(ts.simulation.Scatterers([[15.0, -12.0]], [1]), geometry, model="exact")
    result = ts.reconstruct(data, "matched", grid=ts.Grid(32, 0.25, (15, -11)), tiles={"size": 24, "overlap": 4})
    assert result.power[12, 16] == result.power.max() == pytest.approx(1, abs=0.03)
