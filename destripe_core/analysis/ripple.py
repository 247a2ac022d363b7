"""The ripple: what is left of an image after a second difference across its rows.

That removes most of a scene and little of a stripe. Each pixel is weighted by the inverse of the scene's local
variance, so clear sky counts and cloud hardly does, and the rows are reduced to means over blocks of columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.kernels import in_parallel, inline, kernel

BLOCK = 16
# The ripple's variance for noise of variance 1 that is independent from row to row.
WHITE_GAIN = 1.5
# Added to each local variance, so that a few equal neighbours do not earn a pixel boundless trust.
_VARIANCE_FLOOR = 0.3


@dataclass(frozen=True)
class Ripple:
    """Weighted block means, indexed [block, row], in the field's units. A weight of 0 marks a block with no data."""

    mean: Floats
    weight: Floats
    level: Floats
    stride: int


def block_width(columns: int) -> int:
    """Narrow images get narrow blocks, so that there are enough to compare with each other."""
    return min(BLOCK, max(1, columns // 8))


def block_centres(columns: int) -> Doubles:
    width = block_width(columns)
    return np.arange(0, columns, width, dtype=np.float64) + (width - 1) / 2


def response(frequency: float | Doubles, stride: int = 1) -> Doubles:
    """The ripple of a wave of amplitude 1, at a frequency in cycles a row."""
    return np.asarray(1 - np.cos(2 * np.pi * frequency * stride))


def measure_ripple(field: Field, *, stride: int = 1, destriped: bool = False) -> Ripple:
    """Each row less the mean of the rows `stride` above and below it.

    The variance is judged along the rows, which stripes hardly touch. In a `destriped` field it is judged from the
    ripple itself, which also sees the edges that run along the rows.
    """
    rows, columns = field.values.shape
    mean, weight, level = (np.zeros((len(block_centres(columns)), rows), np.float32) for _ in range(3))
    valid = field.valid.view(np.uint8)
    in_parallel(_reduce, rows, field.values, valid, stride, destriped, block_width(columns), mean, weight, level)
    return Ripple(mean, weight, level, stride)


@kernel
def _reduce(
    start: int, stop: int, values: Floats, valid: Mask, stride: int, destriped: bool, width: int,
    mean: Floats, weight: Floats, level: Floats,
) -> None:  # fmt: skip
    rows, columns = values.shape
    padded = mean.shape[0] * width
    # Three rows in turn of each quantity; the variance is taken over 3 × 5 pixels.
    ripple, usable = np.zeros((3, padded), np.float32), np.zeros((3, padded), np.float32)
    energy, present = np.zeros((3, columns), np.float32), np.zeros((3, columns), np.float32)
    energies, presents = np.zeros(columns + 4, np.float32), np.zeros(columns + 4, np.float32)
    trust, scene = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    for row in range(start - 1, stop + 1):
        slot = (row + 3) % 3
        if stride <= row < rows - stride:
            _across(values, valid, row, stride, ripple[slot], usable[slot])
        else:
            usable[slot] = 0
            ripple[slot] = 0
        if destriped:
            for column in range(columns):
                energy[slot, column] = ripple[slot, column] * ripple[slot, column]
                present[slot, column] = usable[slot, column]
        elif 0 <= row < rows:
            _along(values[row], valid[row], energy[slot], present[slot])
        else:
            energy[slot] = 0
            present[slot] = 0
        if row <= start:
            continue
        slot = (row + 2) % 3
        _add_rows(energy, energies[2:])
        _add_rows(present, presents[2:])
        for column in range(columns):
            count = _five(presents, column)
            variance = _five(energies, column) + np.float32(_VARIANCE_FLOOR) * count + np.float32(1e-6)
            trust[column] = usable[slot, column] * count / variance
            scene[column] = values[row - 1, column]
        if width == BLOCK:
            _block_means(trust, ripple[slot], scene, BLOCK, row - 1, mean, weight, level)
        else:
            _block_means(trust, ripple[slot], scene, width, row - 1, mean, weight, level)


@inline
def _across(values: Floats, valid: Mask, row: int, stride: int, ripple: Floats, usable: Floats) -> None:
    above, here, below = values[row - stride], values[row], values[row + stride]
    has_above, has_here, has_below = valid[row - stride], valid[row], valid[row + stride]
    for column in range(len(here)):
        whole = np.float32(has_above[column] & has_here[column] & has_below[column])
        usable[column] = whole
        ripple[column] = whole * (here[column] - np.float32(0.5) * (above[column] + below[column]))


@inline
def _along(values: Floats, valid: Mask, energy: Floats, present: Floats) -> None:
    for column in range(len(values) - 1):
        whole = np.float32(valid[column] & valid[column + 1])
        step = values[column + 1] - values[column]
        energy[column] = np.float32(0.5) * whole * step * step
        present[column] = whole


@inline
def _add_rows(rows: Floats, out: Floats) -> None:
    for column in range(rows.shape[1]):
        out[column] = rows[0, column] + rows[1, column] + rows[2, column]


@inline
def _five(line: Floats, first: int) -> np.float32:
    return line[first] + line[first + 1] + line[first + 2] + line[first + 3] + line[first + 4]  # type: ignore[no-any-return]


@inline
def _block_means(
    trust: Floats, ripple: Floats, scene: Floats, width: int, row: int, mean: Floats, weight: Floats, level: Floats
) -> None:
    for block in range(mean.shape[0]):
        total = ripples = levels = np.float32(0)
        for offset in range(width):
            column = np.uint64(block * width + offset)
            total += trust[column]
            ripples += trust[column] * ripple[column]
            levels += trust[column] * scene[column]
        if total > 0:
            weight[block, row], mean[block, row], level[block, row] = total, ripples / total, levels / total
