"""Autofocus through `reconstruct`, against errors that the tests add."""

import json

import numpy as np
import pytest
import scipy.signal
import torch

import torchsar as ts
from tests.helpers import LIGHT, randn, relative_error, save_npz
from torchsar.data.pulse_file import Aperture, PulseFile
from torchsar.metrics import phase_error_left
from torchsar.simulation import Scatterers, circular_aperture, perturbed, simulate, straight_aperture

GRID = ts.Grid(72, 0.22)
SCENE = Scatterers([[2.2, -3.3], [-4.4, 1.1], [0.5, 5.2], [5.1, 2.0]], [2, 1j, -1, 0.7]) + Scatterers.region(
    (-7, 7), (-7, 7), 0.05, 200
)


def added(kind, pulses, seed=0):
    random, places = np.random.default_rng(seed), np.linspace(-1, 1, pulses)
    if kind == "uniform":
        return torch.from_numpy(random.uniform(-np.pi, np.pi, pulses))
    error = 9 * places**2 + 3 * np.sin(5 * places) if kind == "smooth" else random.normal(0, 0.4, pulses).cumsum()
    return torch.from_numpy(error - np.polyval(np.polyfit(places, error, 1), places))


def blurred(data, error, present=None):
    return ts.PhaseHistory(data.samples * (1j * error).exp()[:, None], data.geometry, present, data.metadata)


def collect(azimuth=(29, 32), **options):
    return simulate(SCENE, circular_aperture(azimuth=azimuth, pulses=64, frequencies=64, **options), snr=5)


def focused(data, method="matched", autofocus=True, grid=GRID, **options):
    return ts.reconstruct(data, method, autofocus=autofocus, grid=grid, **options)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["smooth", "walk", "uniform"])
def test_the_error_is_found_and_the_image_stays_in_place(kind, gaps):
    data, error = collect(), added(kind, 64)
    pulses = torch.from_numpy(np.random.default_rng(1).random(64) > gaps / 3)
    present = pulses[:, None] & (randn(64, 64).abs() > gaps / 2)
    result, clean = focused(blurred(data, error, present)), focused(blurred(data, 0 * error, present), autofocus=False)
    assert phase_error_left(result.extras["phase_error"], error, pulses) < 0.15
    peaks = [torch.tensor(divmod(int(each.power.argmax()), 72)) for each in (result, clean)]
    assert (peaks[0] - peaks[1]).abs().max() <= (2 if kind == "uniform" else 0)
    assert result.power.max() > (0.6 if kind == "uniform" else 0.9) * clean.power.max()


def test_the_constant_is_fixed_and_the_order_of_pulses_does_not_matter():
    data, error, order = collect(), added("smooth", 64), torch.from_numpy(np.random.default_rng(0).permutation(64))
    result = focused(blurred(data, error).select(order))
    assert (result.extras["phase_error"] - error[order]).abs().mean() < 0.1
    assert relative_error(result.image, focused(data, autofocus=False).image) < 0.1


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pfa", {}),
        ("point", {"model": "exact"}),
        ("joint", {}),
        ("learned", {"tiles": {"size": 56, "overlap": 8}}),
        ("anisotropy", {"locations": [[2.2, -3.3]], "solver": "least_squares"}),
        ("matched", {"autofocus": "pga"}),
    ],
)
@pytest.mark.filterwarnings("ignore:the aperture of .* is too narrow")
def test_every_kind_of_method_takes_it_with_one_error_for_all_channels(method, options):
    geometry, error = circular_aperture(pulses=64, frequencies=64, elevation=[30, 30.1]), added("smooth", 64)
    result = focused(blurred(simulate(SCENE, geometry, snr=5, model="exact"), error), method, **options)
    assert phase_error_left(result.extras["phase_error"], error) < 0.15
    assert result.matched_power.max() > 2.5


@pytest.mark.parametrize("span", [3, 12])
def test_sub_apertures_are_focused_together_unless_they_span_too_much(span):
    data = simulate(SCENE, circular_aperture(azimuth=(0, span), pulses=256, frequencies=64), snr=5)
    error = torch.cat([added("smooth", 128), added("walk", 128)]) if span > 3 else added("smooth", 256)
    found = focused(blurred(data, error), subapertures={"width": span / 2}, grid=ts.Grid(120, 0.13)).extras[
        "phase_error"
    ]
    assert (found - error).abs().mean() < 0.1


