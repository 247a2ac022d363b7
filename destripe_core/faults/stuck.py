"""Runs of one value along a row, as from a stuck converter or from a hole of zeros in a download.

A scene has such runs too: where it saturates, at night, and where it is smoother than one count. Those fade into
their surroundings. A stuck run lies between rows that vary about its value, or else has a cliff on every side.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import inline, kernel

_SHORTEST_RUN = 32
# The rows beside a run must make its odds smaller than exp(-_SURPRISE), if each pixel repeated the one before as
# often as theirs do. Runs cluster in a smooth scene, hence the wide margin.
_SURPRISE, _MOST_REPEATS = 50.0, 0.6
# A cliff is this many times the mean step of the row beyond it, at most of the places that are tried.
_CLIFF, _PLACES, _STEP_COLUMNS = 6.0, 7, 8


def mark_stuck(image: NDArray[Any], present: Mask, roughness: Floats, flags: NDArray[np.uint8], bit: int) -> bool:
    """Set `bit` in the flags of stuck pixels. Returns whether there are any."""
    rows = np.flatnonzero((roughness == 0).any(axis=1))
    return bool(rows.size) and _mark(image, present, rows, flags, np.uint8(bit))


@kernel
def _mark(image: NDArray[Any], present: Mask, rows: NDArray[np.intp], flags: NDArray[np.uint8], bit: np.uint8) -> bool:
    found, columns = False, image.shape[1]
    for row in rows:
        first = int(np.intp(0))  # For a plain 0, Numba would compile `_is_stuck` a second time.
        for end in range(1, columns + 1):
            if end < columns and present[row, end] and present[row, first] and image[row, end] == image[row, first]:
                continue
            if end - first >= _SHORTEST_RUN and _is_stuck(image, present, row, first, end):
                for column in range(first, end):  # On a slice, `|=` takes two seconds to compile.
                    flags[row, column] |= bit
                found = True
            first = end
    return found


@inline
def _is_stuck(image: NDArray[Any], present: Mask, row: int, first: int, end: int) -> bool:
    value, repeats, higher, lower = image[row, first], -1, 0, 0
    for direction in (-1, 1):
        other, same = _row_beyond(image, present, row, (first + end) // 2, direction), 0
        if other < 0:
            continue
        for column in range(first + 1, end):
            here = image[other, column] if present[other, column] else value
            same += int(here == value or here == image[other, column - 1])
            higher, lower = higher + int(here > value), lower + int(here < value)
        repeats = max(repeats, same)
    share = max(repeats / (end - first), 0.01)
    unlikely = repeats >= 0 and share <= _MOST_REPEATS and -(end - first) * np.log(share) > _SURPRISE
    # Where the rows beside it never pass its value, it may be a ridge of saturation or of darkness.
    return (unlikely and higher > 0 and lower > 0) or _has_cliffs(image, present, row, first, end)


@inline
def _row_beyond(image: NDArray[Any], present: Mask, row: int, column: int, direction: int) -> int:
    """The nearest row in that direction with another value; -1 if the data end first."""
    other = row + direction
    while 0 <= other < len(image) and present[other, column]:
        if image[other, column] != image[row, column]:
            return other
        other += direction
    return -1


@inline
def _has_cliffs(image: NDArray[Any], present: Mask, row: int, first: int, end: int) -> bool:
    tried = cliffs = 0
    for place in range(_PLACES):
        column = first + (2 * place + 1) * (end - first) // (2 * _PLACES)
        for direction in (-1, 1):
            other = _row_beyond(image, present, row, column, direction)
            if other < 0:
                continue
            steps, largest, pairs, repeats = 0.0, 0.0, 0, 0
            for at in range(max(column - _STEP_COLUMNS, 0), min(column + _STEP_COLUMNS, image.shape[1] - 1)):
                if present[other, at] and present[other, at + 1]:
                    step = abs(float(image[other, at + 1]) - float(image[other, at]))
                    steps, largest, pairs = steps + step, max(largest, step), pairs + 1
                    repeats += int(step == 0)
            jump = abs(float(image[other, column]) - float(image[row, column]))
            tried += 1
            if repeats < _MOST_REPEATS * pairs and jump > max(_CLIFF * steps / pairs, 2 * largest):
                cliffs += 1
    return tried >= _PLACES - 2 and 3 * cliffs >= 2 * tried
