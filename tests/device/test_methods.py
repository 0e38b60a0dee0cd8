"""Every method gives on the device the picture that it gives on the CPU."""

from dataclasses import replace

import pytest
import torch
from torchsar.experiments.benchmarks import covariance_cases
from torchsar.experiments.benchmarks.prior_cases import discs

import torchsar as ts
from tests.device.target import DEVICE, is_there
from tests.helpers import point_data, randn, relative_error
from torchsar.methods.registry import METHODS
from torchsar.simulation.sparse_scenes import observe_stack, observe_strip, observe_volume

CHIPS = ["mstar/T72_HB03787.015", "mstar/BMP2_HB03787.000", "mstar/BTR70_HB03787.004", "sample"]
CAR_PARK = ts.Grid(192, 0.25, (-10, 0))
RAIL = ts.Grid(32, 0.03, (0, 2.58))
FOR_ONE_CHANNEL = [name for name, kind in METHODS.items() if kind().needs().channels == 1 and not kind().needs().stack]
FOR_IMAGES = [name for name, kind in METHODS.items() if not kind().needs().pulses and name in FOR_ONE_CHANNEL]

pytestmark = pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")


def assert_same_picture(data, method, **keys):
    here, there = (ts.reconstruct(data, method, device=each, **keys) for each in ("cpu", DEVICE))
    assert (there.solver, there.history.keys(), there.extras.keys()) == (
        here.solver,
        here.history.keys(),
        here.extras.keys(),
    )
    assert relative_error(*(each.power.cpu().nan_to_num().sqrt() for each in (there, here))) < 0.01
    assert there.summary()
    return here, there


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("method", FOR_IMAGES)
def test_real_chips(real_data, chip, method):
    path = real_data / chip
    _, there = assert_same_picture(ts.read(next(path.iterdir()) if path.is_dir() else path), method)
    assert is_there(there.image) and is_there(there.power)


@pytest.mark.parametrize("method", FOR_ONE_CHANNEL)
def test_gotcha(gotcha, method):
    assert is_there(assert_same_picture(gotcha, method, grid=CAR_PARK)[1].image)


@pytest.mark.parametrize("solver", ["group", "gradient", "newton"])
def test_joint_on_a_real_polarimetric_image(real_data, solver):
    image = ts.read(real_data / "nisar" / "calib_RSLC_ALPSRP025826990_RIO_BRANCO_CR.h5")
    assert_same_picture(image, "joint", solver=solver, iterations=30)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_covariance(count):
    scenes = covariance_cases.dates(discs(64, 0), 0.7, 0, count)
    image = covariance_cases.formed(scenes, names=covariance_cases.QUAD if count == 3 else ())
    here, there = assert_same_picture(image, "covariance")
    assert is_there(there.extras["covariance"])
    for name, values in here.extras.items():
        assert (there.extras[name].cpu() - values).abs().mean() <= 0.01 * values.abs().mean() + 1e-3, name


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("point", {"weight": "auto"}),
        ("point", {"p": 1}),
        ("point", {"solver": "irls"}),
        ("point", {"tiles": {"size": 80, "overlap": 8}}),
        ("learned", {"tiles": {"size": 80, "overlap": 8}}),
        ("point", {"autofocus": True}),
        ("point", {"grid": {"spacing": 0.1}, "iterations": 20}),
        ("fused_lasso", {"graph": "tv"}),
        ("fused_lasso", {"graph": "nonlocal", "window": 7, "iterations": 30}),
        ("fused_lasso", {"fuse_magnitudes": True, "iterations": 30}),
        # Its default of 30 inner steps amplifies rounding beyond 1%, as the manual says.
        ("dictionary", {"dictionary": "point_region", "iterations": 8, "inner_iterations": 10}),
        *(("dictionary", {"dictionary": each, "iterations": 8}) for each in ("point_wavelet", "dct", "curvelet")),
    ],
    ids=str,
)
def test_other_settings_on_a_chip(t72, method, keys):
    assert_same_picture(t72, method, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"weight": "auto"},
        {"autofocus": True},
        {"model": "exact"},
        {"tiles": {"size": 112, "overlap": 8}},
        {"subapertures": {"width": 2}},
        {"frequency_fraction": 0.5},
    ],
    ids=str,
)
def test_other_settings_on_gotcha(gotcha, keys):
    assert_same_picture(gotcha, "point", grid=CAR_PARK, **keys)


@pytest.mark.parametrize(
    ("observe", "method", "keys"),
    [
        *((observe_volume, name, {}) for name in ("matched", "point", "region", "hqs")),
        (observe_volume, "point", {"model": "exact", "iterations": 5}),
        *((observe_stack, name, {}) for name in ("matched", "capon", "point")),
        *((observe_strip, name, {}) for name in ("matched", "point", "learned")),
    ],
)
def test_volumes_stacks_and_echoes(observe, method, keys):
    data, grid, _ = observe(32 if observe is observe_strip else 16, 0, 20, 0.3 * (observe is not observe_stack))
    assert is_there(assert_same_picture(data, method, grid=grid, **keys)[1].image)


def test_a_calibrated_map(real_data, tmp_path):
    image, keys = ts.read(real_data / "terrain/envisat.h5", rows=(200, 264)), {"calibrate": "gamma0", "map": True}
    _, there = assert_same_picture(image, "matched", dem=real_data / "terrain/envisat_dem.tif", **keys)
    there.save(tmp_path / "out")
    assert (tmp_path / "out/map.tiff").is_file()


def test_the_rail_scan(real_data):
    assert_same_picture(ts.read(real_data / "rail" / "phase_history.npz"), "point", grid=RAIL, iterations=2)


@pytest.mark.parametrize("method", ["point", "dedr", "learned"])
def test_missing_pixels_and_samples(t72, method):
    assert_same_picture(replace(t72, mask=randn(128, 128).abs() > 0.1), method)
    pulses = point_data(snr=10)
    assert_same_picture(replace(pulses, mask=randn(32, 32).abs() > 0.5), method)


def test_a_solve_that_stops_between_two_checks_has_the_steps_and_the_history_of_the_cpu():
    steps = set()
    for tolerance in (0.03, 0.02, 0.01, 0.003):
        here, there = assert_same_picture(point_data(snr=10), "point", tolerance=tolerance)
        assert there.iterations.cpu() == here.iterations == len(there.history["change"])
        assert there.status.cpu() == here.status
        steps.add(int(here.iterations) % 4)
    assert len(steps) > 1


@pytest.mark.parametrize("kind", ["pulses", "image", "measured"])
def test_moved_data_are_imaged_where_they_are(t72, kind, tmp_path):
    pulses = point_data(snr=10)
    measured = ts.Measured(ts.operators.Spotlight(pulses.geometry, ts.Grid(16, 0.3)), pulses.samples)
    data = {"pulses": pulses, "image": t72, "measured": measured}[kind]
    moved = data.to(DEVICE, torch.complex64)
    result = ts.reconstruct(moved, "point")
    assert data.samples.is_cpu and is_there(moved.samples) and is_there(result.image)
    assert relative_error(result.image.cpu(), ts.reconstruct(data, "point", device="cpu").image) < 0.01
    result.save(tmp_path / "result")


def test_curvelets_say_that_they_leave_the_device():
    with pytest.warns(ts.ModelWarning, match="do not stay"):
        ts.reconstruct(point_data(), "dictionary", dictionary="curvelet", iterations=1, device=DEVICE)
