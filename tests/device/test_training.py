"""Training on the device."""

import copy
import csv

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.device import target
from tests.device.target import DEVICE, counted, is_there
from tests.helpers import point_data, relative_error
from torchsar.learning import Trainable, fit
from torchsar.simulation import Scatterers, simulate
from torchsar.simulation.scenes import scattered_points, square_band

GRID, GEOMETRY = ts.Grid(16, 0.3), square_band(0.375, 16)
TRUTHS = [scattered_points(16, seed).to(torch.complex128) for seed in range(8)]
PAIRS = [(simulate(Scatterers.on_grid(each, GRID), GEOMETRY, snr=10), each) for each in TRUTHS]

pytestmark = pytest.mark.filterwarnings("ignore::torchsar.ModelWarning", "ignore::torchsar.ConvergenceWarning")


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.SiLU(), nn.Conv2d(4, 2, 3, padding=1))


def assert_same_training(model, pairs=PAIRS, **keys):
    keys = {"grid": GRID, "steps": 2, "batch_size": 2, "examples": 2} | keys
    models = copy.deepcopy(model), model
    here, there = (
        fit(each, pairs, device=device, **keys) for each, device in zip(models, ("cpu", DEVICE), strict=True)
    )
    assert all(map(is_there, model.parameters()))
    assert here[-1]["validation (dB)"] != here[0]["validation (dB)"]
    for found, expected in zip(there, here, strict=True):
        assert found == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("method", ["point", "region", "fused_lasso", "hqs"])
def test_each_gradient_mode(method, gradient):
    is_implicit = gradient == "implicit"
    settings = {"iterations": 40, "tolerance": 1e-4} if is_implicit else {"iterations": 3, "tolerance": None}
    method = ts.methods.registry.make_method(method, settings)
    assert_same_training(Trainable(method, learn=["weight"], gradient=gradient, per_iteration=not is_implicit), steps=1)


def test_implicit_gradients_through_cycles(t72):
    gradients = []
    for device in ("cpu", DEVICE):
        model = Trainable("point", learn=["weight"], gradient="implicit", per_iteration=False).to(device)
        result = model(t72, device=device)
        assert result.solver == "MajorMinor"
        gradients.append(torch.autograd.grad(result.power.sum(), list(model.parameters()))[0].cpu())
    assert relative_error(*gradients) < 0.01


@pytest.mark.parametrize("loss", ["complex", "magnitude", "log_power", "hidden"])
def test_a_network_under_each_loss(loss):
    assert_same_training(Trainable(ts.methods.Hqs(iterations=2, tolerance=None), prior=network()), loss=loss)


@pytest.mark.parametrize("method", ["dictionary", "dedr", "learned"])
def test_the_other_methods(method):
    # Through more inner steps, a dictionary's gradient in complex64 is rounding on any device.
    assert_same_training(
        Trainable(ts.methods.registry.make_method(method, {"iterations": 2, "inner_iterations": 4})),
        loss="magnitude",
        steps=1,
    )


def test_anisotropy():
    data, truth = point_data(pulses=12), torch.full((1, 12), 2j)
    method = ts.methods.Anisotropy(locations=[[1.0, -0.5]], iterations=3, tolerance=None)
    assert_same_training(Trainable(method), [(data, truth)], batch_size=1, examples=1)


@pytest.mark.skipif(DEVICE == "standin", reason="it has no autocast; tests/learning/test_autocast.py has the CPU's")
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_mixed_precision(gradient):
    seen, net = set(), network()
    net[0].register_forward_hook(lambda layer, _, output: seen.add((layer.training, output.dtype)))
    model = Trainable(ts.methods.Hqs(iterations=3, tolerance=None), prior=net, gradient=gradient)
    fit(model, PAIRS, grid=GRID, steps=1, batch_size=2, examples=2, device=DEVICE, autocast=True)
    assert seen == {(True, torch.bfloat16), (False, torch.float32)}


@pytest.mark.parametrize("method", ["dictionary", "region", "dedr"])
def test_autocast_leaves_the_physics_alone(method):
    plain = ts.reconstruct(PAIRS[0][0], method, grid=GRID, iterations=3, device=DEVICE)
    with torch.autocast(torch.device(DEVICE).type):
        narrowed = ts.reconstruct(PAIRS[0][0], method, grid=GRID, iterations=3, device=DEVICE)
    assert relative_error(narrowed.power.cpu(), plain.power.cpu()) < 1e-5


@pytest.mark.parametrize(("weights", "data"), [("cpu", DEVICE), (DEVICE, "cpu")])
@pytest.mark.parametrize("method", ["hqs", "learned"])
def test_a_network_on_another_device_is_named(method, weights, data):
    prior = (network() if method == "hqs" else ts.methods.LearnedPrior.network()).to(weights)
    with pytest.raises(ts.InputError, match=f"are on {weights}.* but the data are on {data}"):
        ts.reconstruct(PAIRS[0][0], method, prior=prior, grid=GRID, device=data)


