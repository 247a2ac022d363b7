"""Filling missing pixels, for filters that cannot take a mask."""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import in_parallel, kernel


def fill_along(values: Floats, valid: Mask) -> Floats:
    """Linear across each row's holes and level beyond its ends. A row without data becomes 0."""
    out = np.array(values, np.float32, order="C")
    for line, present in zip(out, valid, strict=True):
        known, missing = np.flatnonzero(present), np.flatnonzero(~present)
        line[missing] = np.interp(missing, known, line[known]) if known.size else 0
    return out


def fill_across(values: Floats, valid: Mask) -> Floats:
    """The same down the columns, which adds no step from row to row that could pass for a stripe."""
    return values if valid.all() else np.ascontiguousarray(fill_along(values.T, valid.T).T)


def spline_across(values: Floats, valid: Mask) -> Floats:
    """Natural cubic splines down the columns, which also spread the curvature evenly over the holes.

    Each column has its own holes, and a call of SciPy's spline for each would take many times as long as this kernel.
    """
    out = np.array(values.T, np.float32, order="C")
    in_parallel(_spline, len(out), out, np.ascontiguousarray(valid.T))
    return np.ascontiguousarray(out.T)


@kernel
def _spline(start: int, stop: int, values: Floats, valid: Mask) -> None:
    """`bend` is a sixth of the second derivative at each valid pixel, from the usual tridiagonal system."""
    for row in range(start, stop):
        line, at = values[row], np.flatnonzero(valid[row])
        bend, upper = np.zeros(len(at)), np.zeros(len(at))
        for k in range(1, len(at) - 1):
            before, after = at[k] - at[k - 1], at[k + 1] - at[k]
            kink = (line[at[k + 1]] - line[at[k]]) / after - (line[at[k]] - line[at[k - 1]]) / before
            pivot = 2 * (before + after) - before * upper[k - 1]
            bend[k], upper[k] = (kink - before * bend[k - 1]) / pivot, after / pivot
        for k in range(len(at) - 2, -1, -1):
            bend[k] -= upper[k] * bend[k + 1]
            length = at[k + 1] - at[k]
            for gap in range(at[k] + 1, at[k + 1]):
                b = (gap - at[k]) / length
                a = 1 - b
                curve = ((a * a * a - a) * bend[k] + (b * b * b - b) * bend[k + 1]) * length * length
                line[gap] = a * line[at[k]] + b * line[at[k + 1]] + curve
