"""The suite that every operator passes. A new operator adds one line to OPERATORS."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import torchsar as ts
from tests.habits import Call, check_fork, direction, every_habit
from tests.helpers import Stateless, dense, randn, random_geometry, relative_error
from torchsar import dictionaries as atoms
from torchsar import operators as ops
from torchsar.operators.reshaped import Reshaped
from torchsar.operators.spectrum import Spectrum
from torchsar.simulation.sparse_scenes import small_radar

GRID = ts.Grid((5, 6), (0.3, 0.2), center=(3.0, -2.0))
VOLUME = ts.Grid((3, 2, 4), (0.3, 0.2, 0.4), center=(3.0, -2.0, 1.0))
SAMPLES = (9, 7)


def spotlight(**options):
    return ops.Spotlight(random_geometry(), GRID, **options)


def exact_range(offsets=None, grid=GRID, **options):
    """In VHF, so that the suite's nudges of the geometry are small against a wavelength."""
    geometry = random_geometry(distance=600)
    return ops.ExactRange(ts.Geometry(geometry.frequencies / 50, geometry.positions), grid, offsets, **options)


def real(*shape):
    return randn(*shape, dtype=torch.float64)


class Shear(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.Parameter(real(5, 6))

    def forward(self, image):
        return (image * self.gains).cumsum(-1)[..., 1:, :] + 2j * image[..., :-1, :]


def every_third_row(grid):
    return ts.Grid((3, 4), (grid.spacing[0], 3 * grid.spacing[1]), grid.center)


def pulse_mask():
    mask = ops.PulseMask(SAMPLES, 4, temperature=1.0)
    mask.logits.data += real(9)
    return mask


OPERATORS = {
    "spotlight": spotlight,
    "spotlight, torch": lambda: spotlight(backend="torch"),
    "spotlight, weighted": lambda: spotlight(mask=real(*SAMPLES) > 0, weights=real(7)),
    "spotlight, adjoint": lambda: spotlight().H,
    "exact range": lambda: exact_range(mask=real(*SAMPLES) > -1),
    "exact range, torch": lambda: exact_range(backend="torch"),
    "exact range, learned": lambda: exact_range(nn.Parameter(real(9, 3) / 50), heights=nn.Parameter(real(5, 6) / 50)),
    "spotlight, volume": lambda: ops.Spotlight(random_geometry(), VOLUME, mask=real(*SAMPLES) > -1),
    "spotlight, volume, torch": lambda: ops.Spotlight(random_geometry(), VOLUME, backend="torch"),
    "exact range, volume": lambda: exact_range(nn.Parameter(real(9, 3) / 50), VOLUME),
    "tomographic": lambda: ops.Tomographic(nn.Parameter(real(4)), VOLUME),
    "reshaped": lambda: Reshaped(ops.Tomographic(real(2), VOLUME), (6, 4), (2, 8)),
    "stripmap": lambda: ops.Stripmap(small_radar(6, 250.0), (12, 10), mask=real(12, 10) > -1),
    "stripmap, skipping rows": lambda: ops.Stripmap(r := small_radar(8), (5, 9), every_third_row(r.grid(5, 9))),
    "point spread": lambda: ops.PointSpread(randn(5, 6)),
    "point spread, finer": lambda: ops.PointSpread(randn(4, 3), grid_shape=(7, 6), band_center=(0.3, -0.2)),
    "point spread, learned": lambda: ops.PointSpread(nn.Parameter(randn(5, 4))),
    "diagonal": lambda: ops.Diagonal(randn(5, 6)),
    "diagonal, learned": lambda: ops.Diagonal(nn.Parameter(randn(5, 1)), (5, 6)),
    "mask": lambda: ops.Mask(real(5, 6) > 0),
    "pulse phase": lambda: ops.PulsePhase(SAMPLES, real(9)),
    "differences": lambda: ops.FiniteDifference((5, 6)),
    "differences, one row": lambda: ops.FiniteDifference((1, 4)),
    "autofocus": lambda: ops.PulsePhase(SAMPLES, real(9)) @ spotlight(),
    "masked spotlight": lambda: ops.Mask(real(*SAMPLES) > 0) @ spotlight(),
    "learned gains": lambda: ops.Diagonal(nn.Parameter(real(*SAMPLES), requires_grad=False)) @ spotlight(),
    "autofocus, masked": lambda: ops.PulsePhase(SAMPLES, real(9)) @ ops.Mask(real(*SAMPLES) > 0) @ spotlight(),
    "chain": lambda: ops.Diagonal(randn(*SAMPLES)) @ spotlight() @ ops.Diagonal(randn(5, 6)),
    "function": lambda: ops.FromFunction(Shear(), (5, 6)),
    "sum": lambda: ops.PointSpread(randn(5, 6)) - (0.5 + 1j) * ops.Diagonal(nn.Parameter(randn(5, 6))),
    "multiple": lambda: spotlight() * 3j,
    "pulse mask": lambda: pulse_mask() @ spotlight(),
    "spikes and regions": lambda: (atoms.Spikes() + atoms.Regions()).on((5, 6)),
    "shapes": lambda: atoms.Shapes([2, 5], [3]).on((7, 5)),
    "cosines": lambda: atoms.Cosines().on((5, 6)),
    "background": lambda: atoms.Background(spacing=2).on((5, 6)),
    "haar": lambda: atoms.Wavelets("haar", 2).on((5, 6)),
    "db2": lambda: atoms.Wavelets("db2", 2).on((13, 12)),
    "curvelets": lambda: atoms.Curvelets(2).on((7, 6)),
    "spectrum": lambda: Spectrum((5, 6)),
    "stacked": lambda: ops.Stacked(ops.Spotlight(random_geometry(channels=(2,)), GRID), 2),
    "aspect responses": lambda: ops.AspectResponses(random_geometry(), [[0, 0], [1, 2]], mask=real(*SAMPLES) > -1),
    "angular, rectangular": lambda: atoms.AngularDictionary(7),
    "angular, hamming": lambda: atoms.AngularDictionary(6, "hamming"),
    "graph, tv": lambda: ts.graphs.TotalVariation().on(randn(5, 6)),
    "graph, layers": lambda: ts.graphs.LayeredVariation(3).on(randn(6, 4)),
    "graph, extended": lambda: ts.graphs.Extended((0.3, 0.2), 0.4, window=5).on(randn(5, 4)),
    "graph, non-local": lambda: ts.graphs.Nonlocal(0.3, window=5).on(randn(4, 7)),
    "graph, edge list": lambda: ts.graphs.EdgeList([[0, 7], [3, 2], [7, 3]], [1, 2, 0.5]).on(randn(2, 4)),
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param]()


def test_adjoint_is_the_conjugate_transpose(operator):
    matrix = dense(operator, operator.input_shape)
    assert relative_error(dense(operator.adjoint, operator.output_shape), matrix.mH) < 1e-12
    assert ops.adjoint_error(operator) < 1e-12
    assert ops.adjoint_error(operator, torch.complex64) < 1e-5


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-4), (torch.complex128, 1e-9)])
def test_normal_is_adjoint_after_forward(operator, dtype, tolerance):
    x = randn(*operator.input_shape)
    result = operator.normal(x.to(dtype))
    assert result.dtype == operator(x.to(dtype)).dtype == dtype
    assert relative_error(result, operator.adjoint(operator(x))) < tolerance


