import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from torchsar.linalg import shrink
from torchsar.methods import Choice, Method, Tunable
from torchsar.simulation import Scatterers, scenes, simulate
from torchsar.tuning.pattern import MOST_TRIALS, PatternSearch, Trial
from torchsar.tuning.space import Space

GEOMETRY, GRID = scenes.square_band(0.375, 24), ts.Grid(24, 0.3)
POINTS = scenes.scattered_points(24, seed=40)


def measured(truth, snr, **keys):
    return simulate(Scatterers.on_grid(truth, GRID), GEOMETRY, snr=snr, **keys)


def error(image, truth):
    return ts.metrics.error_db(image.abs(), truth.abs())


class Filtered(Method):
    """It has no solver, and a setting that is a word."""

    weight: float = 0.5
    rule: str = "soft"

    def tunes(self):
        return {"weight": Tunable(1e-3, 1.0, 2.0), "rule": Choice(("soft", "hard"))}

    def solve(self, measurement, progress):
        image = measurement.reference
        for _ in range(15):
            cut = self.weight * measurement.levels.peak[..., None, None]
            image = image * (image.abs() > cut) if self.rule == "hard" else shrink(image, cut)
            kept, gain = image, measurement.operator.mean_gain(image)
            image = image + measurement.operator.adjoint(measurement.samples - measurement.operator(image)) / gain
        return ts.Solution.direct(kept)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-3.5, -1), st.floats(-0.8, 0.8), st.sampled_from([0.5, 1.0]))
def test_the_search_ends_near_the_bottom_of_a_bowl(level, ratio, p):
    space = Space({"a": Tunable(1e-5, 1.0), "b": Tunable(1e-5, 1.0)}, {"p": Choice((1.0, 0.5))})

    def height(point):
        a, b = math.log10(point["a"]) - level, math.log10(point["b"]) - level - ratio
        return 1 + (a + b) ** 2 + 0.3 * (a - b) ** 2 + 3 * abs(point["p"] - p)

    search = searched(space, height)
    assert search.best[0].point["p"] == p
    assert search.best[0].error < 1.35
    assert len(search.trials[0]) <= MOST_TRIALS


def searched(space, height):
    search = PatternSearch(space, 1, lambda points: [Trial(each, height(each)) for each in points], lambda _: None)
    search.run()
    return search


def test_the_first_choice_is_judged_at_its_best_scale_too():
    space = Space({"a": Tunable(1e-4, 1.0)}, {"p": Choice((1.0, 0.5))})
    search = searched(space, lambda at: 1 + math.log(at["a"] / 0.02) ** 2 + 0.1 * (at["p"] != 1))
    assert search.best[0].point == pytest.approx({"a": 0.02, "p": 1.0}, rel=0.02)


def test_a_search_passes_over_solves_that_fail_and_needs_no_scale():
    search = searched(
        Space({"a": Tunable(1e-3, 1.0)}, {}), lambda at: math.inf if at["a"] > 0.2 else 1 + abs(at["a"] - 0.1)
    )
    assert search.best[0].point == {"a": 0.111}
    search = searched(Space({}, {"rule": Choice(("a", "b", "c"))}), lambda at: 2 - (at["rule"] == "b"))
    assert search.best[0].point == {"rule": "b"}
    assert len(search.trials[0]) == 3


def test_a_gain_within_the_noise_moves_nothing():
    space = Space({"a": Tunable(1e-3, 1.0)}, {})

    def scored(points):
        return [Trial(each, 2.0 if each["a"] > 0.5 else 1 + 0.01 * each["a"], uncertainty=0.05) for each in points]

    search = PatternSearch(space, 1, scored, lambda _: None)
    search.run()
    assert search.best[0].point == {"a": 0.333}


