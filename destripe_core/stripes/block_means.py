"""The kernel that reduces an image to weighted means over blocks of columns. `ripple` says what they are for.

    difference = a pixel - the mean of those `up` rows above it and `down` rows below
    weight     = 1 / the mean energy of the 3 × 5 pixels around it

The energy is half the squared step along the row, or in a destriped image the squared difference, plus a floor.
"""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats, Mask, Pixels
from destripe_core.kernels import inline, inner, kernel
from destripe_core.vectors import (
    LANES,
    aligned_zeros,
    eight_totals,
    load,
    load_whole,
    prefetch,
    store_whole,
    transpose_square,
)

# In columns. The kernels take a block in one vector.
BLOCK = LANES
# The image is reduced in strips of so many rows, each only as wide as its data, which passes over most of space.
STRIP_ROWS = 64
# Added to each local variance, so that a few equal neighbours do not earn a pixel boundless trust.
_VARIANCE_FLOOR = 0.3


@kernel
def reduce_strips(
    start: int, stop: int, values: Pixels, valid: Mask, origin: np.float32, scale: np.float32, guide: Pixels,
    guided: Mask, slope: Floats, tile_rows: int, up: int, down: int, destriped: bool, width: int, out: Floats,
) -> None:  # fmt: skip
    """Into `out`, on [term, block, row]: the weight, the mean difference and, if it has a third term, the mean level.

    The guide's difference times its `slope` is taken out, unless `tile_rows`, the height of a row of that, is 0.
    """
    rows, columns = values.shape
    seen = np.empty(columns, np.uint8)
    for strip in range(start, stop):
        top, bottom = strip * STRIP_ROWS, min((strip + 1) * STRIP_ROWS, rows)
        seen[:] = 0
        for row in range(top, bottom):
            has = valid[row]
            for column in range(columns):
                seen[column] |= has[column]
        left, right = 0, columns
        while left < right and not seen[left]:
            left += 1
        while left < right and not seen[right - 1]:
            right -= 1
        if left < right:
            _reduce_strip(
                top, bottom, left // width, -(-right // width), values, valid, origin, scale, guide, guided, slope,
                tile_rows, up, down, destriped, width, out,
            )  # fmt: skip


