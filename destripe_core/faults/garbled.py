"""Garbled lines: values that have nothing to do with the scene, as from a corrupt packet.

Garbage is white: pixels four columns apart differ no more than neighbours do. Or it repeats a short pattern of
bits. Its steps are as large as the scene's whole range, and far larger than in the rows around it.
Blocks that are plainly so are the seeds. Resampling onto the grid leaves a fainter copy of a garbled scan line on
the rows beside it, so the flag spreads to the blocks whose steps follow those of the garbage.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.arrays import Floats, Mask
from destripe_core.stripes.ripple import block_width

# A seed's mean step, as a share of the range of the scene's levels. A noisy detector stays well below it.
_SEED_SHARE_OF_RANGE = 0.15
# The same, as a multiple of the usual roughness of the rows around. Seeds must last this many blocks along the row.
_SEED_RATIO, _SEED_BLOCKS = 6.0, 3
# The fringe reaches this many rows. Its steps correlate with the garbage's, over so many blocks, by 3 standard errors.
_FRINGE_ROWS, _FRINGE_BLOCKS, _FRINGE_CORRELATION = 3, 5, 0.4
# The usual roughness is the lower third of so many rows, of which garbage may thus fill two thirds.
_AROUND_ROWS = 25
# Over so many blocks, steps over four columns are at most this many times those over one. In cloud: 1.5 to 3 times.
_WHITE_BLOCKS, _WHITE = 9, 1.3
# A pattern repeats if its steps over one of these numbers of columns are under this share of those over one.
# Every shorter period divides one of them.
_PERIODS, _REPEATS = range(17, 33), 0.25
# A thicker swath has no sound row to compare with, so it must be whiter still, and for this many blocks.
_SWATH_WHITE, _SWATH_BLOCKS = 1.1, 17
# No scene has mean steps of this share of the converter's range over a whole swath.
_SHARE_OF_FULL_SCALE = 0.12


def mark_garbled(
    image: NDArray[Any], present: Mask, roughness: Floats, full_scale: float, flags: NDArray[np.uint8], bit: int
) -> bool:
    """Set `bit` in the flags of garbled pixels. Returns whether there are any."""
    sample = roughness[:: 1 + len(roughness) // 100]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return False
    calm = float(np.quantile(sample, 0.25))
    least = max(_SEED_SHARE_OF_RANGE * _range_of_levels(image, present), _SEED_RATIO * calm)
    least = min(least, _SHARE_OF_FULL_SCALE * full_scale)
    rough = roughness > least
    if not rough.any() or not (rough := _lasting(rough, _SEED_BLOCKS)).any():
        return False
    usual = _usual_roughness(roughness, rough)
    far, near_steps = _wide_steps(image, present, rough, 4), np.where(rough, roughness, 0)
    far[_repeating(image, present, rough & (far > near_steps), roughness)] = 0

    def white(blocks: int, most: float) -> Mask:
        wide, narrow = (ndimage.uniform_filter1d(steps, blocks, axis=1) for steps in (far, near_steps))
        return np.asarray(rough & (wide < most * narrow))

    is_white = white(_WHITE_BLOCKS, _WHITE)
    seeds = _lasting(rough & (roughness > _SEED_RATIO * usual), _SEED_BLOCKS) & _lasting(is_white, _SEED_BLOCKS)
    seeds |= _lasting(white(_SWATH_BLOCKS, _SWATH_WHITE), _SWATH_BLOCKS)
    if not seeds.any():
        return False
    # Bright cloud may hide a part of a run. In a solar band this finds another 1% of the garbage.
    core = ndimage.binary_propagation(seeds, np.ones((1, 3), bool), seeds | is_white)
    # Scraps beside it, as at the limb. They are worth up to 2 dB in a solar band.
    core |= ndimage.maximum_filter(core, 3) & ~(roughness <= np.maximum(least, 2 * usual))
    # The edge of a block may cut a run.
    blocks = ndimage.maximum_filter1d(core | _fringe(image, present, core, calm), 3, axis=1)
    rows, width = np.flatnonzero(blocks.any(axis=1)), block_width(image.shape[1])
    flags[rows] |= np.uint8(bit) * (np.repeat(blocks[rows], width, axis=1)[:, : image.shape[1]] & present[rows])
    return True


def _fringe(image: NDArray[Any], present: Mask, core: Mask, calm: float) -> Mask:
    """The blocks beside the garbage that hold a copy of it, stronger than the `calm` scene's own steps.

    On the benchmark's garbled lines they are worth 6 dB in the mean, and 10 dB in solar and FY-4A scenes.
    """
    rows, width = np.flatnonzero(core.any(axis=1)), block_width(image.shape[1])
    starts, copies = np.arange(0, image.shape[1] - 1, width), np.zeros(core.shape, np.float32)

    def steps(chosen: NDArray[np.intp]) -> Floats:
        return np.diff(image[chosen].astype(np.float32), axis=1) * (present[chosen, 1:] & present[chosen, :-1])

    def pooled(products: Floats) -> Floats:
        sums = np.zeros((len(rows), core.shape[1]), np.float32)
        sums[:, : len(starts)] = np.add.reduceat(products, starts, axis=1)
        return np.asarray(ndimage.uniform_filter1d(sums * core[rows], _FRINGE_BLOCKS, axis=1) / width)

    garbage = steps(rows)
    strength = np.sqrt(pooled(garbage * garbage).clip(1e-30))
    for shift in (*range(-_FRINGE_ROWS, 0), *range(1, _FRINGE_ROWS + 1)):
        beside = np.clip(rows + shift, 0, len(image) - 1)
        own = steps(beside)
        copied = np.abs(pooled(own * garbage)) / strength
        follows = (copied > _FRINGE_CORRELATION * np.sqrt(pooled(own * own).clip(0))) & (copied > 2 * calm)
        # Two rows of garbage may be alike without any resampling, as when both hold one bit pattern.
        copies[beside] += follows & core[rows] & ~core[beside]
    fringe = _lasting(copies > 0, 2)
    # Cloud hides a faint copy. But where a line shows one anywhere near, the rows next to it have one all along.
    # That is worth 0.5 dB in the mean.
    resampled = ndimage.uniform_filter(fringe.astype(np.float32), (3, 31)) > 0.05
    return np.asarray(fringe | (resampled & ndimage.maximum_filter1d(core, 5, axis=0)))


def _range_of_levels(image: NDArray[Any], present: Mask) -> float:
    """Between the 5% and 95% points of a sample, widened to what the extremes of a cloudy scene would span."""
    sample = np.s_[:: 1 + len(image) // 100, :: 1 + image.shape[1] // 200]
    values = image[sample][present[sample]]
    return 1.25 * float(np.ptp(np.quantile(values, [0.05, 0.95]))) if values.size else np.inf


def _wide_steps(image: NDArray[Any], present: Mask, wanted: Mask, columns: int) -> Floats:
    """The mean absolute step over so many `columns` in each `wanted` block; 0 in the others."""
    rows, blocks = np.nonzero(wanted)
    width, last = block_width(image.shape[1]), image.shape[1] - 1
    left = np.clip(blocks[:, None] * width + np.arange(width) - columns // 2, 0, last)
    ends = (rows[:, None], left), (rows[:, None], np.minimum(left + columns, last))
    pairs = present[ends[0]] & present[ends[1]]
    steps = np.abs(image[ends[0]].astype(np.float32) - image[ends[1]]) * pairs
    out = np.zeros(wanted.shape, np.float32)
    out[rows, blocks] = steps.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1)
    return out


def _repeating(image: NDArray[Any], present: Mask, wanted: Mask, roughness: Floats) -> Mask:
    """The `wanted` blocks whose values come again a few columns on."""
    repeats, wanted = np.zeros_like(wanted), _lasting(wanted, _SEED_BLOCKS)
    for period in _PERIODS if wanted.any() else ():
        repeats |= _lasting(wanted & (_wide_steps(image, present, wanted, period) < _REPEATS * roughness), 2)
    return repeats


def _lasting(blocks: Mask, count: int) -> Mask:
    """Only the runs of at least `count` blocks along a row."""
    rows, lasting = blocks.any(axis=1), np.zeros_like(blocks)  # Most rows have none.
    lasting[rows] = ndimage.binary_opening(blocks[rows], np.ones((1, count), bool))
    return lasting


def _usual_roughness(roughness: Floats, wanted: Mask) -> Floats:
    """That of the rows around each block near a `wanted` one; infinite elsewhere."""
    rows, blocks = np.nonzero(ndimage.maximum_filter(wanted, 2 * _FRINGE_ROWS + 1))
    first = np.clip(rows - _AROUND_ROWS // 2, 0, max(len(roughness) - _AROUND_ROWS, 0))
    around = first[:, None] + np.arange(min(_AROUND_ROWS, len(roughness)))
    ordered = np.sort(roughness[around, blocks[:, None]], axis=1)  # NaN sorts last.
    usual = np.full(roughness.shape, np.inf, np.float32)
    usual[rows, blocks] = ordered[np.arange(len(rows)), np.isfinite(ordered).sum(axis=1) // 3]
    return usual