@torch.no_grad()
def test_gains_describe_the_normal_matrix(operator):
    like, normal = randn(1), dense(operator.normal, operator.input_shape)
    assert float(operator.mean_gain(like)) == pytest.approx(float(normal.diagonal().real.mean()), rel=0.15)
    assert 1 - 1e-9 <= operator.max_gain(like) / torch.linalg.eigvalsh(normal)[-1] < 3


def maps_of(operator, x, y):
    results = [operator(x), operator.adjoint(y), operator.normal(x), operator.mean_gain(x), operator.max_gain(x)]
    results += [operator.laplacian(x)] if hasattr(operator, "laplacian") else []
    return torch.cat([each.flatten() for each in results])


def test_gradients_reach_the_input_and_every_tensor(operator):
    x, y = randn(2, *operator.input_shape), randn(2, *operator.output_shape)
    assert Stateless(partial(maps_of, operator), operator=operator).gradcheck(x, y)


def everything(operator):
    shapes = operator.input_shape, operator.output_shape
    return maps_of(operator, *(direction(torch.empty(each, dtype=torch.complex128), 0) for each in shapes))


@every_habit
def test_torchs_habits(operator, habit):
    habit(Call(everything, operator=operator))


def test_a_fork_after_threads_does_not_hang():
    geometry, threads = ts.simulation.circular_aperture(pulses=200, frequencies=200), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        check_fork(Call(everything, operator=ops.Spotlight(geometry, ts.Grid(32, 0.3))))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("name", ["masked spotlight", "learned gains", "autofocus, masked"])
def test_phases_and_real_gains_in_front_keep_the_convolution(name, monkeypatch):
    operator = OPERATORS[name]()
    monkeypatch.setattr(ops.Spotlight, "forward", None)
    assert operator.normal(randn(5, 6)).any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ts.PhaseHistory(randn(9, 1), ts.Geometry([1e10], nn.Parameter(real(9, 3)))),
        lambda: spotlight(mask=nn.Parameter(real(*SAMPLES))),
        lambda: ops.Mask(nn.Parameter(real(5, 6))),
        lambda: ops.AspectResponses(random_geometry(), nn.Parameter(real(2, 2))),
    ],
)
def test_a_parameter_that_would_get_no_gradient_is_refused(make):
    with pytest.raises(ts.InputError, match="gets no gradient"):
        make()