def test_a_gap_loses_no_turn():
    places, present = torch.linspace(-1, 1, 96), torch.ones(96, 1, dtype=torch.bool)
    error, present[44:52] = scipy.signal.detrend(10 * places**2 + 5 * places**3 + 2 * (9 * places).sin()), False
    data = blurred(simulate(SCENE, circular_aperture(), snr=5), torch.from_numpy(error), present)
    assert np.abs(focused(data).extras["phase_error"].numpy() - error)[present[:, 0]].std() < 0.2


def test_one_long_target_is_not_gathered_into_a_point():
    line = Scatterers([[0, 0.05 * step - 2] for step in range(80)], randn(80).sgn())
    assert not focused(simulate(line, circular_aperture(), snr=20)).focus.is_applied


def test_phase_history_on_disk_is_corrected_as_it_is_read():
    data, error = simulate(SCENE, circular_aperture(pulses=900, frequencies=40), snr=0), added("smooth", 900)
    result = focused(PulseFile((Aperture.of(blurred(data, error)),), data.header))
    assert (result.extras["phase_error"] - error).abs().mean() < 0.15
    assert result.power.max() > 3


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_speckle_is_left_alone_and_the_result_says_so(scale):
    pulses = ts.PhaseHistory(scale * randn(64, 64), circular_aperture(pulses=64, frequencies=64))
    for data, grid in ((pulses, GRID), (ts.ComplexImage(scale * randn(96, 80), 1.0, ts.Band()), None)):
        result = focused(data, grid=grid)
        assert torch.equal(result.image, focused(data, autofocus=False, grid=grid).image)
        assert not result.extras["phase_error"].any()
        assert "changed nothing" in result.summary()


def defocused(image, axis, radians=10):
    band = image.bands[-1 - axis]
    error = radians * (2 * band.offsets(image.samples.shape[axis]) / band.width) ** 2
    pixels = torch.fft.ifft(torch.fft.fft(image.samples.movedim(axis, -1)) * (1j * error).exp()).movedim(-1, axis)
    return ts.ComplexImage(pixels, image.spacing, image.bands, image.metadata)


def test_the_chips_get_their_peaks_back_and_lose_nothing_untouched(real_data):
    for path in sorted((real_data / "mstar").glob("*_HB*")):
        chip = ts.read(path)
        restored, untouched = (
            focused(each, grid=None).power.max() / chip.samples.abs().max() ** 2 for each in (defocused(chip, -1), chip)
        )
        assert abs(10 * restored.log10()) < 1
        assert 10 * untouched.log10() > -0.2


@pytest.mark.parametrize("axis", [-1, -2])
def test_a_large_image_has_one_estimate_for_its_tiles_along_whichever_axis_is_blurred(axis):
    band, shape = ts.Band(0.8, 0.3, "hamming"), (900, 60) if axis == -2 else (60, 900)
    scene = randn(*shape) + 30 * (randn(*shape, seed=1).abs() > 2.7)
    sharp = ts.ComplexImage(torch.fft.ifft2(torch.fft.fft2(scene) * torch.outer(*map(band.response, shape))), 1.0, band)
    result = focused(defocused(sharp, axis), grid=None, tiles={"size": 256})
    assert result.focus.axis == "yx"[axis]
    assert relative_error(result.image.abs(), sharp.samples.abs()) < 0.05


def test_gotcha_with_random_phases_and_a_third_missing(gotcha):
    error, present = added("uniform", 469), torch.from_numpy(np.random.default_rng(1).random(469) > 1 / 3)
    result = focused(blurred(gotcha, error, present[:, None]), grid=ts.Grid(400, 0.25))
    assert phase_error_left(result.extras["phase_error"], error, present) < 0.2
    row, column = divmod(int(result.power.argmax()), 400)
    assert torch.hypot(result.grid.x[column] + 15.64, result.grid.y[row] - 21.59) < 0.5


