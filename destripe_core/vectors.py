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
_ARRAY = types.Array(types.float32, 1, "C")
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
        factors = _shuffled(builder, builder.insert_element(_VECTOR(None), given[4], ir.IntType(32)(0)), [0] * WIDTH)
        scaled = builder.fmul(factors, builder.load(source, align=4))
        builder.store(builder.fadd(builder.load(target, align=4), scaled), target, align=4)
        return context.get_dummy_value()

    return types.none(_ARRAY, types.intp, _ARRAY, types.intp, types.float32), emit


def _address(context: Any, builder: Any, array: Any, first: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))
