"""Vectors of float32 for kernels, which keep a whole formula in registers.

Numba vectorises only long, simple loops, so a formula of many terms takes as many passes through memory. With these it
takes one. Vectors have `+ - * /`, and a number beside one stands for all its lanes:

    for first in range(0, len(out), LANES):
        store(out, first, 2 * load(one, first) - load(other, first))

Arrays are contiguous and 1-D. Beyond their ends `load` gives zeros and `store` does nothing, so the last lanes need no
loop of their own. LLVM splits a vector to fit the processor's registers.
Numba's cache does not see edits here: after one, touch the files that use it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.extending import intrinsic, models, register_model, type_callable
from numpy.typing import NDArray

from destripe_core.kernels import inline

LANES = 16
_INT = ir.IntType(32)
_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, lanes: int) -> None:
        super().__init__(f"Vector({lanes})")
        self.lanes = lanes


@register_model(Vector)
class _InRegisters(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.lanes))


@inline
def aligned_zeros(size: int) -> NDArray[np.float32]:
    """Room to work in, where no vector at a multiple of `LANES` lies across two cache lines."""
    room = np.zeros(size + LANES, np.float32)
    first = -np.int64(room.ctypes.data // 4) % LANES
    return room[first : first + size]


@_operation
def load(typing: Any, array: Any, first: Any) -> Any:
    """array[first : first + LANES], from floats, unsigned integers or booleans."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address, is_whole, inside = _span(context, builder, array, *given)
        kind = ir.VectorType(context.get_data_type(array.dtype), LANES)
        found = cgutils.alloca_once(builder, kind)
        with builder.if_else(is_whole, likely=True) as (whole, cut):
            with whole:
                builder.store(builder.load(builder.bitcast(address, kind.as_pointer()), align=1), found)
            with cut:
                masked = builder.bitcast(address, kind.as_pointer()), _INT(1), inside(), kind(None)
                builder.store(_call(builder, f"masked.load.{_name(kind)}.p0", kind, *masked), found)
        values = builder.load(found)
        return values if array.dtype == types.float32 else builder.uitofp(values, ir.VectorType(ir.FloatType(), LANES))

    if _is_line(array) and array.dtype in (types.float32, types.uint16, types.uint8, types.boolean):
        return Vector(LANES)(array, types.intp), emit
    return None


@_operation
def store(typing: Any, array: Any, first: Any, vector: Any) -> Any:
    """array[first : first + LANES] = vector"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address, is_whole, inside = _span(context, builder, array, *given[:2])
        values, address = given[2], builder.bitcast(address, given[2].type.as_pointer())
        with builder.if_else(is_whole, likely=True) as (whole, cut):
            with whole:
                builder.store(values, address, align=1)
            with cut:
                _call(
                    builder, f"masked.store.{_name(values.type)}.p0", ir.VoidType(), values, address, _INT(1), inside()
                )
        return context.get_dummy_value()

    return (types.none(array, types.intp, Vector(LANES)), emit) if _is_line(array, types.float32) else None


def _unchecked_load(lanes: int) -> Callable[..., Any]:
    def load_unchecked(typing: Any, array: Any, first: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            return builder.load(_as_vector(builder, _address(context, builder, array, *given), lanes), align=1)

        return (Vector(lanes)(array, types.intp), emit) if _is_line(array, types.float32) else None

    return _operation(load_unchecked)


# array[first : first + LANES], or only eight of them as a short vector. Nothing checks the bounds.
load_whole, load_eight = _unchecked_load(LANES), _unchecked_load(8)


@_operation
def store_whole(typing: Any, array: Any, first: Any, vector: Any) -> Any:
    """As `store`, for a vector of any length. Nothing checks the bounds."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address = _address(context, builder, array, *given[:2])
        builder.store(given[2], _as_vector(builder, address, vector.lanes), align=1)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector), emit) if _is_line(array, types.float32) else None


@_operation
def transpose_square(typing: Any, source: Any, first: Any, step: Any, target: Any, at: Any, stride: Any) -> Any:
    """target[at + i * stride + j] = source[first + j * step + i] for all lanes i and j. Nothing checks the bounds."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def addresses(kind: Any, array: Any, start: Any, apart: Any) -> list[Any]:
            places = (builder.add(start, builder.mul(apart, apart.type(row))) for row in range(LANES))
            return [_as_vector(builder, _address(context, builder, kind, array, place), LANES) for place in places]

        rows, half = [builder.load(address, align=1) for address in addresses(source, *given[:3])], LANES // 2
        zips = [[start + lane // 2 + lane % 2 * LANES for lane in range(LANES)] for start in (0, half)]
        for _ in range(half.bit_length()):  # Each round moves one bit of the row's number to the lane's, and one back.
            rows = [_picked(builder, order, rows[row], rows[row + half]) for row in range(half) for order in zips]
        for row, address in zip(rows, addresses(target, *given[3:]), strict=True):
            builder.store(row, address, align=1)
        return context.get_dummy_value()

    if _is_line(source, types.float32) and _is_line(target, types.float32):
        return types.none(source, types.intp, types.intp, target, types.intp, types.intp), emit
    return None


@_operation
def prefetch(typing: Any, array: Any, first: Any) -> Any:
    """Begin to bring array[first] into the cache. A place beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *given), cgutils.voidptr_t)
        to_read, second_level, as_data = _INT(0), _INT(2), _INT(1)
        _call(builder, "prefetch.p0", ir.VoidType(), address, to_read, second_level, as_data)
        return context.get_dummy_value()

    return (types.none(array, types.intp), emit) if _is_line(array) else None


