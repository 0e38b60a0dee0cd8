"""What the device is asked to do. At the size of a chip, launches and waits are a GPU's time."""

import pytest
import torch

import torchsar as ts
from tests.device import target
from tests.device.target import DEVICE, counted
from tests.helpers import point_data, randn
from torchsar.simulation.scenes import scattered_points, square_band

GRID = ts.Grid(64, 0.3)

pytestmark = [counted, pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")]


@pytest.fixture(scope="module")
def scene():
    geometry = square_band(0.375, 64)
    truth = scattered_points(64, 0).to(torch.complex64) + 0.03 * randn(64, 64, dtype=torch.complex64)
    return ts.PhaseHistory(ts.operators.Spotlight(geometry, GRID)(truth), geometry)


def counts_of(data, method, **keys):
    with target.counting() as counts:
        result = ts.reconstruct(data, method, device=DEVICE, **keys)
    return counts, result


def per_iteration(data, method, steps=(2, 6), **keys):
    """Launches, waits and uploads."""
    counts_of(data, method, iterations=1, **keys)  # for what is made once in a process
    (few, _), (many, result) = (counts_of(data, method, iterations=each, **keys) for each in steps)
    assert result.iterations.cpu().max() == steps[1]
    return [
        (getattr(many, name) - getattr(few, name)) / (steps[1] - steps[0]) for name in ("launches", "syncs", "uploads")
    ]


@pytest.mark.parametrize("tolerance", [None, 1e-12])
@pytest.mark.parametrize(("method", "most"), [("point", 130), ("region", 380), ("fused_lasso", 280), ("dedr", 2500)])
def test_launches_per_iteration(scene, t72, method, most, tolerance):
    for data, keys in ((scene, {"grid": GRID}), (t72, {})):
        assert per_iteration(data, method, tolerance=tolerance, **keys)[0] <= most


def test_launches_per_cycle(scene):
    assert counts_of(scene, "point", grid=GRID)[1].solver == "MajorMinor"
    assert per_iteration(scene, "point", grid=GRID, solver="cycles", tolerance=None)[0] <= 130


@pytest.mark.parametrize(
    ("method", "released"), [("point", 9591), ("region", 41258), ("fused_lasso", 45391), ("dedr", 20597)]
)
def test_a_whole_default_solve_takes_under_two_thirds_of_the_launches_that_it_did(scene, method, released):
    assert counts_of(scene, method, grid=GRID)[0].launches < 2 / 3 * released


@pytest.mark.parametrize("model", ["plane", "exact"])
@pytest.mark.parametrize(
    ("method", "keys"),
    [
        *((each, {}) for each in ("point", "region", "dedr", "learned", "hqs", "pnp_admm", "primal_dual")),
        ("point", {"p": 1}),
        ("region", {"solver": "irls"}),
        *(("fused_lasso", {"graph": each, "window": 5}) for each in ("extended", "nonlocal", "tv")),
        ("fused_lasso", {"edges": [[0, 1], [5, 40, 0.5]]}),
        *(("dictionary", {"dictionary": each}) for each in ("shapes", "point_region", "point_wavelet", "dct")),
        ("dictionary", {"background": True}),
        *(("joint", {"solver": each}) for each in ("group", "gradient", "newton")),
    ],
    ids=str,
)
def test_a_loop_of_fixed_length_neither_waits_nor_uploads(method, keys, model):
    data = point_data(snr=10, **({"elevation": [30, 30.05]} if method == "joint" else {}))
    keys = keys | {"grid": ts.Grid(24, 0.25), "model": model, "tolerance": None}
    assert per_iteration(data, method, steps=(2, 3), **keys)[1:] == [0, 0]


def test_exact_ranges_on_the_rail_scan_neither_wait_nor_upload(real_data):
    data = ts.read(real_data / "rail" / "phase_history.npz")
    assert per_iteration(data, "point", steps=(1, 2), grid=ts.Grid(32, 0.03, (0, 2.58)), tolerance=None)[1:] == [0, 0]


def test_a_tolerance_is_checked_every_fourth_step(scene):
    assert per_iteration(scene, "region", steps=(4, 12), grid=GRID, tolerance=1e-12)[1] == 1 / 4


def test_anisotropy_leaves_its_double_precision_to_the_host(gotcha):
    counts, _ = counts_of(gotcha, "anisotropy", grid=ts.Grid(64, 0.25, (-15, 21)), max_scatterers=3)
    assert counts.summary()["wide_share"] < 0.1
