import pytest
import torch

import torchsar as ts
from tests.helpers import randn
from torchsar.data.bands import hamming_samples
from torchsar.metrics.split_look import expected_intensity, form_look, halves, white_spectrum

BAND = ts.Band(0.8, 0.2, "hamming")


def formed(scene, drift=0.0):
    image = torch.fft.ifft2(torch.fft.fft2(scene) * torch.outer(*(BAND.response(count) for count in scene.shape)))
    chirp = torch.exp(1j * torch.pi * drift * (torch.arange(len(scene))[:, None] - len(scene) // 2) ** 2)
    return ts.ComplexImage(image * chirp, 1.0, (BAND, ts.Band(0.8, 0.2, "hamming", drift)))


def looks_of(image, axis=-1):
    parts = halves(white_spectrum(image), axis)
    return [form_look(part, [round(1.25 * n) for n in part.shape], [hamming_samples(0.7)] * 2) for part in parts]


@pytest.mark.parametrize("axis", [-1, -2])
def test_the_looks_have_one_level_one_place_and_independent_speckle(axis):
    scene = randn(160, 160)
    first, second = (look.samples.abs().square() for look in looks_of(formed(scene, drift=0.004), axis))
    assert float(first.mean() / second.mean()) == pytest.approx(1, abs=0.05)
    assert abs(torch.corrcoef(torch.stack([first.flatten(), second.flatten()]))[0, 1]) < 0.04
    scene[40, 120] = 300
    for look in looks_of(formed(scene, drift=0.004), axis):
        rows, columns = look.grid.shape
        assert divmod(int(look.samples.abs().argmax()), columns) == pytest.approx((rows / 4, 3 * columns / 4), abs=0.6)


def test_the_expected_intensity_is_the_mean_over_speckle():
    power = torch.ones(24, 24)
    power[8:12] = 30
    response = torch.outer(BAND.response(24), BAND.response(24))
    draws = torch.fft.ifft2(torch.fft.fft2(power.sqrt() * randn(4000, 24, 24)) * response)
    ratios = draws.abs().square().mean(0) / expected_intensity(power, formed(power + 0j))
    assert (ratios - 1).abs().max() < 0.08


def test_the_truth_beats_the_best_blur_at_any_gain_and_the_speckle_loses():
    def stripes(rows, columns):
        return (1 + 30 * ((torch.arange(rows) + 0.5) / rows * 8 % 2 < 1))[:, None].expand(rows, columns).float()

    image = formed(stripes(160, 160).sqrt() * randn(160, 160))
    truth, scaled = (
        ts.metrics.split_look_gain(image, lambda look, g=g: g * stripes(*look.grid.shape)) for g in (1, 1e9)
    )
    assert truth > 20
    assert scaled == pytest.approx(truth, abs=0.01)
    assert ts.metrics.split_look_gain(image, lambda look: look.samples.abs().square()) < -50


def test_what_cannot_be_scored():
    with pytest.raises(ts.InputError, match="resolution cells"):
        ts.metrics.split_look_gain(formed(randn(20, 20)), lambda look: look.samples.abs())
    with pytest.raises(ts.InputError, match="real map"):
        ts.metrics.split_look_gain(formed(randn(64, 64)), lambda look: look.samples)
