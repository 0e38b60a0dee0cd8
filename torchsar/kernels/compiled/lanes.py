"""Eight complex numbers in vector registers, as a Numba type. LLVM finds no vectors in complex loops by itself.

They add and subtract, and take a real or complex number as a factor on the right. No bounds are checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
_REALS = 2 * LANES
_FLAGS = ("contract",)
intrinsic: Callable[..., Any] = extending.intrinsic  # its callers leave out the first argument


class _Lanes(types.Type):
    def __init__(self, number: Any) -> None:
        self.number, self.real = number, number.underlying_float
        super().__init__(f"lanes({number})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), _REALS))


def _shuffled(builder: Any, picks: Sequence[int], first: Any, second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return builder.shuffle_vector(first, first if second is None else second, mask)


def _repeated(builder: Any, real: Any) -> Any:
    alone = builder.insert_element(ir.Constant(ir.VectorType(real.type, 1), None), real, ir.IntType(32)(0))
    return _shuffled(builder, [0] * _REALS, alone)


def _swapped(builder: Any, values: Any) -> Any:
    return _shuffled(builder, [index ^ 1 for index in range(_REALS)], values)


def _pointer(context: Any, builder: Any, kind: Any, arguments: Sequence[Any], count: int = _REALS) -> Any:
    entry = builder.gep(context.make_array(kind)(context, builder, arguments[0]).data, [arguments[1]])
    real = context.get_value_type(getattr(kind.dtype, "underlying_float", kind.dtype))
    return builder.bitcast(entry, ir.VectorType(real, count).as_pointer())


def _typing(context: Any) -> Callable[[Any, Any], Any]:
    return lambda left, right: left if isinstance(left, _Lanes) and isinstance(right, _Lanes | types.Number) else None


for _operation in (operator.add, operator.sub, operator.mul):
    type_callable(_operation)(_typing)


@lower_builtin(operator.add, _Lanes, _Lanes)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FLAGS)


@lower_builtin(operator.sub, _Lanes, _Lanes)
def _subtract(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fsub(*arguments, flags=_FLAGS)


@lower_builtin(operator.mul, _Lanes, types.Number)
def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (lanes, number), (values, factor) = signature.args, arguments
    if not isinstance(number, types.Complex):
        return builder.fmul(values, _repeated(builder, context.cast(builder, factor, number, lanes.real)), flags=_FLAGS)
    factor = context.make_complex(builder, lanes.number, context.cast(builder, factor, number, lanes.number))
    straight = builder.fmul(values, _repeated(builder, factor.real), flags=_FLAGS)
    crossed = builder.fmul(_swapped(builder, values), _repeated(builder, factor.imag), flags=_FLAGS)
    real, imaginary = (each(straight, crossed, flags=_FLAGS) for each in (builder.fsub, builder.fadd))
    return _shuffled(builder, [at + _REALS * (at % 2) for at in range(_REALS)], real, imaginary)


@intrinsic
def times_j(typing: Any, values: Any) -> Any:
    """`values · j`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        signs = ir.Constant(arguments[0].type, [-1.0, 1.0] * LANES)
        return builder.fmul(_swapped(builder, arguments[0]), signs, flags=_FLAGS)

    return values(values), generate


@intrinsic
def zeros_for(typing: Any, array: Any) -> Any:
    """Zeros, in the precision of a complex array."""
    lanes = _Lanes(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index : index + 8]`, of a complex array in C order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments), align=4)

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """`array.flat[index : index + 8] = values`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, arguments), align=4)

    return types.void(array, types.intp, values), generate


@intrinsic
def weighted(typing: Any, values: Any, weights: Any, index: Any) -> Any:
    """`values · weights.flat[index : index + 8]`, for real weights."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        reals = builder.load(_pointer(context, builder, weights, arguments[1:], LANES), align=4)
        return builder.fmul(arguments[0], _shuffled(builder, [at // 2 for at in range(_REALS)], reals), flags=_FLAGS)

    return values(values, weights, types.intp), generate


@intrinsic
def by_real_parts(typing: Any, values: Any, factors: Any) -> Any:
    """`values · factors.real`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        reals = _shuffled(builder, [at & ~1 for at in range(_REALS)], arguments[1])
        return builder.fmul(arguments[0], reals, flags=_FLAGS)

    return values(values, factors), generate


@intrinsic
def total(typing: Any, values: Any) -> Any:
    """The sum of the eight."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, result = arguments[0], context.make_complex(builder, values.number)
        while (half := sums.type.count // 2) > 1:
            sums = builder.fadd(*(_shuffled(builder, range(first, first + half), sums) for first in (0, half)))
        result.real, result.imag = (builder.extract_element(sums, ir.IntType(32)(at)) for at in (0, 1))
        return result._getvalue()

    return values.number(values), generate


@intrinsic
def transpose(typing: Any, source: Any, starts: Any, first: Any, target: Any, start: Any, stride: Any) -> Any:
    """`target.flat[start + stride · i + k] = source.flat[starts[first + k] + i]`, for i and k below 8."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = context.make_array(starts)(context, builder, arguments[1]).data
        rows = []
        for row in range(LANES):
            place = builder.load(builder.gep(places, [builder.add(arguments[2], cgutils.intp_t(row))]))
            rows.append(builder.load(_pointer(context, builder, source, (arguments[0], place)), align=4))
        zipped = [2 * (lane + LANES * side) + part for lane in range(LANES) for side in (0, 1) for part in (0, 1)]
        for _ in range(3):  # three perfect shuffles
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
            rows = [_shuffled(builder, half, *pair) for pair in pairs for half in (zipped[:_REALS], zipped[_REALS:])]
        for row, values in enumerate(rows):
            place = builder.add(arguments[4], builder.mul(arguments[5], cgutils.intp_t(row)))
            builder.store(values, _pointer(context, builder, target, (arguments[3], place)), align=4)

    return types.void(source, starts, types.intp, target, types.intp, types.intp), generate
