"""The kernel that reduces an image to weighted means over blocks of columns. `ripple` says what they are for.

    difference = a pixel - the mean of those `up` rows above it and `down` rows below
    weight     = 1 / the mean energy of the 3 × 5 pixels around it

The energy is half the squared step along the row, or in a destriped image the squared difference, plus a floor.
"""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import kernel

# Added to each local variance, so that a few equal neighbours do not earn a pixel boundless trust.
_VARIANCE_FLOOR = np.float32(0.3)
_HALF, _TINY = np.float32(0.5), np.float32(1e-6)


@kernel
def reduce_rows(
    start: int, stop: int, values: Floats, valid: Mask, guide: Floats, guided: Mask, slope: Floats, tile_rows: int,
    up: int, down: int, destriped: bool, width: int, out: Floats,
) -> None:  # fmt: skip
    """Into `out`, on [term, block, row]: the sums of the weight, the weighted difference and the weighted level.

    The guide's difference times its `slope` is taken out, unless `tile_rows`, the height of a row of that, is 0.
    """
    rows, columns = values.shape
    # These hold the last three rows in turn. `usable` marks the pixels with a difference, `counted` those with energy.
    difference, usable = np.zeros((3, columns), np.float32), np.zeros((3, columns), np.float32)
    energy, counted = np.zeros((3, columns), np.float32), np.zeros((3, columns), np.float32)
    # The energy and the count of those three rows together, with two empty columns at each end.
    totals, counts = np.zeros(columns + 4, np.float32), np.zeros(columns + 4, np.float32)
    weight = np.zeros(columns, np.float32)
    for row in range(start - 1, stop + 1):
        new, middle = row % 3, (row - 1) % 3
        if up <= row < rows and row + down < rows:
            for at in range(columns):
                usable[new, at] = valid[row - up, at] & valid[row, at] & valid[row + down, at]
                difference[new, at] = values[row, at] - _HALF * (values[row - up, at] + values[row + down, at])
            if tile_rows:
                tile = row // tile_rows
                for at in range(columns):
                    known = np.float32(guided[row - up, at] & guided[row, at] & guided[row + down, at])
                    predicted = guide[row, at] - _HALF * (guide[row - up, at] + guide[row + down, at])
                    difference[new, at] -= known * slope[tile, at] * predicted
        else:
            for at in range(columns):
                usable[new, at] = 0
        if destriped or not 0 <= row < rows:
            for at in range(columns):
                counted[new, at] = usable[new, at]
                energy[new, at] = usable[new, at] * (difference[new, at] * difference[new, at] + _VARIANCE_FLOOR)
        else:
            for at in range(columns - 1):
                paired, step = np.float32(valid[row, at] & valid[row, at + 1]), values[row, at + 1] - values[row, at]
                counted[new, at] = paired
                energy[new, at] = paired * (_HALF * step * step + _VARIANCE_FLOOR)
        if row <= start:
            continue

        # The row above now has all that lies around it.
        for at in range(columns):
            totals[at + 2] = energy[0, at] + energy[1, at] + energy[2, at]
            counts[at + 2] = counted[0, at] + counted[1, at] + counted[2, at]
        for at in range(columns):
            total = totals[at] + totals[at + 1] + totals[at + 2] + totals[at + 3] + totals[at + 4]
            count = counts[at] + counts[at + 1] + counts[at + 2] + counts[at + 3] + counts[at + 4]
            weight[at] = usable[middle, at] * count / (total + _TINY)
        for block in range(out.shape[1]):
            weights = differences = levels = np.float32(0)
            for column in range(np.uint64(block * width), np.uint64(min((block + 1) * width, columns))):
                weights += weight[column]
                differences += weight[column] * difference[middle, column]
                levels += weight[column] * values[row - 1, column]
            out[0, block, row - 1], out[1, block, row - 1], out[2, block, row - 1] = weights, differences, levels
