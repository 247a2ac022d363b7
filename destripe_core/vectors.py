"""Operations on eight adjacent float32 values at once, for loops that are too short for Numba to vectorise.

They take contiguous 1-D arrays, each with the index of the first of its eight. Nothing checks the bounds.
Numba's cache does not see edits here: after one, touch the files that use it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
# Read-only, so that a constant passes too.
_ARRAY = types.Array(types.float32, 1, "C", readonly=True)
_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


@_operation
def dot(typing: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """sum(a[i : i + 8] * b[j : j + 8])"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        total = builder.fmul(*(builder.load(_address(context, builder, *given[k : k + 2]), align=4) for k in (0, 2)))
        for distance in (4, 2, 1):
            total = builder.fadd(total, _shuffled(builder, total, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(_ARRAY, types.intp, _ARRAY, types.intp), emit


@_operation
def add_scaled(typing: Any, a: Any, i: Any, b: Any, j: Any, factor: Any) -> Any:
    """a[i : i + 8] += factor * b[j : j + 8]"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target, source = (_address(context, builder, *given[k : k + 2]) for k in (0, 2))
        scaled = builder.fmul(_spread(builder, given[4]), builder.load(source, align=4))
        builder.store(builder.fadd(builder.load(target, align=4), scaled), target, align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp, types.float32), emit


@_operation
def subtract_product(typing: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i : i + 8] -= a[j : j + 8] * b[k : k + 8]"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        places = [_address(context, builder, *given[at : at + 2]) for at in (0, 2, 4)]
        total, *factors = (builder.load(place, align=4) for place in places)
        builder.store(builder.fsub(total, builder.fmul(*factors)), places[0], align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp, _ARRAY, types.intp), emit


@_operation
def sum_sixteens(typing: Any, out: Any, i: Any, a: Any, j: Any) -> Any:
    """out[i : i + 8] = a[j : j + 128].reshape(8, 16).sum(axis=1)"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        sums = _sums_of_pairs(builder, _sixteen_vectors(context, builder, *given[2:]))
        builder.store(sums, _address(context, builder, *given[:2]), align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp), emit


@_operation
def dot_sixteens(typing: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i : i + 8] = (a[j : j + 128] * b[k : k + 128]).reshape(8, 16).sum(axis=1)"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        factors = (_sixteen_vectors(context, builder, *given[at : at + 2]) for at in (2, 4))
        sums = _sums_of_pairs(builder, list(map(builder.fmul, *factors)))
        builder.store(sums, _address(context, builder, *given[:2]), align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp, _ARRAY, types.intp), emit


@_operation
def mix_four(typing: Any, out: Any, i: Any, factors: Any, k: Any, rows: Any, j: Any) -> Any:
    """out[i : i + 8] = factors[k : k + 4] @ rows[j : j + 64].reshape(4, 16)[:, :8]"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        scalars = builder.bitcast(_address(context, builder, *given[2:4]), ir.FloatType().as_pointer())
        first, total = _address(context, builder, *given[4:]), None
        for row in range(4):
            factor = _spread(builder, builder.load(builder.gep(scalars, [ir.IntType(32)(row)])))
            term = builder.fmul(factor, builder.load(builder.gep(first, [ir.IntType(32)(2 * row)]), align=4))
            total = term if total is None else builder.fadd(total, term)
        builder.store(total, _address(context, builder, *given[:2]), align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp, _ARRAY, types.intp), emit


def _sixteen_vectors(context: Any, builder: Any, array: Any, first: Any) -> list[Any]:
    start = _address(context, builder, array, first)
    return [builder.load(builder.gep(start, [ir.IntType(32)(k)]), align=4) for k in range(2 * WIDTH)]


def _sums_of_pairs(builder: Any, vectors: list[Any]) -> Any:
    """One vector with the total of each two of sixteen. Values cross between a vector's halves, which is slow, last."""

    def halved(parts: list[Any], *picks: list[int]) -> list[Any]:
        orders = [ir.VectorType(ir.IntType(32), WIDTH)(pick) for pick in picks]
        pairs = (parts[k : k + 2] for k in range(0, len(parts), 2))
        return [builder.fadd(*(builder.shuffle_vector(*pair, order) for order in orders)) for pair in pairs]

    parts = [builder.fadd(*vectors[k : k + 2]) for k in range(0, len(vectors), 2)]
    for _ in range(2):
        parts = halved(parts, [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
    return halved(parts, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])[0]


def _spread(builder: Any, scalar: Any) -> Any:
    return _shuffled(builder, builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0)), [0] * WIDTH)


def _address(context: Any, builder: Any, array: Any, first: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))
