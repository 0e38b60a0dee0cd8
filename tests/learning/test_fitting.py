"""A user's own dataset and network, from Python."""

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from torchsar.learning import Trainable, collate, fit
from torchsar.methods import Anisotropy, FusedLasso, Point, Region
from torchsar.regularizers import LearnedProx
from torchsar.simulation.anisotropic import anisotropic_scene


class Spikes(torch.utils.data.Dataset):
    def __len__(self):
        return 20

    def __getitem__(self, index):
        truth = randn(20, 20, seed=index, dtype=torch.complex64)
        truth = truth * (truth.abs() > 1.5)
        return ts.ComplexImage(truth + 0.2 * randn(20, 20, seed=99 + index), 1.0, ts.Band()), truth


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(2, 8, 1), nn.Tanh(), nn.Conv2d(8, 2, 1))


def gain(rows):
    return rows[0]["validation (dB)"] - rows[-1]["validation (dB)"]


def test_a_users_network_learns_from_a_users_dataset():
    own = network()
    model, before = Trainable(Point(iterations=2, tolerance=None), prior=own), own[0].weight.clone()
    assert gain(fit(model, Spikes(), steps=20, batch_size=1, examples=2, network_learning_rate=0.03)) > 4
    assert not torch.equal(own[0].weight, before)
    data = Spikes()[0][0]
    assert torch.equal(model(data).image, ts.reconstruct(data, model.method).image)


def test_an_edge_list_trains():
    method = FusedLasso(edges=[[0, 399], [5, 6]], weight=0.4, iterations=6, tolerance=None)
    assert gain(fit(Trainable(method), Spikes(), steps=8, batch_size=1, examples=2, learning_rate=0.3)) > 2


def test_anisotropy_trains():
    scene, _ = anisotropic_scene(2, 16, seed=0)
    data = ts.simulation.simulate(scene, ts.simulation.circular_aperture(azimuth=(0, 40), pulses=16), snr=10)
    model = Trainable(Anisotropy(locations=scene.locations[:, :2].tolist(), weight=3.0, iterations=4, tolerance=None))
    pairs = [(data, scene.amplitudes[..., 0])]
    assert gain(fit(model, pairs, steps=8, batch_size=1, examples=1, learning_rate=0.5)) > 3


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        (Point(), {"prior": "unet"}, "unknown prior 'unet'"),
        (Point(), {"gradient": "implict"}, "unknown gradient mode"),
        (Region(), {"prior": network()}, "a denoiser suits method point"),
    ],
)
def test_what_would_be_ignored_is_refused(method, keys, message):
    with pytest.raises(ts.InputError, match=message):
        Trainable(method, **keys)


def test_a_loader_collates_measurements_into_a_batch():
    pulses = [point_data(azimuth=(first, first + 3)) for first in (0, 10)]
    for items, grid in (([Spikes()[0][0], Spikes()[1][0]], None), (pulses, ts.Grid(16, 0.3))):
        (batch,) = torch.utils.data.DataLoader(items, batch_size=2, collate_fn=collate)
        apart = torch.stack([ts.reconstruct(each, grid=grid).image for each in items])
        assert relative_error(ts.reconstruct(batch, grid=grid).image, apart) < 1e-3
    with pytest.raises(ts.InputError, match="one kind and size"):
        collate([Spikes()[0][0], pulses[0]])


def test_a_network_as_the_prox_under_autocast():
    solver = ts.solvers.ProximalGradient(LearnedProx(network(), planes=True), iterations=2)
    problem = ts.operators.Diagonal(torch.ones(8, 8)), randn(8, 8, dtype=torch.complex64)
    with torch.autocast("cpu"):
        image = solver(*problem).image
    assert image.dtype == torch.complex64
    assert relative_error(image, solver(*problem).image) < 0.03


def test_validation_leaves_a_batch_norm_alone():
    pairs, counts = [(data, truth.numpy()) for data, truth in map(Spikes().__getitem__, range(2))], []
    for examples in (1, 4):
        norm = nn.BatchNorm2d(2)
        model = Trainable(Point(iterations=2, tolerance=None), prior=nn.Sequential(norm, network()))
        fit(model, pairs, steps=1, batch_size=2, examples=examples)
        counts.append(int(norm.num_batches_tracked))
    assert counts[0] == counts[1] > 0
    assert not norm.training
    assert Trainable("point").untrained == Point()