def test_learned_settings_may_stay_on_the_cpu_but_not_leave_the_data_there():
    model = Trainable(ts.methods.Point(iterations=2))
    assert is_there(model(PAIRS[0][0], grid=GRID, device=DEVICE).image)
    with pytest.raises(ts.InputError, match="but the data are on cpu"):
        model.to(DEVICE)(PAIRS[0][0], grid=GRID, device="cpu")


def test_the_commands(cli, real_data, tmp_path):
    device, chip = f"device={DEVICE}", real_data / "mstar" / "T72_HB03787.015"
    few = "data.size=16", "train.batch_size=2", "train.examples=2"
    cli("train", "method=hqs", "method.iterations=2", "train.steps=2", *few, device, "output=run")
    cli("evaluate", "weights=run", device, "output=scores")
    cli("reconstruct", chip, "weights=run", device, "output=image")
    cli("enhance", chip, device, "output=enhanced")
    cli("compare", chip, "methods=[matched,point,learned]", device, "output=compared")
    cli("benchmark", "methods=[point,./run]", "data.size=16", "examples=2", device, "output=table")
    assert (tmp_path / "table" / "items.csv").read_text().count("\n") > 4


@counted
@pytest.mark.parametrize(
    "words",
    [
        ("method=point",),
        ("method=hqs",),
        ("method=point", "train.loss=hidden"),
        ("method=hqs", "data=speckle", "train.loss=hidden"),
        ("CHIPS", "method=point", "train.crop=32"),
        ("method=region", "data=regions", "method.iterations=3"),
        ("method=fused_lasso", "data=regions", "method.iterations=3", "train.gradient=checkpoint"),
        (
            "method=dedr",
            "data=speckle",
            "method.iterations=2",
            "method.metric_iterations=5",
            "method.inner_iterations=5",
        ),
        ("method=learned", "data=speckle", "method.iterations=2"),
    ],
    ids=" ".join,
)
def test_a_step_on_eight_takes_about_the_launches_of_one_on_two(cli, real_data, words):
    words = [real_data / "mstar" if word == "CHIPS" else word for word in words]

    def launches(batch, steps):
        with target.counting() as counts:
            keys = f"train.batch_size={batch}", f"train.steps={steps}", "train.examples=1", "train.validate_every=9"
            cli("train", *words, *keys, f"device={DEVICE}", f"output=run{batch}{steps}")
        return counts.launches

    launches(1, 1)  # for what is made once in a process
    two, eight = (launches(batch, 2) - launches(batch, 1) for batch in (2, 8))
    assert eight <= 1.2 * two


@counted
@pytest.mark.parametrize("loss", ["complex", "hidden"])
def test_so_does_a_step_of_fit(loss):
    def launches(batch, steps):
        model = Trainable(ts.methods.Hqs(iterations=3, tolerance=None), prior=network())
        with target.counting() as counts:
            fit(model, PAIRS, grid=GRID, loss=loss, steps=steps, batch_size=batch, examples=1, device=DEVICE)
        return counts.launches

    launches(2, 1)
    two, eight = (launches(batch, 2) - launches(batch, 1) for batch in (2, 8))
    assert eight <= 1.2 * two


def test_the_speed_experiment(cli, tmp_path):
    cli(
        "experiment", "speed", "size=16", "rounds=1", "methods=[point,joint,training]", f"device={DEVICE}", "output=out"
    )
    rows = list(csv.DictReader((tmp_path / "out" / "speed.csv").read_text().splitlines()))
    assert len(rows) == 3
    assert all(float(row["difference"]) < 0.01 and float(row["times as fast"]) > 0 for row in rows)


@pytest.mark.parametrize("moved", ["data", "model"])
def test_fit_and_evaluate_stay_where_the_user_has_moved_to(moved):
    model = Trainable(ts.methods.Hqs(iterations=2), prior=network())
    there = [tuple(each.to(DEVICE, torch.complex64) for each in pair) for pair in PAIRS[:2]]
    fit(model.to(DEVICE) if moved == "model" else model, there if moved == "data" else PAIRS[:2], grid=GRID, epochs=1)
    assert all(map(is_there, model.parameters()))
    assert len(ts.learning.evaluate(model, there, grid=GRID)) == 2


@pytest.mark.parametrize("loss", [ts.learning.split_look_loss, ts.learning.hidden_loss])
def test_a_self_supervised_loss_is_taken_where_the_image_is(t72, loss):
    here, there = (
        loss(Trainable("learned").to(each), t72.to(each), device="cpu" if each == "cpu" else "auto")
        for each in ("cpu", DEVICE)
    )
    assert is_there(there) and relative_error(there.cpu(), here) < 0.01


def test_the_pair_network_trains(cli):
    few = "data.size=16", "train.steps=1", "train.batch_size=1", "train.examples=1"
    assert "trained" in cli("train", "method=covariance", *few, f"device={DEVICE}", "output=run")
