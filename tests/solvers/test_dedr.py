import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchsar as ts
from tests.helpers import randn, relative_error, small_problem
from torchsar import metrics
from torchsar.linalg.circulant import circulant_spectrum
from torchsar.simulation.fractional import fields, fractional_sar
from torchsar.solvers import speckle
from torchsar.solvers.comparators import mvdr
from torchsar.solvers.speckled_scene import solution_operator


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("zeros", [0, 7])
def test_the_solution_operator_is_equations_7_8_and_10(zeros, preconditioned):
    (operator, s, samples), b, noise = small_problem(), randn(30).abs(), 4.0
    b[:zeros] = 0
    u, d, matched = samples.flatten(), torch.diag(b + 0j), operator.adjoint(samples)
    spectrum = circulant_spectrum(operator.normal, matched) if preconditioned else None
    result = solution_operator(
        operator.normal, b.reshape(5, 6), noise, matched, spectrum=spectrum, iterations=200
    ).flatten()
    assert relative_error(result, torch.linalg.solve(d @ s.mH @ s + noise * torch.eye(30), d @ s.mH @ u)) < 1e-8
    assert relative_error(result, d @ s.mH @ torch.linalg.solve(s @ d @ s.mH + noise * torch.eye(63), u)) < 1e-8
    if not zeros:
        assert relative_error(result, torch.linalg.solve(s.mH @ s / noise + d.inverse(), s.mH @ u / noise)) < 1e-8


def test_the_model_has_the_papers_widths():
    power = torch.zeros(64, 128)
    power[20, 50] = 1
    image = fractional_sar(power, snr=200).samples.abs()
    image = image / image[20, 50]
    assert [float(image[27:29, 50].mean()), float(image[20, 65]), float(image[35, 50])] == pytest.approx(
        [0.5, 0.5, 0], abs=1e-3
    )


@pytest.mark.parametrize(("size", "widths", "snr", "bound"), [(512, (15, 30), 0, 0.75), (256, (3, 6), 15, 0.6)])
def test_beats_the_best_blur_within_six_steps(size, widths, snr, bound):
    truth = fields(size, seed=7)
    data = fractional_sar(truth, range_width=widths[0], azimuth_width=widths[1], snr=snr, seed=7)
    result, matched = ts.reconstruct(data, "dedr"), ts.reconstruct(data, "dedr", variant="matched").power.numpy()
    blurs = [gaussian_filter(matched, [cells * width for width in widths]) for cells in (0.3, 0.5, 0.8, 1.2)]
    assert metrics.log_error_db(result.power, truth) < bound * min(
        metrics.log_error_db(torch.tensor(b), truth) for b in blurs
    )
    assert result.converged
    assert result.iterations <= 6
    assert result.extras["noise"] == pytest.approx(truth.mean().item() / 10 ** (snr / 10), rel=0.1)


@pytest.mark.parametrize("looks", [1, 3])
def test_flat_regions_are_calibrated_and_a_point_stays_narrow(looks):
    truth = torch.full((96, 128), 4e-6)
    truth[:, 64:] = 4e-5
    data = fractional_sar(truth, range_width=3, azimuth_width=6, snr=15, looks=looks)
    psf = torch.fft.ifft2(torch.outer(data.bands[1].response(96), data.bands[0].response(128)))
    data = ts.ComplexImage(data.samples + 10 * 4e-5**0.5 * psf.roll((48, 96), (0, 1)), 1, data.bands)
    power = ts.reconstruct(data, "dedr", looks=looks > 1).power
    for region in (slice(8, 56), slice(72, 120)):
        assert abs(10 * (power[:40, region].mean() / truth[:40, region].mean()).log10()) < 1
    peak = metrics.peak_near(power, (48, 96), 2)
    assert power[peak] > 30 * 4e-5
    assert max(metrics.main_lobe_width(power, peak)) < 1.5


def test_real_clutter_gains_looks_and_shadows_stay_dark(real_data):
    result = ts.reconstruct(ts.read(real_data / "mstar"), "dedr")
    for power, matched in zip(result.power, result.matched_power, strict=True):
        assert metrics.equivalent_looks(power[100:]) > 5 * metrics.equivalent_looks(matched[100:])
        assert power[30:50, 50:70].min() < 0.15 * power[100:].mean()


def test_zero_data_give_a_zero_map():
    result = ts.reconstruct(ts.ComplexImage(0 * randn(16, 16), 1, ts.Band(0.5)), "dedr")
    assert not result.power.any()
    assert not result.image.any()


def test_mvdr_finds_the_power_of_independent_sources():
    (operator, _, _), truth = small_problem((2, 3), pulses=4, frequencies=4), torch.tensor([[9.0, 0, 0], [0, 0, 4]])
    looks = operator(truth.sqrt() * randn(3000, 2, 3)) + 0.01 * randn(3000, 4, 4, seed=1)
    assert relative_error(mvdr(operator, looks), truth) < 0.05
    with pytest.raises(ts.InputError, match="as many looks as samples"):
        mvdr(operator, looks[:5])


def test_the_threshold_clears_what_is_faint_and_keeps_the_rest():
    samples = randn(48, 48) * torch.where(torch.arange(48) < 24, 1, 0.01)
    solver = ts.solvers.DEDR(threshold=1e-3, iterations=3)
    power = solver(ts.operators.Diagonal(torch.ones(48, 48)), samples).extras["power"]
    assert not power[:, 32:42].any()
    assert power[:, 4:20].mean() == pytest.approx(1, abs=0.15)


class Volume(ts.operators.LinearOperator):
    def __init__(self):
        super().__init__((4, 16, 16), (4, 16, 16))

    def forward(self, values):
        return values

    adjoint = forward


def test_a_first_axis_counts_as_looks_only_if_the_operator_declares_it():
    operator, samples, solver = Volume(), randn(4, 16, 16), ts.solvers.DEDR(iterations=1)
    with pytest.raises(ts.InputError, match="set its channel_axes to 1"):
        solver(operator, samples)
    operator.channel_axes = 1
    assert solver(operator, samples).extras["power"].shape == (16, 16)


@pytest.mark.parametrize("shape", [(2, 7, 9), (1, 6), (6, 1)])
@pytest.mark.parametrize(("l1", "l2"), [(0.4, 0.05), (0.0, 0.3), (0.0, 0.0)])
def test_the_fused_steps_of_the_metric_are_the_plain_ones(shape, l1, l2):
    level, observed, offset = (randn(*shape, seed=seed).abs() for seed in range(3))
    dual = torch.stack([0 * level] * 2, -3)
    fused = speckle.metric_step(level, dual, observed, offset, l1, l2, 20)
    plain = speckle.metric_step(level.requires_grad_(), dual, observed, offset, l1, l2, 20)
    assert all(torch.allclose(*pair, atol=1e-6) for pair in zip(fused, plain, strict=True))