@pytest.mark.parametrize(("snr", "missing"), [(5, 0.0), (30, 0.5)])
def test_point_comes_near_a_grid_that_has_seen_the_truth(snr, missing):
    data, weights = measured(POINTS, snr, missing_pulses=missing), torch.logspace(-4, -0.5, 8)[:, None, None]
    many = ts.PhaseHistory(data.samples.expand(8, -1, -1), GEOMETRY, data.mask)
    swept = torch.cat([ts.reconstruct(many, grid=GRID, weight=weights, p=p).image for p in (0.5, 0.8, 1.0)])
    assert error(ts.reconstruct(data, grid=GRID, tune=True).image, POINTS) < min(error(x, POINTS) for x in swept) + 4


def test_continuation_finds_the_minimum_that_a_small_weight_alone_misses():
    data, keys = measured(POINTS, 30, missing_pulses=0.5), {"grid": GRID, "weight": 0.0015, "p": 0.5}
    cold, led = (error(ts.reconstruct(data, **keys, continuation=each).image, POINTS) for each in (0, 3))
    assert led < cold - 10


def test_continuation_loses_no_scatterer_at_a_high_weight():
    geometry = ts.simulation.circular_aperture(bandwidth=5e8, azimuth=(105, 110), pulses=70, frequencies=44)
    data = simulate(ts.simulation.vehicle(geometry, 0), geometry, snr=0)
    keys = {"grid": ts.Grid(64, 0.1), "weight": 0.1, "p": 0.5, "frequency_fraction": 0.25}
    cold, led = (ts.reconstruct(data, **keys, continuation=each).history["objective"][-1] for each in (0, 3))
    assert led < 1.002 * cold  # 1.017 where stages may cut at any height


def test_region_finds_a_flat_square_and_its_settings_repeat_the_result():
    truth = scenes.points_and_square(24, 41)
    data = measured(truth, 30)
    result = ts.reconstruct(data, "region", grid=GRID, tune=True)
    assert set(result.tuned) == {"weight", "region_weight", "p", "continuation"}
    assert error(result.image, truth) < -35
    assert torch.equal(ts.reconstruct(data, "region", grid=GRID, **result.tuned).image, result.image)


def test_a_batch_gives_what_a_loop_gives_at_any_scale():
    draws = [measured(POINTS, 5), measured(1e-6 * POINTS, 30)]
    batch = ts.PhaseHistory(torch.stack([each.samples for each in draws]), GEOMETRY)
    together = ts.reconstruct(batch, grid=GRID, tune=True)
    for index, data in enumerate(draws):
        alone = ts.reconstruct(data, grid=GRID, tune=True)
        assert together.report()["tuned"][index] == alone.report()["tuned"][0]
        assert relative_error(together.image[index], alone.image) < 0.02
    assert torch.equal(ts.reconstruct(batch, grid=GRID, **together.tuned).image, together.image)


@pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")
@pytest.mark.parametrize("name", ["region", "dictionary", "fused_lasso", "joint", "dedr", "anisotropy", "hqs"])
def test_every_method_tunes_several_channels_and_reports_it(name, tmp_path):
    data = point_data([[1.0, -0.5], [-0.5, 0.5]], [1j, 2], snr=20, elevation=[30, 30.1], pulses=16, frequencies=16)
    keys = {"grid": ts.Grid(12, 0.25), "iterations": 4}
    keys |= {"locations": [[1, -0.5], [-0.5, 0.5]]} if name == "anisotropy" else {}
    steps = []
    result = ts.reconstruct(data, name, tune=True, progress=lambda done, most: steps.append(done / most), **keys)
    assert set(result.tuned) == set(result.method.tunes()) - {"iterations"}
    assert torch.equal(ts.reconstruct(data, name, **result.tuned, **keys).power, result.power)
    assert len(steps) > 4 and max(steps) <= 1
    result.save(tmp_path / "out")
    assert {"search.png", "search.csv"} <= {each.name for each in (tmp_path / "out").iterdir()}


