import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsar as ts
from tests.helpers import LIGHT, randn, relative_error
from torchsar.operators import ExactRange
from torchsar.simulation import circular_aperture, perturbed, straight_aperture


def direct_rows(geometry, grid, chosen, offsets=0, heights=0, reference=None):
    """The model written out, for some (pulse, frequency) pairs."""
    pulses, bins = chosen
    pixels = torch.stack(torch.broadcast_tensors(grid.x, grid.y[:, None], heights + torch.zeros(()).double()), -1)
    ends = [geometry.positions, geometry.positions if geometry.receivers is None else geometry.receivers]
    ranges = sum(((end + offsets)[pulses, None] - pixels.flatten(0, 1)).norm(dim=-1) for end in ends) / 2
    reference = sum(end.norm(dim=-1) for end in ends) / 2 if reference is None else reference
    frequencies = geometry.frequencies.expand(geometry.shape)[pulses, bins]
    return torch.exp(4j * np.pi / LIGHT * frequencies[:, None] * (reference[pulses, None] - ranges))


def error(geometry, grid, dtype=torch.complex64, options=None, **model):
    random = np.random.default_rng(0)
    chosen = [torch.from_numpy(np.r_[0, count - 1, random.integers(count, size=58)]) for count in geometry.shape]
    image = randn(*grid.shape)
    samples = ExactRange(geometry, grid, **model, **options or {})(image.to(dtype))
    return relative_error(samples[*chosen], direct_rows(geometry, grid, chosen, **model) @ image.flatten())


def drone():
    track = straight_aperture(start=(100, -12, 83), end=(100, 12, 83), bandwidth=3e8, pulses=400, frequencies=100)
    return perturbed(track, 0.2), ts.Grid(128, 0.5)


def satellite_pair():
    sizes = {"center_frequency": 9.6e9, "bandwidth": 1e8, "pulses": 200, "frequencies": 200}
    sender = straight_aperture(start=(4e5, -4e3, 5e5), end=(4e5, 4e3, 5e5), **sizes)
    receiver = straight_aperture(start=(3e5, 2.5e5, 6e5), end=(2.98e5, 2.58e5, 6e5), **sizes)
    return ts.Geometry(sender.frequencies, sender.positions, receiver.positions), ts.Grid(200, 4.0, (1500, -900))


def coarse_pixels():
    return circular_aperture(distance=7e5, pulses=32, frequencies=24), ts.Grid((15, 22), 50.0)


def full_circle():
    return circular_aperture(azimuth=(0, 360), distance=60, pulses=180, frequencies=16), ts.Grid(32, 0.02, (1, 0))


@pytest.mark.parametrize("backend", ["finufft", "torch"])
@pytest.mark.parametrize("collection", [drone, satellite_pair, full_circle, coarse_pixels])
def test_it_is_the_direct_sum(collection, backend):
    assert error(*collection(), options={"backend": backend}) < 1e-3


def test_it_is_the_direct_sum_for_real_tracks(gotcha, real_data):
    assert error(gotcha.geometry, ts.Grid(256, 0.4)) < 1e-3
    assert error(ts.read(real_data / "rail").geometry, ts.Grid(128, 0.06)) < 1e-3


def test_heights_offsets_and_a_reference():
    geometry, grid = straight_aperture(pulses=60, frequencies=40), ts.Grid((30, 41), (0.4, 0.3), (5, -3))
    model = {"offsets": 0.05 * randn(60, 3).real, "heights": 3 * randn(30, 41).real, "reference": 128 + randn(60).real}
    assert error(geometry, grid, **model) < 1e-3
    assert error(geometry, grid, torch.complex128, **model) < 1e-8


@given(seed=st.integers(0, 999), distance=st.floats(3, 3000), pulses=st.integers(1, 40), bins=st.integers(1, 12))
def test_any_cloud_of_antennas(seed, distance, pulses, bins):
    positions = distance * (torch.tensor([1, 0, 0.5]) + 0.2 * randn(pulses, 3, seed=seed).real)
    geometry = ts.Geometry(1e9 * (1 + randn(pulses, bins, seed=seed).abs()), positions)
    assert error(geometry, ts.Grid((1 + seed % 7, 9), 0.3)) < 1e-3


