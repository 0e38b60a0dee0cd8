"""The prior's error bars, detected images, and the cases that its first edition gets wrong."""

from functools import cache
from statistics import mean

import pytest
import torch
from torchsar.experiments.benchmarks import prior_cases as cases

import torchsar as ts
from torchsar.metrics.split_look import expected_intensity

every_band = pytest.mark.parametrize("band", cases.BANDS.values(), ids=cases.BANDS)
both_methods = pytest.mark.parametrize("method", ["learned", "dedr"])


def missed(reason, strict=True):
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=strict)


@cache
def intervals_on(kind, band):
    truths = {seed: cases.SCENES[kind](192, seed) for seed in (31, 32)}
    return [cases.intervals(t, ts.reconstruct(cases.formed(t, s, band), "learned")) for s, t in truths.items()]


def coverage(kind, band):
    return mean(each.coverage for each in intervals_on(kind, band))


@every_band
@pytest.mark.parametrize(
    "kind",
    [
        "fields",
        "discs",
        pytest.param("hills", marks=missed("it holds 95 to 97%")),
        "textured",
    ],
)
def test_the_interval_holds_the_truth_nine_times_in_ten(kind, band):
    assert 0.85 < coverage(kind, band) < 0.95


@every_band
def test_the_interval_holds_the_truth_nine_times_in_ten_over_all_kinds_of_scene(band):
    """One look cannot tell even ground from faint texture, so it holds more often on the one and less on the other."""
    for kind in cases.SCENES:
        assert 0.85 < coverage(kind, band) < 0.98
        assert kind == "hills" or all(each.edges_over_even > 1.5 for each in intervals_on(kind, band))
    assert mean(coverage(kind, band) for kind in cases.SCENES) < 0.95


@cache
def four_looks(name):
    return cases.four_looks(cases.SCENES["fields"](256, 33), 33, cases.BANDS[name])


UNWINDOWED = pytest.param("0.6, no window", marks=missed("sidelobes lift dark ground"))


@pytest.mark.parametrize("name", ["0.8, Hamming 0.75", "0.9, Taylor", UNWINDOWED])
def test_four_detected_looks_beat_the_best_blur(name):
    assert four_looks(name).of_best_blur < 0.7


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("0.8, Hamming 0.75", marks=missed("0.23 dB, as far as the true mean intensity is from the scene")),
        "0.9, Taylor",
        UNWINDOWED,
    ],
)
def test_four_detected_looks_have_the_scenes_level(name):
    assert abs(four_looks(name).bias) < 0.2


@pytest.mark.parametrize("name", cases.BANDS)
def test_four_detected_looks_have_the_level_of_the_true_mean_intensity(name):
    truth = cases.SCENES["fields"](256, 33)
    expected = expected_intensity(truth, look := cases.formed(truth, 0, cases.BANDS[name]))
    lift = 10 * (expected / truth / expected_intensity(torch.ones_like(truth), look)).log10().mean()
    assert abs(four_looks(name).bias - lift) < 0.2


@both_methods
@pytest.mark.parametrize("height", [90, 100])
def test_a_dazzling_point_leaves_far_ground_alone(method, height):
    assert abs(cases.ground_far_from_a_point(height, 34, method)) < 0.5


@both_methods
@pytest.mark.parametrize("height", [50, 70, 90])
def test_a_bright_point_has_no_pit_beside_it(method, height):
    assert abs(cases.ground_beside_a_point(height, 35, method)) < 3


def test_dark_ground_keeps_its_level_in_noise():
    assert abs(cases.dark_ground_in_noise(36)) < 0.5


@both_methods
@pytest.mark.parametrize("span", [4, 20, 90])
def test_a_lone_point_keeps_its_power_on_any_aperture(method, span):
    assert abs(cases.lone_point(span, method)) < 0.5


def test_dark_ground_does_not_step_at_a_seam():
    assert cases.seam_step(37) < 0.1


@both_methods
def test_a_dazzling_point_in_one_item_changes_no_other(method):
    points = torch.zeros(64, 64, dtype=torch.float64)
    points[20, 30] = 1
    faint, dazzling = (cases.formed(torch.ones_like(points), 38, points=each * points) for each in (30, 3e4))
    both = ts.ComplexImage(torch.stack([faint.samples, dazzling.samples]), 1.0, faint.bands)
    alone, together = (ts.reconstruct(each, method, dtype="complex128").power for each in (faint, both))
    torch.testing.assert_close(together[0], alone, rtol=1e-3, atol=0)


def test_corrections_are_options():
    image = cases.formed(cases.SCENES["fields"](64, 39), 39)
    default, stated, bare, more = (
        ts.reconstruct(image, "learned", corrections=each).power
        for each in (None, ["points"], [], ["points", "surfaces"])
    )
    assert torch.equal(default, stated)
    assert not torch.equal(default, bare)
    assert not torch.equal(default, more)


def test_the_first_edition_has_no_error_bars():
    assert "uncertainty" not in ts.reconstruct(cases.formed(torch.ones(32, 32), 40), "learned", edition=1).extras


def test_error_bars_do_not_depend_on_scale_or_tiles():
    image = cases.formed(cases.SCENES["discs"](300, 41), 41)
    whole = ts.reconstruct(image, "learned").extras["uncertainty"]
    scaled = ts.ComplexImage(1e4 * image.samples, 1.0, image.bands)
    tiled = ts.reconstruct(scaled, "learned", tiles={"size": 224}).extras["uncertainty"]
    assert (tiled / whole).log().abs().median() < 0.05


@both_methods
def test_the_ground_beside_gotchas_reflectors_is_no_darker_than_the_data_have_it(gotcha, method):
    """The first stands on a dark disc, which the windowed matched filter shows too. The second is on even ground."""
    grid = ts.Grid(512, 0.2)
    ours, windowed = (
        ts.reconstruct(gotcha, name, grid=grid, **keys).power
        for name, keys in ((method, {}), ("matched", {"window": "taylor"}))
    )

    def depth(power, x, y):
        """In dB, of the ground on the side away from the radar, clear of the sidelobes."""
        across, along = grid.x - x, grid.y[:, None] - y
        distance, is_clear = torch.hypot(across, along), (across < -1) & (along.abs() > 1)
        near, beyond = (power[is_clear & (distance > a) & (distance < b)].mean() for a, b in ((0, 3), (4.5, 6)))
        return cases.decibels(beyond / near)

    first, second = (-15.64, 21.59), (-27.94, 38.74)
    assert 5 < depth(ours, *first) < depth(windowed, *first)
    assert abs(depth(ours, *second)) < 3


@pytest.mark.parametrize("height", [30, 60])
def test_a_clear_points_error_bar_holds(height):
    points = torch.zeros(96, 96, dtype=torch.float64)
    points[40, 40] = 10 ** (height / 20)
    result = ts.reconstruct(cases.formed(torch.ones_like(points), 42, points=points), "learned")
    assert abs(cases.decibels(result.power[40, 40]) - height) < result.extras["uncertainty"][40, 40] < 6


def test_the_alos_reflector_loses_its_range_sidelobes(real_data):
    image = ts.read(next((real_data / "nisar").glob("calib*")), channel="HH")
    result, sidelobes = ts.reconstruct(image, "learned"), (50, [20, 21, 22, 23, 28, 29, 30, 31])
    after, before = result.power * result.intensity_factor, image.samples.abs().square()
    assert cases.decibels(after[sidelobes].mean() / before[sidelobes].mean()) < -6
