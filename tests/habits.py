"""What torch users do to a module, each checked against a fresh copy or against autograd."""

import copy
import multiprocessing

import numpy as np
import pytest
import torch
from torch import nn

import torchsar as ts
from tests.helpers import CONSTANTS, relative_error


class Call(nn.Module):
    """`function(**parts)` as a module of those parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleDict(parts).double()

    def forward(self):
        return self.function(**self.parts)

    def tensors(self):
        named = (*self.named_parameters(), *self.named_buffers())
        return {name: each for name, each in named if each.is_floating_point() or each.is_complex()}


def nudged(tensor, seed=1):
    return tensor.detach() * (1 + 0.02 * direction(tensor, seed).real.tanh())


def direction(tensor, seed):
    """From NumPy, since jacfwd refuses torch's random numbers."""
    parts = torch.from_numpy(np.random.default_rng(seed).standard_normal((2, *tensor.shape)))
    return torch.complex(*parts) if tensor.is_complex() else parts[0]


def fresh(call):
    """A copy has no tables."""
    return copy.deepcopy(call)()


def check_edits(call):
    """Of each of the operator's tensors, and of a few of a solver's; directly, and where torch cannot see it."""
    tensors = call.requires_grad_(False).tensors()
    call()
    for index, (name, tensor) in enumerate(tensors.items()):
        for target in (tensor, tensor.data) if "operator" in name else [tensor] * (index < 2):
            target.copy_(nudged(tensor))
            assert relative_error(call(), fresh(call)) < 1e-10


def check_thawing(call):
    before = call.requires_grad_(False)()
    assert relative_error(call.requires_grad_()(), before) < 1e-7
    if parameters := list(call.parameters()):
        call().abs().sum().backward()
        with torch.no_grad():
            for each in parameters:
                each -= 0.05 * each.grad.sgn()
        assert relative_error(call.requires_grad_(False)(), before) > 1e-6
    assert relative_error(call(), fresh(call)) < 1e-10


def check_functional_call(call):
    before, edited = fresh(call.requires_grad_(False)), copy.deepcopy(call)
    others = {name: nudged(each) for name, each in call.tensors().items()}
    edited.load_state_dict(others, strict=False)
    for _ in ("cold", "used"):
        assert relative_error(torch.func.functional_call(call, others), edited()) < 1e-10
        assert relative_error(call(), before) < 1e-10


def check_transforms(call):
    """torch.func gives autograd's slope, which the gradchecks hold to finite differences, with and without tables.

    An ExactRange must refuse for its geometry.
    """
    tensors = {name: each.detach() for name, each in call.requires_grad_(False).tensors().items()}
    geometry = {name: tensors.pop(name) for name in list(tensors) if name.endswith(CONSTANTS)}

    def loss(at, of=tensors):
        moved = {name: each * (1 + at * direction(each, seed)) for seed, (name, each) in enumerate(of.items())}
        values = torch.func.functional_call(call, moved)
        return (values * direction(values, 9)).real.sum() + at

    zero, leaf = (torch.zeros((), dtype=torch.float64, requires_grad=each) for each in (False, True))
    slopes = [transform(loss)(zero) for transform in (torch.func.grad, torch.func.jacfwd)]
    (expected,) = torch.autograd.grad(loss(leaf), leaf)
    loss(zero)
    slopes += [transform(loss)(zero) for transform in (torch.func.grad, torch.func.jacfwd)]
    assert [float(each) for each in slopes] == pytest.approx([float(expected)] * 4, rel=1e-6)
    if geometry and any(isinstance(each, ts.operators.ExactRange) for each in call.modules()):
        for transform in (torch.func.grad, torch.func.jacfwd):
            with pytest.raises(ts.InputError, match="gets no gradient"):
                transform(lambda at: loss(at, geometry))(zero)


def check_fork(call):
    """As a DataLoader's worker, after the parent has used it."""
    expected, context = call().detach(), multiprocessing.get_context("fork")

    def work():
        torch.set_num_threads(1)
        assert relative_error(call(), expected) < 1e-9

    worker = context.Process(target=work, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


every_habit = pytest.mark.parametrize(
    "habit",
    [check_edits, check_thawing, check_functional_call, check_transforms, check_fork],
    ids=lambda each: each.__name__[6:],
)