def test_each_channel_has_its_own_track():
    geometry, image = circular_aperture(elevation=[20, 50], distance=40, pulses=12, frequencies=9), randn(3, 2, 6, 5)
    offsets, grid = nn.Parameter(torch.zeros(12, 3, dtype=torch.float64)), ts.Grid((6, 5), 0.3)
    together = ExactRange(geometry, grid, offsets)(image)
    apart = [ExactRange(ts.Geometry(geometry.frequencies, each), grid, offsets) for each in geometry.positions]
    apart = torch.stack([each(image[:, index]) for index, each in enumerate(apart)], 1)
    assert relative_error(together, apart) < 1e-8
    assert relative_error(*(torch.autograd.grad(each.real.sum(), offsets)[0] for each in (together, apart))) < 1e-7


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 2e-3), (torch.complex128, 1e-7)])
@pytest.mark.parametrize("bistatic", [False, True])
def test_gradients_are_those_of_the_direct_sum(dtype, tolerance, bistatic):
    geometry, grid = straight_aperture(start=(20, -4, 9), end=(20, 4, 9), pulses=14, frequencies=6), ts.Grid(7, 0.8)
    geometry = ts.Geometry(geometry.frequencies, geometry.positions, geometry.positions + 5 if bistatic else None)
    model = {"offsets": nn.Parameter(0.02 * randn(14, 3).real), "heights": nn.Parameter(randn(7, 7).real)}
    image, samples, operator = randn(7, 7), randn(14, 6, seed=1), ExactRange(geometry, grid, **model)
    matrix = direct_rows(geometry, grid, torch.cartesian_prod(torch.arange(14), torch.arange(6)).T, **model)
    expected = torch.autograd.grad((samples.flatten().conj() @ matrix @ image.flatten()).real, list(model.values()))
    for loss in (samples.conj() * operator(image.to(dtype)), operator.adjoint(samples.to(dtype)).conj() * image):
        for ours, theirs in zip(torch.autograd.grad(loss.real.sum(), list(model.values())), expected, strict=True):
            assert relative_error(ours, theirs) < tolerance


def test_gradients_match_finite_differences_and_second_ones_are_no_numbers():
    geometry, grid, image = straight_aperture(pulses=5, frequencies=4), ts.Grid(4, 0.5), randn(4, 4)
    offsets, heights = (0.01 * randn(5, 3).real).requires_grad_(), randn(4, 4).real.clone().requires_grad_()

    def echoes(offsets, heights):
        return ExactRange(geometry, grid, offsets, heights=heights, tolerance=1e-11)(image)

    assert torch.autograd.gradcheck(echoes, (offsets, heights), eps=1e-5, atol=1e-3, fast_mode=True)
    (slope,) = torch.autograd.grad(echoes(offsets, heights).real.sum(), offsets, create_graph=True)
    assert torch.autograd.grad(slope.sum(), offsets)[0].isnan().all()


def test_far_away_it_is_the_plane_wave_model():
    geometry, grid = satellite_pair()[0], ts.Grid(8, 0.1)
    assert (
        relative_error(ExactRange(geometry, grid)(randn(8, 8)), ts.operators.Spotlight(geometry, grid)(randn(8, 8)))
        < 1e-3
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"offsets": np.zeros((96, 2))}, "'offsets' must be real and of shape"),
        ({"heights": np.zeros(4)}, "'heights' must be real and of shape"),
        ({"heights": nn.Parameter(torch.full((4, 4), torch.nan))}, "NaN"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input(model, message):
    with pytest.raises(ts.InputError, match=message):
        ExactRange(straight_aperture(), ts.Grid(4, 1.0), **model)(randn(4, 4))
