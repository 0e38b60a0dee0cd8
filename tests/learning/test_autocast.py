"""Mixed precision narrows networks, and nothing else."""

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from torchsar.learning import Trainable, fit
from torchsar.methods.registry import METHODS
from torchsar.simulation.sparse_scenes import observe_stack, observe_strip, observe_volume

GRID = ts.Grid(16, 0.25)


def watched_network():
    torch.manual_seed(0)
    network, seen = nn.Conv2d(2, 2, 3, padding=1), set()
    network.register_forward_hook(lambda layer, _, output: seen.add((layer.training, output.dtype)))
    return network, seen


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        *((name, {}) for name in METHODS if name not in ("learned", "covariance", "capon")),
        ("dictionary", {"dictionary": "point_wavelet", "background": True}),
        ("point", {"weight": "auto", "autofocus": True}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the aperture of .* is too narrow")
def test_a_method_without_a_network_gives_the_same_bits(method, keys):
    data = point_data(snr=10, **({"elevation": [30, 30.05]} if method == "joint" else {}))
    keys = keys | {"grid": GRID} | ({"iterations": 2} if "iterations" in METHODS[method].model_fields else {})
    keys |= {"locations": [[1, -0.5]], "solver": "quasi_newton"} if method == "anisotropy" else {}
    plain = ts.reconstruct(data, method, **keys)
    with torch.autocast("cpu"):
        assert torch.equal(ts.reconstruct(data, method, **keys).power, plain.power)
        assert torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize(
    ("observe", "method"),
    [(observe_stack, "capon"), (observe_stack, "point"), (observe_volume, "point"), (observe_strip, "point")],
)
def test_so_do_volumes_stacks_and_echoes(observe, method):
    data, grid, _ = observe(16, 0, 20, 0)
    plain = ts.reconstruct(data, method, grid=grid)
    with torch.autocast("cpu"):
        assert torch.equal(ts.reconstruct(data, method, grid=grid).power, plain.power)


def test_the_parts_keep_their_precision_when_called_alone():
    atoms = (ts.dictionaries.Wavelets() + ts.dictionaries.Background()).on((16, 16))
    image, solver = randn(2, 16, 16, dtype=torch.float32), ts.solvers.IRLS(ts.regularizers.Lp(), iterations=2)

    def results():
        solved = ts.linalg.conjugate_gradient(atoms.H.normal, image, iterations=3)
        return atoms(atoms.adjoint(image)), solved, solver(ts.operators.Diagonal(image.abs()), image).image

    plain = results()
    with torch.autocast("cpu"):
        assert all(map(torch.equal, results(), plain))


def test_the_learned_prior_narrows_and_stays_within_a_tenth_of_a_decibel(t72):
    plain = ts.reconstruct(t72, "learned").power
    with torch.autocast("cpu"):
        narrowed = ts.reconstruct(t72, "learned").power
    assert 0 < (10 * (narrowed / plain).log10()).square().mean().sqrt() < 0.1


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_training_narrows_the_network_but_not_its_validation(gradient):
    pairs, rows = [(point_data(snr=10), randn(16, 16))], {}
    for autocast in (False, True):
        network, seen = watched_network()
        model = Trainable(ts.methods.Hqs(iterations=3, tolerance=None), prior=network, gradient=gradient)
        rows[autocast] = [
            each["validation (dB)"] for each in fit(model, pairs, grid=GRID, steps=1, batch_size=1, autocast=autocast)
        ]
        assert seen == {(True, torch.bfloat16 if autocast else torch.float32), (False, torch.float32)}
    assert relative_error(rows[True], rows[False]) < 0.05
