"""A user's network and loss in `fit`, `load` and `evaluate`."""

import copy

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.helpers import randn, relative_error
from tests.networks import Complex, Planes
from torchsar.learning import Trainable, evaluate, fit, load
from torchsar.learning.optimizers import Optimizer
from torchsar.regularizers import LearnedProx
from torchsar.simulation.scenes import scattered_points, square_band

GRID, GEOMETRY = ts.Grid(16, 0.3), square_band(0.375, 16)
OPERATOR = ts.operators.Spotlight(GEOMETRY, GRID)
TRUTHS = torch.stack([scattered_points(16, seed) for seed in range(6)]).to(torch.complex64)
SAMPLES = OPERATOR(TRUTHS) + 0.2 * randn(6, 16, 16, dtype=torch.complex64)
PAIRS = [(ts.PhaseHistory(each, GEOMETRY), truth) for each, truth in zip(SAMPLES, TRUTHS, strict=True)]
MEASURED = [(ts.Measured(OPERATOR, each), truth) for each, truth in zip(SAMPLES, TRUTHS, strict=True)]
HQS = ts.methods.Hqs(iterations=3, tolerance=None, weight=0.1)
PLAIN = {"grid": GRID, "margin": False, "equalize": False}


def squared_error(image, truth):
    return (image - truth).abs().square().mean()


@pytest.mark.parametrize("pairs", [PAIRS, MEASURED], ids=["phase history", "measured"])
def test_fit_gives_the_gradients_of_a_loop_by_hand_in_one_solve(pairs):
    network, batches = Complex(), []
    solver = ts.solvers.HalfQuadratic(LearnedProx(copy.deepcopy(network)), iterations=3, tolerance=None)
    squared_error(solver(OPERATOR, SAMPLES).image, TRUTHS).backward()
    network.register_forward_hook(lambda module, given, _: batches.append(len(given[0])) if module.training else None)
    model = Trainable(HQS, prior=LearnedProx(network), learn=[])
    fit(model, pairs, loss=squared_error, steps=1, batch_size=6, **PLAIN)
    assert batches == [6] * 3
    assert network.layer.weight.dtype == torch.complex64
    assert relative_error(network.layer.weight.grad, next(solver.parameters()).grad) < 1e-4


def test_an_epoch_takes_each_item_once_and_so_does_validation(monkeypatch):
    seen, built, make = {True: [], False: []}, [], ts.operators.Spotlight.__init__
    monkeypatch.setattr(ts.operators.Spotlight, "__init__", lambda *given, **keys: built.append(make(*given, **keys)))

    def loss(image, truth):
        seen[torch.is_grad_enabled()] += [int((TRUTHS - each).abs().sum((1, 2)).argmin()) for each in truth]
        return squared_error(image, truth)

    model = Trainable(HQS)
    built.clear()
    rows = fit(model, PAIRS, PAIRS[1:], loss=loss, epochs=2, batch_size=3, **PLAIN)
    assert sorted(seen[True][:6]) == sorted(seen[True][6:]) == list(range(6))
    assert seen[True][:6] != seen[True][6:]
    assert seen[False] == [1, 2, 3, 4, 5] * 3
    assert [row["step"] for row in rows if "validation (dB)" in row] == [0, 2, 4]
    assert len(built) == 1


