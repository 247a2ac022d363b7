"""Means, standard deviations and maxima in a sliding window, which shrinks at the image's edges."""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.vectors import LANES, clip, load, store

# Each strip starts its running sums afresh, so they neither drift nor depend on the number of threads.
_STRIP_ROWS = 128


def box_mean(values: Floats, rows: int, columns: int) -> Floats:
    return _filtered(values, rows, columns, spread=False)


def box_spread(values: Floats, side: int) -> Floats:
    return _filtered(values, side, side, spread=True)


def box_maximum(values: Floats, rows: int, columns: int) -> Floats:
    """For small windows with odd sides."""
    out = np.empty(values.shape, np.float32)
    in_parallel(_maximum, len(out), np.ascontiguousarray(values), rows // 2, columns // 2, out)
    return out


def _filtered(values: Floats, rows: int, columns: int, *, spread: bool) -> Floats:
    out = np.empty(values.shape, np.float32)
    in_parallel(_box, -(-len(out) // _STRIP_ROWS), np.ascontiguousarray(values), rows, columns, spread, out)
    return out


@kernel
def _maximum(start: int, stop: int, values: Floats, down: int, along: int, out: Floats) -> None:
    rows, columns = values.shape
    padded = np.empty(columns + 2 * along, np.float32)
    for row in range(start, stop):
        padded[:], out[row] = -np.inf, -np.inf
        for other in range(max(row - down, 0), min(row + down + 1, rows)):
            _raise_to(padded[along : along + columns], values[other])
        for shift in range(2 * along + 1):
            _raise_to(out[row], padded[shift:])


@inline
def _raise_to(line: Floats, other: Floats) -> None:
    """A plain loop would be compiled to masked stores, which take many times as long on AMD's processors."""
    for at in range(0, len(line), LANES):
        store(line, at, clip(load(other, at), load(line, at), np.inf))


@kernel
def _box(start: int, stop: int, values: Floats, height: int, width: int, spread: bool, out: Floats) -> None:
    rows, columns = values.shape
    down, along = np.zeros((2, columns)), np.zeros((2, columns + width))
    across = np.minimum(np.arange(columns) - width // 2 + width, columns) - np.maximum(
        np.arange(columns) - width // 2, 0
    )
    shares = 1 / across
    for strip in range(start, stop):
        down[:] = 0
        first = end = max(strip * _STRIP_ROWS - height // 2, 0)
        for row in range(strip * _STRIP_ROWS, min(rows, (strip + 1) * _STRIP_ROWS)):
            while end < min(row - height // 2 + height, rows) or first < row - height // 2:
                if first < row - height // 2:
                    line, sign, first = values[first], -1.0, first + 1
                else:
                    line, sign, end = values[end], 1.0, end + 1
                for column in range(columns):
                    value = np.float64(line[column])
                    down[0, column] += sign * value
                    down[1, column] += sign * value * value
            total = squares = 0.0
            totals, all_squares = along[0, width // 2 + 1 :], along[1, width // 2 + 1 :]
            for column in range(len(totals)):
                if column < columns:
                    total, squares = total + down[0, column], squares + down[1, column]
                totals[column], all_squares[column] = total, squares
            behind, ahead, share = along[:, :columns], along[:, width:], 1 / (end - first)
            for column in range(columns):
                mean = (ahead[0, column] - behind[0, column]) * shares[column] * share
                square = (ahead[1, column] - behind[1, column]) * shares[column] * share
                out[row, column] = np.sqrt(np.float32(max(square - mean * mean, 0.0))) if spread else mean
