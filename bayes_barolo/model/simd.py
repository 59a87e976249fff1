"""Eight float32 lanes as a numba type, and the decorator for hot loops.

A line covers two to five blocks of eight channels. LLVM's loop vectoriser does badly on loops that short,
so the kernels spell their vector operations out. LLVM lowers them to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 8
intrinsic: Any = numba.extending.intrinsic  # its stubs do not drop the typing context from the signature
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


def hot_loop(function: Callable[..., Any]) -> Any:
    """Compile `function` without the GIL, cached wherever a cache can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # read-only install and no home folder
        return numba.njit(**options)(function)


def padded(channels: int) -> int:
    """The length of a spectrum stored as whole blocks."""
    return -(-channels // LANES) * LANES


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any, place: int = 0, kind: Any = _VECTOR) -> Any:
    data = context.make_array(signature.args[place])(context, builder, args[place]).data
    return builder.bitcast(builder.gep(data, [args[place + 1]]), kind.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), list(order)))


def _broadcast(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), args)


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    """Eight values from a flat offset into a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, types.intp), generate) if array.dtype == types.float32 else None


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), generate) if array.dtype == types.float32 else None


@intrinsic
def copy_shifted(typer: Any, target: Any, at: Any, source: Any, offset: Any, shift: Any) -> Any:
    """`target[at:][:8] = source[offset:][:8] + shift`, for uint32 arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(_INDEX, LANES)
        to, origin = (_address(context, builder, signature, args, place, kind) for place in (0, 2))
        added = builder.add(builder.load(origin, align=4), _broadcast(builder, builder.trunc(args[4], _INDEX)))
        builder.store(added, to, align=4)
        return context.get_dummy_value()

    signature = types.none(target, types.intp, source, types.intp, types.int64)
    return (signature, generate) if target.dtype == source.dtype == types.uint32 else None


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.cast(builder, args[0], signature.args[0], types.float32))

    return _lanes(value), generate


@intrinsic
def lagged(typer: Any, previous: Any, current: Any) -> Any:
    """`current` moved up one lane, led by the last lane of `previous`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(LANES - 1, 2 * LANES - 1))

    return _lanes(_lanes, _lanes), generate


@intrinsic
def total(typer: Any, value: Any) -> Any:
    """The sum of the lanes, as a float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, vector, [i ^ distance for i in range(LANES)]))
        return builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType())

    return types.float64(_lanes), generate


def _unary(emit: Callable[..., Any]) -> Any:
    def typed(typer: Any, a: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(typed)


def _binary(emit: Callable[..., Any]) -> Any:
    def typed(typer: Any, a: Any, b: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(typed)


magnitude = _unary(lambda builder, a: _call(builder, "fabs", [a]))
root = _unary(lambda builder, a: _call(builder, "sqrt", [a]))
with_sign = _binary(lambda builder, a, b: _call(builder, "copysign", [a, b]))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol)
    def for_lanes(a: Any, b: Any) -> Any:
        if a == _lanes and b == _lanes:

            def run(a: Any, b: Any) -> Any:
                return apply(a, b)

            return run
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