def test_the_printed_settings_can_be_pasted(cli):
    save_npz("in.npz", measured(POINTS, 20))
    words = "reconstruct", "in.npz", "grid.shape=24", "grid.spacing=0.3", "method=fused_lasso"
    printed = cli(*words, "method.tune=true", "output=tuned")
    (pasted,) = json.loads(Path("tuned/report.json").read_text())["tuned"]
    assert pasted in printed
    cli(*words, *pasted.split(), "output=pasted")
    with np.load("tuned/result.npz") as tuned, np.load("pasted/result.npz") as again:
        assert np.array_equal(tuned["image"], again["image"])


def test_a_given_setting_is_held_and_a_list_names_the_free_ones():
    data = measured(POINTS, 20)
    assert set(ts.reconstruct(data, grid=GRID, tune=True, p=1).tuned) == {"weight", "continuation"}
    assert set(ts.reconstruct(data, grid=GRID, tune=["p"], weight=0.01).tuned) == {"p"}


def test_a_method_and_an_operator_of_ones_own():
    matrix = randn(200, 256).to(torch.complex64) / 200**0.5
    operator = ts.operators.FromFunction(lambda image: matrix @ image.flatten(), (16, 16))
    truth = scenes.scattered_points(16, 1).to(torch.complex64)
    samples = operator(truth)
    data = ts.Measured(operator, samples + 0.01 * samples.std() * randn(200, seed=1).to(samples))
    assert error(ts.reconstruct(data, tune=True).image, truth) < -35
    result = ts.reconstruct(measured(POINTS, 30), Filtered(), grid=GRID, tune=True)
    assert result.tuned["rule"] in ("soft", "hard")
    assert (
        error(result.image, POINTS)
        < error(ts.reconstruct(measured(POINTS, 30), Filtered(), grid=GRID).image, POINTS) - 6
    )


def test_tiles_share_the_settings_of_the_middle_and_subapertures_have_their_own():
    band = ts.Band(0.8)
    truth = scenes.scattered_points(48, 2)
    gains = torch.outer(band.response(48), band.response(48))
    image = ts.ComplexImage(torch.fft.ifft2(torch.fft.fft2(truth + 0.01 * randn(48, 48)) * gains), 1.0, band)
    tiled = ts.reconstruct(image, tune=True, tiles={"size": 40, "overlap": 8})
    assert error(tiled.image, truth) < error(ts.reconstruct(image).image, truth) - 3
    assert len(tiled.report()["tuned"]) == 1
    parts = ts.reconstruct(measured(POINTS, 20), grid=GRID, tune=True, subapertures={"width": 1.2})
    assert len(parts.report()["tuned"]) == len(parts.image) == 2


def test_it_warns_of_a_flat_criterion_and_of_an_edge():
    with pytest.warns(ts.ModelWarning, match="flat"):
        ts.reconstruct(ts.ComplexImage(randn(48, 48), 1.0, ts.Band()), tune=True)
    with pytest.warns(ts.ModelWarning, match="flat"):
        ts.reconstruct(ts.ComplexImage(0 * randn(16, 16), 1.0, ts.Band()), tune=True)
    with pytest.warns(ts.ModelWarning, match="lower edge"):
        ts.reconstruct(measured(POINTS, None), grid=GRID, tune=True, dtype=torch.complex128)
    with warnings.catch_warnings(action="error"):
        ts.reconstruct(measured(POINTS, 20), grid=GRID, tune=True)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("matched", {"tune": True}, "declares no settings to tune"),
        ("point", {"tune": "weight"}, r"a list of settings such as \[weight\]"),
        ("point", {"tune": ["wieght"]}, "did you mean 'weight'"),
        ("point", {"tune": True, "weight": 0.1, "p": 1}, "nothing to choose"),
        ("point", {"tune": True, "weight": "discrepancy"}, "does not combine"),
        ("point", {"tune": True, "normalize": False}, "leave normalize on"),
    ],
)
def test_what_cannot_be_tuned_says_why(name, keys, message):
    with pytest.raises(ts.InputError, match=message):
        ts.reconstruct(measured(POINTS, 20), name, grid=GRID, **keys)


def test_training_refuses_it():
    with pytest.raises(ts.InputError, match=r"leave out method\.tune"):
        ts.learning.Trainable(ts.methods.Point(tune=True))
