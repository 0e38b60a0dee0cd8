"""An operator from a function, with its adjoint from autograd."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from torchsar.core.errors import InputError, in_a_line, require_count
from torchsar.core.tracking import within_transform
from torchsar.linalg.complex import complex_dtype
from torchsar.operators.base import LinearOperator

_PRECISIONS = (torch.complex64, torch.complex128)
_MOST_NONLINEARITY = 1e-3  # relative; far above the rounding of complex64


class FromFunction(LinearOperator):
    """The operator that applies `forward` to complex images of `shape`. Its adjoint comes from autograd.

    `forward` is made of torch's operations, and is checked to be linear, on `device`. It need not take a batch, but is
    faster if it does. If it is a module, its parameters are the operator's.

    >>> blur = FromFunction(lambda image: image + 2j * image.roll(1, -1), (3, 4))
    >>> blur.adjoint(torch.ones(3, 4))[0, 0]
    tensor(1.-2.j)
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], shape: Sequence[int], *, device: str | torch.device | None = None
    ) -> None:
        if not callable(forward) or not isinstance(shape, Sequence) or not shape:
            raise InputError("FromFunction takes a function, and then the shape of its input, such as (64, 64)")
        shape = tuple(require_count("each entry of shape", each) for each in shape)
        held = [*forward.parameters(), *forward.buffers()] if isinstance(forward, nn.Module) else []
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(3, *shape, dtype=torch.complex128, generator=generator, device="cpu")
        device = device or (held[0].device if held else "cpu")
        with _recording():
            precisions, output = _precisions_of(forward, probes[0], device)
            probes = probes.to(precisions[-1]).to(device)
            takes_batches = _takes_batches(forward, probes, _checked_outputs(forward, probes))
        super().__init__(shape, output.shape)
        self.function, self.precisions, self.takes_batches = forward, precisions, takes_batches

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        batch, dtype = x.shape[: x.ndim - len(self.input_shape)], complex_dtype(x)
        items = x.reshape(-1, *self.input_shape).to(self._precision(dtype))
        results = self.function(items) if self.takes_batches else torch.stack([self.function(each) for each in items])
        return results.to(dtype).reshape(*batch, *self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_output(y)
        y, is_recorded = y.to(complex_dtype(y)), torch.is_grad_enabled()
        shape = (*y.shape[: y.ndim - len(self.output_shape)], *self.input_shape)
        if within_transform():
            return torch.func.vjp(self.forward, y.new_zeros(shape))[1](y)[0]
        with _recording():
            origin = torch.zeros(shape, dtype=y.dtype, device=y.device, requires_grad=True)
            return torch.autograd.grad(
                self(origin), origin, y.clone() if y.is_inference() else y, create_graph=is_recorded
            )[0]

    def _precision(self, wanted: torch.dtype) -> torch.dtype:
        """A function that takes one precision only follows its module's, which a cast may have changed."""
        if len(self.precisions) > 1:
            return wanted
        return next((complex_dtype(each) for each in self.tensors() if each.is_complex()), self.precisions[0])


@contextmanager
def _recording() -> Iterator[None]:
    """Autograd in any mode, and hidden from a checkpoint, which would run its steps again for each adjoint."""
    with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        yield


def _precisions_of(
    function: Callable[[Tensor], Tensor], probe: Tensor, device: str | torch.device
) -> tuple[list[torch.dtype], Tensor]:
    """Those that it takes, and one of its outputs."""
    outputs, errors = {}, []
    for dtype in _PRECISIONS:
        try:
            outputs[dtype] = function(probe.to(dtype).to(device).clone().requires_grad_() * 1)
        except Exception as error:
            errors.append(error)
    if not outputs:
        cause = f"the function fails on a complex tensor of shape {tuple(probe.shape)} ({in_a_line(errors[0])})"
        remedy = "; if its tensors are on another device, name that as device" * ("device" in cause)
        raise InputError(cause + remedy) from errors[0]
    output = next(iter(outputs.values()))
    if not (isinstance(output, Tensor) and output.ndim and output.requires_grad):
        raise InputError("the function must return a tensor with an axis, made from its input by torch's operations")
    return list(outputs), output


@torch.no_grad()
def _checked_outputs(function: Callable[[Tensor], Tensor], probes: Tensor) -> Tensor:
    outputs, factors = torch.stack([function(each.clone()) for each in probes]), (1.7 - 2.3j, -0.6 + 0.9j)
    mixed = function(factors[0] * probes[0] + factors[1] * probes[1])
    error = (mixed - factors[0] * outputs[0] - factors[1] * outputs[1]).norm() / mixed.norm()
    if not error < _MOST_NONLINEARITY:
        raise InputError(
            f"the function is not linear: f(a·x + b·y) is {float(error):.0%} off a·f(x) + b·f(y); it may not add a "
            "constant, draw random numbers, or take abs, conj or the real part"
        )
    return outputs


@torch.no_grad()
def _takes_batches(function: Callable[[Tensor], Tensor], probes: Tensor, outputs: Tensor) -> bool:
    with suppress(Exception):
        found = [function(probes[:count].clone()) for count in (1, 3)]
        fits = [each.shape == outputs[: len(each)].shape for each in found] == [True, True] and len(found[1]) == 3
        return fits and bool((found[1] - outputs).norm() < _MOST_NONLINEARITY * outputs.norm())
    return False
