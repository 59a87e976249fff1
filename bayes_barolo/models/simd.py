"""Short vectors as numba types, and the decorator for hot loops.

A line covers two to five blocks of eight channels. LLVM's loop vectoriser does badly on loops that short,
so the kernels spell their vector operations out. LLVM lowers them to whatever the processor has.
There are two kinds of vector: eight float32 lanes of a spectrum, and a row of a matrix tile, held in float64.
Each operation is headed by its meaning in numpy, which is what runs under NUMBA_DISABLE_JIT=1.
"""

import operator
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 8  # float32 values in an AVX register
TILE = 16  # the side of the square blocks that a matrix is stored in
_INDEX = ir.IntType(32)
_intrinsic: Any = numba.extending.intrinsic  # its stubs do not drop the typing context from the signature


def hot_loop(function: Callable[..., Any]) -> Any:
    """Compile `function` without the GIL, cached wherever a cache can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    function.__qualname__ += f"_{_edition()}"  # which names the cache's files
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # read-only install and no home folder
        return numba.njit(**options)(function)


@cache
def _edition() -> str:
    """A checksum of all that hot loops take from other files. numba watches only a function's own file, and after
    an upgrade would go on running the old code of those that it calls."""
    sources = {path: path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}
    used = (text for path, text in sources.items() if b"hot_loop" in text or path.stem == "rings")
    return f"{zlib.crc32(b''.join(used)):x}"


def padded(channels: int) -> int:
    """The length of a spectrum stored as whole blocks."""
    return -(-channels // LANES) * LANES


class _Vector(types.Type):
    def __init__(self, element: Any, lowered: Any) -> None:
        self.element, self.lowered = element, lowered
        super().__init__(name=f"{element}x{lowered.count}")


_lanes = _Vector(types.float32, ir.VectorType(ir.FloatType(), LANES))
_row = _Vector(types.float64, ir.VectorType(ir.DoubleType(), TILE))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.lowered)


def _means(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    return lambda typed: plain if getattr(numba.config, "DISABLE_JIT", False) else _intrinsic(typed)


def _block(array: np.ndarray, offset: int, size: int = LANES) -> np.ndarray:
    return array.reshape(-1)[int(offset) :][:size]


def _address(context: Any, builder: Any, signature: Any, args: Any, place: int = 0, size: int = LANES) -> Any:
    """Of the vector at the flat offset `args[place + 1]` into the array `args[place]`."""
    data = context.make_array(signature.args[place])(context, builder, args[place]).data
    kind = ir.VectorType(context.get_data_type(signature.args[place].dtype), size)
    return builder.bitcast(builder.gep(data, [args[place + 1]]), kind.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _broadcast(builder: Any, value: Any, size: int = LANES) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, size), ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * size)


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_lanes.lowered, [_lanes.lowered] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), args)


@_means(lambda array, offset: _block(array, offset).copy())
def load(typer: Any, array: Any, offset: Any) -> Any:
    """Eight values from a flat offset into a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, types.intp), generate) if array.dtype == types.float32 else None


@_means(lambda array, offset, value: np.copyto(_block(array, offset), value))
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), generate) if array.dtype == types.float32 else None


@_means(lambda array, offset: _block(array, offset, TILE).astype(float))
def load_row(typer: Any, array: Any, offset: Any) -> Any:
    """Sixteen values from a flat offset into a contiguous array of either precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, signature, args, size=TILE), align=4)
        return builder.fpext(values, _row.lowered)

    return _row(array, types.intp), generate


@_means(lambda array, offset, value: np.copyto(_block(array, offset, TILE), value))
def store_row(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.fptrunc(args[2], ir.VectorType(context.get_data_type(array.dtype), TILE))
        builder.store(values, _address(context, builder, signature, args, size=TILE), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _row), generate


def _add_product(target: np.ndarray, at: int, left: np.ndarray, i: int, right: np.ndarray, j: int) -> None:
    first, second = (_block(array, place, TILE**2).reshape(TILE, TILE) for array, place in ((left, i), (right, j)))
    _block(target, at, TILE**2)[:] += (first.T @ second).ravel()


@_means(_add_product)
def add_product(typer: Any, target: Any, at: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """For tiles at flat offsets into three arrays of one precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, second = (_address(context, builder, signature, args, place, TILE) for place in (0, 4))
        first = builder.bitcast(
            _address(context, builder, signature, args, 2), context.get_data_type(left.dtype).as_pointer()
        )
        # So many rows of the sum stay in the registers.
        together = (512 if binding.get_host_cpu_features().get("avx512f") else 128) // target.dtype.bitwidth
        with cgutils.for_range_slice(builder, _INDEX(0), _INDEX(TILE), _INDEX(together)) as (start, _):
            rows = [builder.add(start, _INDEX(row)) for row in range(together)]
            held = [cgutils.alloca_once_value(builder, builder.load(builder.gep(sums, [row]), align=4)) for row in rows]
            with cgutils.for_range(builder, _INDEX(TILE)) as loop:
                other = builder.load(builder.gep(second, [loop.index]), align=4)
                factors = builder.gep(first, [builder.mul(loop.index, _INDEX(TILE))])
                for row, summed in zip(rows, held):
                    factor = _broadcast(builder, builder.load(builder.gep(factors, [row])), TILE)
                    product = builder.fmul(factor, other, flags=["contract"])
                    builder.store(builder.fadd(builder.load(summed), product, flags=["contract"]), summed)
            for row, summed in zip(rows, held):
                builder.store(builder.load(summed), builder.gep(sums, [row]), align=4)
        return context.get_dummy_value()

    signature = types.none(target, types.intp, left, types.intp, right, types.intp)
    return (signature, generate) if target.dtype == left.dtype == right.dtype else None


def _filled(kind: _Vector) -> Any:
    @_means(lambda value: np.full(kind.lowered.count, value, kind.element.name))
    def fill(typer: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _broadcast(builder, context.cast(builder, args[0], value, kind.element), kind.lowered.count)

        return kind(value), generate

    return fill


splat, splat_row = _filled(_lanes), _filled(_row)


@_means(lambda previous, current: np.concatenate([previous[-1:], current[:-1]]))
def lagged(typer: Any, previous: Any, current: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(LANES - 1, 2 * LANES - 1))

    return _lanes(_lanes, _lanes), generate


@_means(lambda value: np.float64(value.sum()))
def total(typer: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (size := vector.type.count) > 1:
            halves = (_shuffle(builder, vector, vector, range(start, start + size // 2)) for start in (0, size // 2))
            vector = builder.fadd(*halves)
        return builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType())

    return types.float64(value), generate


def _unary(plain: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    def typed(typer: Any, a: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, signature, args: emit(builder, *args)

    return _means(plain)(typed)


def _binary(plain: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    def typed(typer: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: emit(builder, *args)

    return _means(plain)(typed)


magnitude = _unary(np.abs, lambda builder, a: _call(builder, "fabs", [a]))
root = _unary(np.sqrt, lambda builder, a: _call(builder, "sqrt", [a]))
with_sign = _binary(np.copysign, lambda builder, a, b: _call(builder, "copysign", [a, b]))
smaller = _binary(np.minimum, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
larger = _binary(np.maximum, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _binary(symbol, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol)
    def for_vectors(a: Any, b: Any) -> Any:
        if isinstance(a, _Vector) and a == b:

            def run(a: Any, b: Any) -> Any:
                return apply(a, b)

            return run
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