def test_gotcha_with_a_smooth_error_is_not_split_into_two_copies(gotcha):
    random = np.random.default_rng(2)
    error = np.polynomial.legendre.legval(np.linspace(-1, 1, 469), [0, 0, *random.normal(size=5)])
    error, present = torch.from_numpy(6 * error / error.std()), torch.from_numpy(random.random(469) >= 0.333)
    result = focused(blurred(gotcha, error, present[:, None]), grid=ts.Grid(512, 0.2))
    assert phase_error_left(result.extras["phase_error"], error, present) < 0.2


@pytest.mark.slow
def test_a_wrong_track_needs_more_than_a_phase_per_pulse():
    planned = straight_aperture(start=(50, -2, 40), end=(50, 2, 40), bandwidth=2e8, pulses=128, frequencies=36)
    places = torch.cartesian_prod(*[torch.tensor([-9.0, 0.4, 8.2])] * 2) + randn(9, 2, dtype=torch.float64)
    sway = scipy.signal.detrend(perturbed(planned, 1, waves=2, seed=1).positions - planned.positions, 0)
    flown = ts.Geometry(planned.frequencies, planned.positions + torch.from_numpy(3 * 0.05 * sway / sway.std(0)))
    echoes = Scatterers(places, randn(9).sgn()).echoes(flown, "exact")
    nearer = (planned.positions.norm(dim=1) - flown.positions.norm(dim=1))[:, None]
    data = ts.PhaseHistory(echoes * torch.exp(4j * torch.pi / LIGHT * planned.frequencies * nearer), planned)

    def lowest_peak(mode):
        result = focused(data, autofocus=mode, grid=ts.Grid((260, 100), (0.26, 0.1)), model="exact")
        near = [result.power[(result.grid.y - y).abs() < 3][:, (result.grid.x - x).abs() < 2] for x, y in places]
        return min(10 * each.max().log10() for each in near)

    assert lowest_peak("phase") < -3
    assert lowest_peak(True) > -1


@pytest.mark.parametrize("kind", ["smooth", "uniform"])
def test_gradients_pass_through_it(kind):
    data = blurred(
        simulate(Scatterers([[0.3, 0.6]], [1]), circular_aperture(pulses=16, frequencies=24), snr=20),
        added(kind, 16) / 2,
    )

    def image(samples):
        result = focused(
            ts.PhaseHistory(samples, data.geometry, None, data.metadata), grid=ts.Grid(12, 0.3), dtype="complex128"
        )
        assert result.focus.is_applied
        return result.image

    assert torch.autograd.gradcheck(image, data.samples.requires_grad_(), fast_mode=True, nondet_tol=1e-10)


@pytest.mark.parametrize(
    ("data", "mode", "cause"),
    [
        (collect, "yes", "unknown autofocus 'yes'"),
        (collect, "track", "needs exact ranges"),
        (lambda: ts.ComplexImage(randn(8, 8), 1.0, ts.Band()), "track", "formed image"),
        (lambda: ts.ComplexImage(randn(8, 8).requires_grad_(), 1.0, ts.Band()), "pga", "no gradients"),
    ],
)
def test_what_cannot_work_is_refused(data, mode, cause):
    with pytest.raises(ts.InputError, match=cause):
        focused(data(), autofocus=mode, grid=None)


def test_the_command_stores_reports_and_plots_it(cli, tmp_path):
    error = added("smooth", 64)
    path = save_npz(tmp_path / "scene.npz", blurred(collect(), error))
    assert "autofocus took out" in cli("enhance", path, "autofocus=true", "output=out")
    assert phase_error_left(torch.from_numpy(np.load("out/result.npz")["phase_error"]), error) < 0.15
    assert json.loads((tmp_path / "out" / "report.json").read_text())["autofocus"]["sharpness gain (dB)"] > 3
    assert (tmp_path / "out" / "autofocus.png").exists()


@pytest.mark.parametrize(
    ("pulses", "frequencies", "length"), [(1, 8, 2), (3, 1, 2), (20, 1, 2), (20, 8, 0), (40, 8, 2)]
)
@pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")
def test_degenerate_apertures_give_a_finite_image(pulses, frequencies, length):
    geometry = straight_aperture(start=(9, -length, 5), end=(9, length, 5), pulses=pulses, frequencies=frequencies)
    present = (torch.arange(pulses) < 20)[:, None]
    data = ts.PhaseHistory(randn(pulses, frequencies), geometry, present)
    assert focused(data, grid=ts.Grid(8, 0.1), model="exact").power.isfinite().all()
