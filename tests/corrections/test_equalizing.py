"""A radar whose gain is uneven across its band."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import randn, save_npz
from torchsar.corrections.equalizing import equalized
from torchsar.simulation import Scatterers, circular_aperture, scenes, simulate, vehicle

GEOMETRY, GRID = circular_aperture(pulses=48, frequencies=96), ts.Grid(48, 0.1)
GAINS = 0.2 + torch.sin(torch.pi * (torch.arange(96) + 0.5) / 96).double() ** 2
POINT = simulate(Scatterers([[0.5, -0.3]], [2j]), GEOMETRY, snr=0)


def seen_through(gains, data=POINT):
    return ts.PhaseHistory(data.samples * gains, data.geometry, data.mask, data.metadata)


def test_a_point_stays_one_point_with_the_matched_filters_amplitude():
    data = seen_through(GAINS / GAINS.mean())
    even, split = (ts.reconstruct(data, grid=GRID, weight=0.03, equalize=each) for each in (True, False))
    assert even.power.max() > 0.95 * even.power.sum()
    assert split.power.max() < 0.8 * split.power.sum()
    assert abs(even.image[21, 29]) == pytest.approx(2, abs=0.2)
    assert (even.extras["band_gains"] * GAINS.mean() / GAINS)[6:-6].log().abs().max() < 0.2
    assert "band_gains" not in split.extras | ts.reconstruct(data, "matched", grid=GRID).extras


@pytest.mark.parametrize("scale", [1e-20, 1e15])
def test_channels_keep_their_ratio_at_any_scale_and_with_pulses_missing(scale):
    scene = Scatterers([[0.5, -0.3]], [scale])
    noisy, clean = (simulate(scene, GEOMETRY, snr=snr, missing_pulses=0.3) for snr in (0, 40))
    samples = (torch.stack([noisy.samples, clean.samples, 0 * clean.samples]) * GAINS).to(torch.complex64)
    data, gains = equalized(ts.PhaseHistory(samples, GEOMETRY, noisy.mask))
    assert (gains * GAINS.mean() / GAINS).log().abs().max() < 0.35
    assert torch.equal(data.samples, samples / gains)


def test_the_order_of_the_frequencies_makes_no_difference():
    order = torch.from_numpy(np.random.default_rng(0).permutation(96))
    geometry = ts.Geometry(GEOMETRY.frequencies[..., order], GEOMETRY.positions)
    shuffled = equalized(ts.PhaseHistory((POINT.samples * GAINS)[:, order], geometry))[1]
    assert torch.allclose(shuffled, equalized(seen_through(GAINS))[1][order])


def test_what_one_measured_gain_cannot_mend_is_left_alone():
    sweeps = GEOMETRY.frequencies.expand(48, 96).clone()
    sweeps[::2] = sweeps[::2].flip(1)
    for data in (
        seen_through(torch.hann_window(96, False)),
        seen_through(torch.stack([GAINS, torch.ones(96)])[:, None]),
        ts.PhaseHistory(POINT.samples * GAINS, ts.Geometry(sweeps, GEOMETRY.positions)),
    ):
        assert equalized(data)[1] is None


def test_gradients_pass_through_the_gains():
    direction = randn(48, 96).to(POINT.samples)

    def moved(step):
        return equalized(ts.PhaseHistory((POINT.samples + step * direction) * GAINS, GEOMETRY))[0].samples[0, ::20]

    assert torch.autograd.gradcheck(moved, torch.zeros((), dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("snr", [None, 40, 10])
@pytest.mark.parametrize("seed", range(4))
def test_the_spectrum_of_a_scene_is_not_taken_for_the_radars(snr, seed):
    geometry, grid = scenes.square_band(0.375, 64), ts.Grid(64, 0.3)
    hill = torch.exp(-(grid.x**2 + grid.y[:, None] ** 2) / 4**seed) * ts.operators.Spotlight(geometry, grid).adjoint(
        torch.nn.functional.pad(torch.ones(1, 1, dtype=torch.complex128), (32, 31, 32, 31))
    )
    plates = ts.operators.Spotlight(geometry, grid)(scenes.smooth_patches(geometry, grid, seed, 8))
    pair = Scatterers([[0, 0], [0.1 * (seed + 1), 0]], [1, np.exp(1j * seed)])
    for samples in (
        plates,
        ts.operators.Spotlight(geometry, grid)(hill),
        pair.echoes(geometry),
        vehicle(geometry, seed).echoes(geometry),
    ):
        noise = 0 if snr is None else randn(64, 64, seed=seed) * samples.std() / 10 ** (snr / 20)
        assert equalized(ts.PhaseHistory(samples + noise, geometry))[1] is None


@pytest.mark.parametrize(
    ("gains", "amplitude"), [(GAINS, 1), (GAINS, 0.2), (GAINS, 0.1), (0.1 / GAINS, 1), (0.1 / GAINS, 0.03)]
)
def test_nor_is_the_spectrum_of_the_noise(gains, amplitude):
    samples = Scatterers([[0.5, -0.3]], [amplitude]).echoes(GEOMETRY) + gains * randn(48, 96)
    assert equalized(ts.PhaseHistory(samples, GEOMETRY))[1] is None


def test_of_the_real_radars_only_the_rails_is_uneven(gotcha, real_data):
    assert equalized(gotcha)[1] is None
    rail = ts.read(real_data / "rail")
    spectrum = equalized(rail)[0].samples.abs().square().mean(0)[5:-5].unflatten(0, (8, 12)).mean(1)
    assert spectrum.max() < 1.6 * spectrum.min()


def test_the_command_says_so_and_a_config_of_the_first_release_runs_without(cli):
    save_npz("in.npz", seen_through(GAINS))
    assert "dB across the band" in cli("reconstruct", "in.npz", "grid.shape=16", "output=out")
    with np.load("out/result.npz") as result:
        assert result["band_gains"].shape == (96,)
    assert len(json.loads(Path("out/report.json").read_text())["band_gains"]) == 96
    old = {"format_version": 1, "inputs": ["in.npz"], "frequency_fraction": 1.0, "grid": {"shape": 16}}
    Path("old.yaml").write_text(json.dumps(old))
    assert "across the band" not in cli("reconstruct", "--config", "old.yaml", "output=old")