def test_edge_weights_and_a_given_phase_get_gradients():
    weights, phase = nn.Parameter(torch.tensor([2.0])), nn.Parameter(torch.zeros(1))
    image = torch.tensor([[5.0, 1.0]])
    differences = ts.graphs.EdgeList([[0, 1]], weights).on(image)(image)
    ops.PulsePhase((1, 1), phase)(differences * 1j).real.sum().backward()
    assert (weights.grad, phase.grad) == (0, -8)
    ts.graphs.EdgeList([[0, 1]], weights).on(image)(image).sum().backward()
    assert weights.grad == 4


@pytest.mark.parametrize(
    "operator", [spotlight(mask=real(3, *SAMPLES) > 0), ops.Mask(real(3, 5, 6) > 0), ops.PointSpread(randn(3, 5, 6))]
)
def test_a_channel_axis_does_not_square_the_batch(operator):
    with pytest.raises(ts.InputError, match="3×3 problems"):
        operator(randn(3, 1, 5, 6))
    assert operator(randn(2, 1, 5, 6)).shape[:2] == operator(randn(2, 3, 5, 6)).shape[:2] == (2, 3)


def test_second_derivatives(operator):
    assert torch.autograd.gradgradcheck(operator.normal, randn(*operator.input_shape).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["forward", "adjoint", "normal"])
def test_a_batch_gives_what_a_loop_gives(operator, name):
    apply = getattr(operator, name)
    batch = randn(2, 3, *(operator.output_shape if name == "adjoint" else operator.input_shape))
    looped = torch.stack([apply(item) for item in batch.flatten(0, 1)]).unflatten(0, (2, 3))
    assert relative_error(apply(batch), looped) < 1e-12


CASTS = {
    "double": lambda module: module.double(),
    "float": lambda module: module.float(),
    "to float64": lambda module: module.to(torch.float64),
    "to float32 and back": lambda module: module.to(torch.float32).to(torch.float64),
    "deepcopy": copy.deepcopy,
    "pickle": lambda module: pickle.loads(pickle.dumps(module)),
}


@pytest.mark.parametrize("cast", CASTS)
def test_casts_and_copies_change_no_result(operator, cast):
    x = randn(*operator.input_shape)
    before = operator(x), operator.normal(x)
    tolerance = 1e-6 if list(operator.parameters()) else 1e-12  # parameters narrow, as they do everywhere in torch
    operator = CASTS[cast](operator)
    assert relative_error(operator(x), before[0]) < tolerance
    assert relative_error(operator.normal(x), before[1]) < tolerance


def test_loading_a_state_replaces_what_was_derived_from_the_old_one(operator):
    x, state = randn(*operator.input_shape), copy.deepcopy(operator.state_dict())
    expected, other = operator.normal(x), copy.deepcopy(operator)
    other.load_state_dict({name: each.flip(0) if each.ndim else each for name, each in state.items()})
    other.normal(x)
    other.load_state_dict(state)
    assert relative_error(other.normal(x), expected) < 1e-12


def test_tensors_are_made_on_the_device_of_the_input(operator):
    x, reference = randn(*operator.input_shape), copy.deepcopy(operator)
    with torch.device("meta"):
        results = operator.adjoint(operator(x)), operator.normal(x), operator.mean_gain(x), operator.max_gain(x)
    assert relative_error(results[0], reference.normal(x)) < 1e-9
    assert all(result.is_cpu for result in results)


@pytest.mark.parametrize("operator", [name for name in OPERATORS if name != "curvelets"], indirect=True)  # NumPy
def test_runs_on_another_device_without_reading_values(operator):
    x = randn(*operator.input_shape).to("meta")
    operator = operator if isinstance(operator, ops.ExactRange) else operator.to("meta")  # it plans from its values
    assert operator.adjoint(operator(x)).shape == operator.normal(x).shape == x.shape


def test_use_in_inference_mode_does_not_spoil_training(operator):
    x = randn(*operator.input_shape)
    with torch.inference_mode():
        operator.normal(x), operator(x)
    x.requires_grad_()
    (operator.normal(x).abs().sum() + operator(x).abs().sum()).backward()
    assert x.grad.isfinite().all()


def test_a_wrong_shape_is_named(operator):
    with pytest.raises(ts.InputError, match=r"ending in shape .* got \(11, 13\)"):
        operator(randn(11, 13))


def test_adjoint_error_exposes_a_missing_conjugate():
    class Wrong(ops.Diagonal):
        adjoint = ops.Diagonal.forward

    assert ops.adjoint_error(Wrong(randn(5, 6))) > 0.01


def test_composition_checks_shapes():
    with pytest.raises(ts.InputError, match="cannot compose"):
        spotlight() @ spotlight()


def test_double_widens_complex_buffers():
    assert ops.Diagonal(randn(2, 2, dtype=torch.complex64)).double().values.dtype == torch.complex128