@inner
def _reduce_strip(
    start: int, stop: int, first_block: int, end_block: int, values: Pixels, valid: Mask, origin: np.float32,
    scale: np.float32, guide: Pixels, guided: Mask, slope: Floats, tile_rows: int, up: int, down: int, destriped: bool,
    width: int, out: Floats,
) -> None:  # fmt: skip
    """Vectors run on beyond the data, into pixels that are finite and are not counted.

    The loops over vectors pass no array to a function of ours, for Numba would count its references at each turn.
    """
    (rows, stride), pixels = values.shape, values.ravel()
    guiding, all_guided, slopes = guide.ravel(), guided.ravel(), slope.ravel()
    back, on, margin = up * stride, down * stride, -(-3 // width)  # The energy needs a margin, in whole blocks.
    skipped = min(margin, first_block)
    left, right = (first_block - skipped) * width, min((end_block + margin) * width, stride)
    columns, blocks = right - left, -(-(right - left) // width)
    size = -(-blocks * width // LANES) * LANES
    work = aligned_zeros(8 * (size + 2 * LANES)).reshape(8, size + 2 * LANES)
    # The energy of the last row, of the last two and of the last three. That of three begins one vector in.
    terms, differences, one, two, three = work[:3], work[3:5], work[5], work[6], work[7]
    weights, weighted, levels = terms[0], terms[1], terms[2]
    # Pixels are counted in bytes, of which a vector holds four times as many. The first two hold three rows in turn.
    usable, paired, room = np.zeros((3, size), np.uint8), np.zeros((3, size), np.uint8), np.zeros(size + 4, np.uint8)
    counted, known, counts = usable if destriped else paired, np.zeros(size, np.uint8), np.zeros(size, np.uint8)
    means = np.empty((len(out), stop - start, blocks), np.float32)
    for row in range(start - 1, stop + 1):
        latest, counts_here, first = differences[row % 2], counted[row % 3], row * stride + left
        usable[row % 3], paired[row % 3] = 0, 0
        if up <= row < rows - max(down, 0):
            _all_three(valid[row - up, left:], valid[row, left:], valid[row + down, left:], usable[row % 3, :columns])
            if tile_rows:
                _all_three(guided[row - up, left:], guided[row, left:], guided[row + down, left:], known[:columns])
        if 0 <= row < rows and not destriped:
            _all_three(valid[row, left:], valid[row, left:], valid[row, left + 1 :], paired[row % 3, : columns - 1])
        first_slope = row // max(tile_rows, 1) * stride + left
        for at in range(0, size, LANES):
            here = first + at
            centre = load(pixels, here)
            difference = scale * (centre - 0.5 * (load(pixels, here - back) + load(pixels, here + on)))
            if tile_rows:
                guides = load(guiding, here) - 0.5 * (load(guiding, here - back) + load(guiding, here + on))
                difference = difference - load(known, at) * load(slopes, first_slope + at) * guides
                prefetch(guiding, here + on + stride)
                prefetch(all_guided, here + on + stride)
            if destriped:
                square = difference * difference
            else:
                step = scale * (load(pixels, here + 1) - centre)
                square = 0.5 * step * step
            energy = load(counts_here, at) * (square + _VARIANCE_FLOOR)
            store_whole(latest, at, difference)
            store_whole(three, LANES + at, load_whole(two, at) + energy)
            store_whole(two, at, load_whole(one, at) + energy)
            store_whole(one, at, energy)
        if row <= start:
            continue

        # The row above now has all that lies around it.
        above = differences[(row - 1) % 2]
        _count_around(counted, usable[(row - 1) % 3], room, counts)
        for at in range(0, size, LANES):
            prefetch(pixels, first + max(on, 0) + stride + at)
            energy = load_whole(three, LANES + at) + 1e-6
            for shift in range(1, 3):
                energy = energy + (load_whole(three, LANES + at - shift) + load_whole(three, LANES + at + shift))
            weight = load(counts, at) / energy
            store_whole(weights, at, weight)
            store_whole(weighted, at, weight * load_whole(above, at))
            if len(out) > 2:
                store_whole(levels, at, weight * ((load(pixels, first - stride + at) - origin) * scale))
        for term in range(len(out)):
            block_sums(terms[term], width, means[term, row - 1 - start])
    for term in range(len(out)):
        if term:
            _divide(means[term].ravel(), means[0].ravel())
        _transpose(means[term], skipped, end_block - first_block, out[term], first_block, start)


@inline
def _all_three(above: Mask, here: Mask, below: Mask, out: Mask) -> None:
    for column in range(len(out)):
        out[column] = above[column] & here[column] & below[column]


@inline
def _divide(sums: Floats, weights: Floats) -> None:
    for at in range(len(sums)):
        sums[at] /= max(weights[at], np.float32(1e-30))


@inline
def _count_around(rows: Mask, has: Mask, room: Mask, out: Mask) -> None:
    """How many of the 3 × 5 pixels around each are counted, or 0 if it `has` no difference itself."""
    for at in range(len(out)):
        room[at + 2] = rows[0, at] + rows[1, at] + rows[2, at]
    for at in range(len(out)):
        out[at] = has[at] * (room[at] + room[at + 1] + room[at + 2] + room[at + 3] + room[at + 4])


@inline
def _transpose(source: Floats, first: int, columns: int, target: Floats, top: int, left: int) -> None:
    """Some columns of the source become rows of the target, from a corner on. The last squares overlap the others."""
    (rows, step), stride, given, out = source.shape, target.shape[1], source.reshape(-1), target.reshape(-1)
    if min(rows, columns) < LANES:
        for column in range(columns):
            for row in range(rows):
                target[top + column, left + row] = source[row, first + column]
        return
    for across in range(0, columns, LANES):
        for down in range(0, rows, LANES):
            row, column = min(down, rows - LANES), min(across, columns - LANES)
            transpose_square(
                given, row * step + first + column, step, out, (top + column) * stride + left + row, stride
            )


@inline
def block_sums(line: Floats, width: int, out: Floats) -> None:
    """Numba's cache does not see edits here: after one, touch the files that use it."""
    if width == BLOCK and len(out) >= 8:
        for block in range(0, len(out), 8):
            first = min(block, len(out) - 8)
            store_whole(out, first, eight_totals(line, first * BLOCK))
    else:
        for block in range(len(out)):
            # Not `.sum()`: loading a kernel that calls it imports all of SciPy's linear algebra, which takes 0.2 s.
            total = np.float32(0)
            for value in line[block * width : (block + 1) * width]:
                total += value
            out[block] = total