@_operation
def spread(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return Vector(LANES)(number), lambda context, builder, _, given: _lanes(context, builder, given[0], number, LANES)


@_operation
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        (values,) = given
        while (half := values.type.count // 2) > 0:
            values = builder.fadd(*(_picked(builder, range(first, first + half), values) for first in (0, half)))
        return builder.extract_element(values, _INT(0))

    return types.float32(vector), emit


@_operation
def eight_totals(typing: Any, array: Any, first: Any) -> Any:
    """The totals of eight vectors in a row. Nothing checks the bounds."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def halved(parts: list[Any], *orders: list[int]) -> list[Any]:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            return [builder.fadd(*(_picked(builder, order, *pair) for order in orders)) for pair in pairs]

        start = _as_vector(builder, _address(context, builder, array, *given), 8)
        parts = [builder.load(builder.gep(start, [_INT(half)]), align=1) for half in range(16)]
        parts = list(map(builder.fadd, parts[::2], parts[1::2]))
        for _ in range(2):
            parts = halved(parts, [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
        # Values cross between the halves of a register, which is slow, last.
        return halved(parts, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])[0]

    return (Vector(8)(array, types.intp), emit) if _is_line(array, types.float32) else None


@_operation
def is_zero(typing: Any, vector: Any) -> Any:
    """Whether every lane is."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", given[0], given[0].type(None)), ir.IntType(vector.lanes))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(vector), emit


@_operation
def floor(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, f"floor.{_name(given[0].type)}", given[0].type, *given)

    return vector(vector), emit


@_operation
def clip(typing: Any, vector: Any, lowest: Any, highest: Any) -> Any:
    """Between two numbers or vectors. NaN becomes the lowest."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = given[0]
        for relation, number, kind in zip("><", given[1:], signature.args[1:], strict=True):
            limit = _lanes(context, builder, number, kind, vector.lanes)
            values = builder.select(builder.fcmp_ordered(relation, values, limit), values, limit)
        return values

    return vector(vector, lowest, highest), emit


@_operation
def look_up(typing: Any, table: Any, places: Any) -> Any:
    """table[places] and table[places + 1]. The places must be whole numbers within the table."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pair, pairs = ir.IntType(64), ir.VectorType(ir.IntType(64), LANES)(None)
        indices = builder.fptosi(given[1], ir.VectorType(_INT, LANES))
        for lane in map(_INT, range(LANES)):
            index = builder.zext(builder.extract_element(indices, lane), pair)
            address = builder.bitcast(_address(context, builder, table, given[0], index), pair.as_pointer())
            pairs = builder.insert_element(pairs, builder.load(address, align=1), lane)
        entries = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        both = [_picked(builder, range(first, 2 * LANES, 2), entries) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, both)

    return (types.UniTuple(Vector(LANES), 2)(table, Vector(LANES)), emit) if _is_line(table, types.float32) else None


def _define(function: Callable[..., Any], instruction: str) -> None:
    """An arithmetic operator. A product and a sum may be fused, but nothing is reordered."""

    def result_of(one: Any, other: Any) -> Any:
        return next((kind for kind in (one, other) if isinstance(kind, Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lanes = signature.return_type.lanes
        operands = (_lanes(context, builder, *each, lanes) for each in zip(given, signature.args, strict=True))
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(function)(lambda context: result_of)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(emit)


for _function in (operator.add, operator.sub, operator.mul, operator.truediv):
    _define(_function, f"f{_function.__name__.removeprefix('true')}")


def _is_line(array: Any, dtype: Any = None) -> bool:
    return isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C") and dtype in (None, array.dtype)


def _address(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [first])


def _as_vector(builder: Any, address: Any, lanes: int) -> Any:
    return builder.bitcast(address, ir.VectorType(ir.FloatType(), lanes).as_pointer())


def _span(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> tuple[Any, Any, Callable[[], Any]]:
    """The address of a vector, whether all of it lies within the array, and what tells the lanes that do."""
    size = context.make_array(kind)(context, builder, array).nitems
    starts = builder.sub(size, size.type(LANES - 1))
    starts = builder.select(builder.icmp_signed(">", starts, size.type(0)), starts, size.type(0))

    def inside() -> Any:
        indices = builder.add(_repeated(builder, first, LANES), ir.VectorType(size.type, LANES)(list(range(LANES))))
        return builder.icmp_unsigned("<", indices, _repeated(builder, size, LANES))

    # Without its sign, an index below 0 is beyond the end too.
    return _address(context, builder, kind, array, first), builder.icmp_unsigned("<", first, starts), inside


def _lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: int) -> Any:
    if isinstance(kind, Vector):
        return value
    return _repeated(builder, context.cast(builder, value, kind, types.float32), lanes)


def _repeated(builder: Any, scalar: Any, lanes: int) -> Any:
    return _picked(builder, [0] * lanes, builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INT(0)))


def _picked(builder: Any, lanes: range | list[int], *vectors: Any) -> Any:
    """Some lanes of one vector, or of two that are joined."""
    return builder.shuffle_vector(vectors[0], vectors[-1], ir.VectorType(_INT, len(lanes))(list(lanes)))


def _name(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)