@pytest.mark.parametrize(("kind", "per_stage"), [(Planes, False), (Planes, True), (Complex, False)])
def test_a_run_resumes_exactly_and_loads_again(kind, per_stage, tmp_path, monkeypatch):
    def trained(output):
        torch.manual_seed(0)
        model = Trainable(HQS, prior=kind(), per_stage=per_stage)
        fit(model, PAIRS, steps=4, batch_size=2, validate_every=2, examples=2, output=tmp_path / output, **PLAIN)
        return model

    whole, schedule = trained("whole"), Optimizer.schedule
    monkeypatch.setattr(Optimizer, "schedule", lambda self, step: schedule(self, step) if step < 4 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        trained("parts")
    monkeypatch.setattr(Optimizer, "schedule", lambda self, step: schedule(self, step) if step > 2 else 1 / 0)
    trained("parts")
    loaded = load(tmp_path / "parts", prior=kind())
    torch.testing.assert_close(loaded.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert len(list(loaded.network.parameters())) == len(list(kind().parameters())) * (3 if per_stage else 1)
    assert torch.equal(loaded(PAIRS[0][0], **PLAIN).image, whole(PAIRS[0][0], **PLAIN).image)


@pytest.mark.parametrize("wrap", [lambda denoiser: denoiser, ts.regularizers.Denoiser])
def test_a_network_is_told_the_iteration_and_the_noise_level(wrap):
    told = []

    def denoiser(image, sigma, iteration):
        told.append((iteration, round(float(sigma), 3)))
        return image

    ts.reconstruct(PAIRS[0][0], HQS.model_copy(update={"coupling": 0.25}), prior=wrap(denoiser), **PLAIN)
    assert told == [(0, 0.2), (1, 0.2), (2, 0.2)]


def test_weights_that_do_not_fit_or_are_a_pickle_are_named(tmp_path):
    fit(Trainable(HQS, prior=Planes()), PAIRS, steps=1, batch_size=2, examples=1, output=tmp_path / "run", **PLAIN)
    with pytest.raises(ts.InputError, match=r"do not match tests.networks.Planes.*\(3,\).*\(5,\)"):
        load(tmp_path / "run", prior=Planes(5))
    with pytest.raises(ts.InputError, match=r"for the network tests\.networks\.Planes"):
        load(tmp_path / "run")
    for name, is_zip in (("new.pt", True), ("old.safetensors", False)):
        torch.save(Planes().state_dict(), tmp_path / name, _use_new_zipfile_serialization=is_zip)
        with pytest.raises(ts.InputError, match="pickle"):
            load(tmp_path / name, prior=Planes())


@pytest.mark.parametrize(
    ("network", "cause"), [(nn.Conv2d(2, 2, 3), "gave shape"), (nn.Linear(7, 7), "fails on real images of shape")]
)
def test_a_network_that_does_not_fit_the_images_is_named(network, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.reconstruct(PAIRS[0][0], "hqs", prior=network, **PLAIN)


def test_evaluate_scores_the_image_that_reconstruct_gives():
    rows = evaluate(HQS, PAIRS, baseline="matched", grid=GRID)
    for row, (data, truth) in zip(rows, PAIRS, strict=True):
        images = (ts.reconstruct(data, each, grid=GRID).image for each in (HQS, "matched"))
        own, other = (ts.metrics.error_db(each, truth) for each in images)
        assert (row["error_db"], row["difference_db"]) == pytest.approx((own, own - other), abs=0.02)


def test_the_hidden_loss_trains_without_a_truth():
    model = Trainable(ts.methods.PnpAdmm(iterations=3, tolerance=None, weight=0.3))
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.3), []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append(ts.learning.hidden_loss(model, PAIRS[0][0], seed=0, **PLAIN).mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 1


def test_a_frozen_network_is_left_as_it_is():
    network = Planes().requires_grad_(False)
    before = copy.deepcopy(network.state_dict())
    fit(Trainable(HQS, prior=network), PAIRS, epochs=1, **PLAIN)
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_a_lazy_layer_loads(tmp_path):
    model = Trainable(HQS, prior=nn.Sequential(nn.LazyConv2d(2, 1)))
    fit(model, PAIRS, epochs=1, output=tmp_path, **PLAIN)
    torch.testing.assert_close(
        load(tmp_path, prior=nn.Sequential(nn.LazyConv2d(2, 1))).state_dict(), model.state_dict()
    )


@pytest.mark.parametrize("kind", [Planes, Complex])
def test_a_network_keeps_its_precision_in_a_solve_of_another(kind):
    network, keys = kind().eval(), {"iterations": 2, "tolerance": None, **PLAIN}
    images = [
        ts.reconstruct(PAIRS[0][0], "hqs", prior=network, dtype=each, **keys).image
        for each in ("complex64", "complex128")
    ]
    assert relative_error(*images) < 1e-4


@pytest.mark.parametrize(
    ("prior", "doubt"), [(Planes(), "training mode"), (ts.regularizers.Lp(1, 0.3), "weight does not act")]
)
def test_a_prior_that_would_surprise_is_warned_of(prior, doubt):
    with pytest.warns(ts.ModelWarning, match=doubt):
        ts.reconstruct(PAIRS[0][0], HQS, prior=prior, **PLAIN)
