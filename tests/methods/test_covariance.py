"""`method=covariance`: its matrices, and the interferograms, polarimetry and change that are read from them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torchsar.experiments.benchmarks import covariance_cases as cases
from torchsar.experiments.benchmarks.prior_cases import discs

import torchsar as ts
from tests.helpers import randn, relative_error
from torchsar.corrections.registration import why_unregistered
from torchsar.linalg import matrix_maps
from torchsar.products.polarimetry import Polarimetry
from torchsar.simulation import Scatterers, scenes, simulate


def estimate(image, **keys):
    return ts.reconstruct(image, "covariance", **keys).extras


def like(image, samples, **keys):
    return ts.ComplexImage(samples, image.spacing, image.bands, **keys)


def least_eigenvalue(covariance):
    roots = matrix_maps.diagonal(covariance).sqrt()
    return torch.linalg.eigvalsh(matrix_maps.per_pixel(covariance / (roots[:, None] * roots)).cdouble()).min()


@pytest.fixture(scope="module")
def pair(real_data):
    return ts.read(real_data / "pair")


@pytest.fixture(scope="module")
def alos(real_data):
    return ts.read(next((real_data / "nisar").glob("calib*")))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([2, 3, 6]).flatmap(lambda count: st.permutations(range(count))), st.integers(0, 99))
def test_order_gains_and_constant_phases_do_only_what_they_must(order, seed):
    image, random = cases.formed(cases.dates(discs(40, seed), 0.6, seed, len(order))), np.random.default_rng(seed)
    gains = torch.from_numpy(10 ** random.uniform(-3, 3, len(order)) * np.exp(7j * random.random(len(order))))
    gains = gains.to(torch.complex64)[:, None, None]
    plain, changed = (estimate(each)["covariance"] for each in (image, like(image, gains * image.samples[order])))
    assert relative_error(changed / matrix_maps.outer(gains), plain[order][:, order]) < 2e-3
    assert torch.equal(changed, changed.transpose(0, 1).conj())
    assert least_eigenvalue(changed) > 0


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("coherence", [0.0, 0.5, 0.9])
@pytest.mark.slow
def test_even_ground_keeps_its_power_phase_and_coherence(count, coherence):
    turns = torch.exp(-0.7j * torch.arange(count))[:, None, None]
    found = estimate(cases.formed(3 * turns * cases.dates(torch.ones(96, 96), coherence, 1, count)))
    assert 10 * (found["power"].mean((1, 2)) / 9).log10().abs().max() < 0.4
    assert found["coherence"].median() == pytest.approx(coherence, abs=0.03 if coherence else 0.12)
    assert not coherence or found["phase"][0].median() == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("count", [2, 4, 5])
def test_identical_channels_are_no_failure(count):
    image = cases.formed(cases.dates(discs(48, 2), 0.5, 2, count))
    found = estimate(like(image, image.samples[[0, 0, *range(2, count)]]))
    assert least_eigenvalue(found["covariance"]) > 0
    assert found["coherence"][0].min() > 0.95
    assert found["phase"][0].abs().max() < 0.1


@pytest.mark.parametrize("difference", [0.0, 0.01, 0.1])
@pytest.mark.slow
def test_a_vh_that_repeats_hv_changes_no_polarimetry(difference):
    image, _ = cases.polarimetric_scene(96, 14)
    hh, hv, vv = image.samples
    vh = hv + difference * hv.roll(31, 0).sgn() * hv.abs()
    header = ts.Header(channels=("HH", "HV", "VH", "VV"))
    three, four = estimate(image), estimate(like(image, torch.stack([hh, hv, vh, vv]), header=header))
    assert 10 * (four["power"][[0, 1, 3]] / three["power"]).log10().mean((1, 2)).abs().max() < 0.4
    assert abs((four["entropy"] - three["entropy"]).mean()) < 0.03
    assert abs((four["alpha"] - three["alpha"]).mean()) < 2


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("height", [40, 60, 90])
@pytest.mark.slow
def test_a_bright_point_keeps_its_power(count, height):
    ground = cases.dates(torch.ones(64, 64), 0, 15, count)
    ground[:, 32, 32] += 10 ** (height / 20) * torch.exp(-1j * torch.arange(count))
    power = estimate(cases.formed(ground, ts.Band(0.8)))["power"][:, 31:34, 31:34].sum((1, 2))
    assert (10 * power.log10() - height).abs().max() < 0.7


def test_dates_out_of_order_are_warned_of():
    ground = cases.dates(torch.ones(40, 40), 0.8, 16, 3)
    for names in (["d1", "d10", "d2"], ["S1A_20200101", "S1A_20200113", "S1B_20200107"]):
        with pytest.warns(ts.ModelWarning, match=f"in the order {', '.join(names)}"):
            estimate(cases.formed(ground, names=names))


def test_an_empty_channel_has_no_power_and_no_phase():
    image = cases.formed(cases.dates(discs(48, 3), 0.5, 3))
    found = estimate(like(image, image.samples * torch.tensor([1, 0])[:, None, None]))
    assert found["phase"].isnan().all()
    assert not found["power"][1].any()
    assert ts.metrics.log_error_db(found["power"][0], discs(48, 3)) < 3


def test_a_missing_pixel_is_missing_in_what_its_channel_has_a_part_in():
    image, present = cases.formed(cases.dates(discs(48, 4), 0.5, 4, 3)), torch.ones(3, 48, 48, dtype=torch.bool)
    present[2, 10:20, 5:9] = False
    found = estimate(like(image, image.samples, mask=present))
    assert torch.equal(found["covariance"].isnan(), ~(present[:, None] & present))
    assert torch.equal(found["coherence"].isnan(), ~present[1:])
    assert found["change"].isfinite().all()
    assert torch.equal(estimate(like(image, image.samples[1:], mask=present[1:]))["change"].isnan(), ~present[2])


def test_tiles_give_the_whole():
    image = cases.formed(cases.dates(discs(260, 5), 0.6, 5)[:, :96])
    whole, tiled = (estimate(image, tiles=each)["covariance"] for each in (None, {"size": 192}))
    assert relative_error(tiled, whole) < 0.03


def test_phase_history_gives_the_truth():
    grid, geometry = ts.Grid(64, 0.3), scenes.square_band(0.375, 64)
    truth = cases.dates(torch.ones(64, 64), 0.8, 6) * torch.tensor([2j, 1])[:, None, None]
    samples = torch.stack([simulate(Scatterers.on_grid(each, grid), geometry).samples for each in truth])
    found = estimate(ts.PhaseHistory(samples, geometry), grid=grid, model="plane")["covariance"].mean((2, 3))
    assert relative_error(found, torch.tensor([[4, 1.6j], [-1.6j, 1]])) < 0.12


def test_the_gradient_agrees_with_a_finite_difference():
    image = cases.formed(cases.dates(discs(24, 7), 0.6, 7))
    samples, direction = image.samples.cdouble().requires_grad_(), cases.dates(torch.ones(24, 24), 0, 8)

    def loss(values):
        found = estimate(like(image, values), dtype="complex128")
        return (found["covariance"][0, 1].real + found["coherence"] + found["phase"].sin()).sum()

    slope = (torch.autograd.grad(loss(samples), samples)[0].conj() * direction).real.sum()
    with torch.no_grad():
        rise = loss(samples + 1e-6 * direction) - loss(samples - 1e-6 * direction)
    assert float(slope) == pytest.approx(float(rise) / 2e-6, rel=0.01)


def test_a_function_of_matrices_has_a_gradient_at_equal_eigenvalues():
    matrices = torch.eye(3, dtype=torch.complex128)[..., None, None].repeat(1, 1, 1, 2)
    matrices[0, 1, 0, 1] = 0.4j

    def root(values):
        return matrix_maps.function_of(matrix_maps.hermitian_part(values), torch.sqrt)

    assert torch.autograd.gradcheck(root, matrices.requires_grad_())
    torch.testing.assert_close(
        matrix_maps.product(root(matrices), root(matrices)), matrix_maps.hermitian_part(matrices)
    )


@pytest.mark.parametrize("kind", ["ramp", "hill", "relief"])
@pytest.mark.parametrize("coherence", [0.5, 0.9])
@pytest.mark.slow
def test_dense_fringes_survive(kind, coherence):
    ours, boxcar = cases.fringe_errors(cases.fringes(kind, 6, 128), coherence, 9)
    assert ours < 0.6 * boxcar


@pytest.mark.slow
def test_entropy_and_alpha_beat_every_boxcar():
    assert all(ours < boxcar for ours, boxcar in cases.decomposition_errors(10).values())


@pytest.mark.parametrize(
    ("names", "matrix", "entropy", "alpha"),
    [
        (("HH", "HV", "VV"), [[1, 0, 1], [0, 0, 0], [1, 0, 1]], 0, 0),
        (("VV", "HH", "VH"), [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], 0, 90),
        (("HH", "HV", "VV"), [[1, 0, 0], [0, 0, 0], [0, 0, 0]], 0, 45),
        (("HH", "HV", "VH", "VV"), [[3, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 3]], 0.9464, 45),
        (("VH", "VV"), [[1, 0], [0, 3]], 0.8113, 22.5),
        (("HH", "VV"), [[1, -1], [-1, 1]], 0, 90),
    ],
    ids=["surface", "dihedral", "dipole", "cloud of dipoles", "dual", "co-polarized dihedral"],
)
def test_canonical_scatterers_have_their_textbook_values(names, matrix, entropy, alpha):
    found = Polarimetry.of(names).decomposition(torch.tensor(matrix, dtype=torch.complex128)[..., None, None])
    assert (float(found["entropy"]), float(found["alpha"])) == pytest.approx((entropy, alpha), abs=1e-3)


@pytest.mark.parametrize(
    ("coherence", "count", "rate"), [(0.0, 2, 0.01), (0.9, 2, 0.01), (0.5, 2, 0.002), (0.4, 6, 0.02)]
)
@pytest.mark.slow
def test_stable_ground_changes_as_often_as_was_asked(coherence, count, rate):
    image = cases.formed(cases.stable_ground(256 if count > 2 else 320, 11, coherence, count))
    assert 0.5 < (estimate(image, false_alarm=rate)["change"] > 0).float().mean() / rate < 2


@pytest.mark.parametrize("count", [2, 6])
def test_a_flood_and_a_ship_are_found_on_their_date(count):
    ground = cases.dates(torch.ones(96, 96), 0.3, 12, count)
    ground[count // 2 :, 10:50, 10:50] *= 0.4
    ground[count // 2 :, 70, 70] += 20
    found = estimate(cases.formed(ground))
    assert (found["change"][16:44, 16:44] == count // 2).float().mean() > 0.9
    assert found["change"][70, 70] == count // 2
    step = 10 * (found["power"][-1] / found["power"][0]).log10()
    assert step[16:44, 16:44].mean() == pytest.approx(20 * math.log10(0.4), abs=0.7)
    assert (step[56:, :56].abs() > 3).float().mean() < 0.005


def test_channels_that_are_not_registered_are_warned_of(pair):
    first, second = pair.samples[:, 150:280, 100:230]
    with pytest.warns(ts.ModelWarning, match=r"channel 1 lies \+2 rows and -5 columns from channel 0"):
        estimate(like(pair, torch.stack([first, second.roll((2, -5), (0, 1))])))
    with pytest.warns(ts.ModelWarning, match="does not look like"):
        estimate(like(pair, torch.stack([first, pair.samples[1, 300:430, 40:170]])))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("known", "bright", "gain"),
    [
        pytest.param(64, (0, 0), 1, id="mostly missing"),
        pytest.param(256, (3, 9), 1e6, id="points"),
        pytest.param(256, (1, 256), 1e3, id="lines"),
        pytest.param(256, (3, 256), 1e6, id="bands", marks=pytest.mark.xfail(reason="they pass for one that moved")),
    ],
)
def test_what_channels_do_not_share_is_no_shift(known, bright, gain, seed):
    intensities = randn(2, 256, 256, seed=seed).abs().square()
    intensities[:, known:], intensities[:, :, known:] = 0, 0
    for channel, at in enumerate((20, 45)):
        intensities[channel, at : at + bright[0], : bright[1]] *= gain
    assert why_unregistered(intensities, ["VV", "VH"], (1.0, 1.0), alike=False) is None
    intensities[1] = intensities[0].roll((2, -5), (0, 1))
    assert "+2 rows and -5 columns" in why_unregistered(intensities, ["VV", "VH"], (1.0, 1.0), alike=False)


@pytest.mark.slow
def test_the_real_pair_has_few_residues_and_an_incoherent_river(pair, real_data):
    found, peer = estimate(pair), dict(np.load(real_data / "answers/pair_phinet.npz"))
    assert cases.residues(cases.boxcar(pair, 5)[0, 1].angle()) == pytest.approx(1559, rel=0.01)
    assert cases.residues(found["phase"][0]) <= 150
    assert found["coherence"][0][peer["coherence"] < 0.1].median() < 0.15
    assert (found["phase"][0] - torch.from_numpy(peer["phase"])).cos().mean() > 0.95


def test_the_alos_reflector_keeps_its_polarization(alos):
    hh, vv = (alos.header.channels.index(each) for each in ("HH", "VV"))
    matrix = estimate(alos)["covariance"][..., 50, 25]
    assert 10 * (matrix[vv, vv] / matrix[hh, hh]).real.log10() == pytest.approx(20 * math.log10(16540 / 21731), abs=0.3)
    assert matrix[vv, hh].angle() == pytest.approx(0.460, abs=0.03)


@pytest.mark.slow
def test_the_score_ranks_ours_over_a_boxcar_whatever_their_scale():
    image = cases.formed(cases.dates(discs(96, 13), 0.7, 13))
    ours, boxcar, scaled = (
        ts.metrics.split_look_covariance_gain(image, each)
        for each in (
            lambda look: estimate(look)["covariance"],
            lambda look: cases.boxcar(look, 5),
            lambda look: 1e6 * cases.boxcar(look, 5),
        )
    )
    assert ours > 0 > boxcar == pytest.approx(scaled, abs=0.01)
    with pytest.raises(ts.InputError, match="two channels or more"):
        ts.metrics.split_look_covariance_gain(like(image, image.samples[0]), estimate)


def test_joint_has_no_phase_where_it_blanks_and_says_so(pair):
    with pytest.warns(ts.ModelWarning, match="9.% of the pixels are blank.*method=covariance"):
        result = ts.reconstruct(pair, "joint")
    assert result.extras["relative_phase"][0][result.image[0] == 0].isnan().all()
    assert result.extras["relative_phase"][0][result.power.amin(0) > 1e-6 * result.power.max()].isfinite().all()
