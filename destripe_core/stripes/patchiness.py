"""Whether a fitted pattern goes along the whole of its lines, as a detector's does.

Cloud streets that are too faint or too rough for `streets` to find still make a spectral peak. The pattern that is
fitted to it would be taken from the clear parts of the same rows too, and would put stripes there.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from destripe_core.arrays import Doubles, Floats

_TILE_BLOCKS, _TILE_ROWS = 6, 96
# A tile lacks the pattern if it has less than this share of what its rows have.
_LACKING = 0.35
# No row of tiles counts with more than this size of the pattern.
_LARGEST = 2.0
# A tile counts by half where the pattern of its rows would have this signal-to-noise ratio, in power.
_HALF_TRUST = 30.0
# Also where the pattern has this share of its mean power. Far below that, as at night, rounding may have erased it.
_FAINT = 0.1
# The terms of a tile are far from independent, so only this share of that ratio stands against chance.
_INDEPENDENT = 0.1


def patchiness(mean: Floats, left: Floats, weight: Floats) -> float:
    """Of the tiles that are quiet enough to show the pattern, the share that lack it, less what chance explains.

    Each counts with the power of the pattern on its rows, over that in the whole image, so the result may exceed 1.
    `left` is the ripple's `mean` less a pattern fitted to the whole image. All are on [block, row].
    """
    pattern, present = mean - left, (weight > 0).astype(np.float32)
    weighted = weight * pattern
    fitted, shared, seen = _tile_sums(weighted * pattern), _tile_sums(weighted * mean), _tile_sums(weight * mean * mean)
    squares, count = _tile_sums(present * pattern * pattern), _tile_sums(present)
    fitted += 1e-30
    # A true pattern may change down the image, so each row of tiles has its own size of it.
    size = shared.sum(axis=0) / fitted.sum(axis=0)
    lacking = size * shared < _LACKING * size**2 * fitted
    ratio = size**2 * fitted * count / np.maximum(seen - shared**2 / fitted, 1e-30)
    by_chance = special.ndtr((_LACKING - 1) * np.sqrt(_INDEPENDENT * ratio))
    faint = _FAINT * count * squares.sum() / max(count.sum(), 1)
    trust = ratio / (ratio + _HALF_TRUST) * squares / (squares + faint + 1e-30)
    missed = (lacking - by_chance) * np.clip(size, 0, _LARGEST) ** 2
    # One more tile is taken to have the pattern, so that a few cannot decide.
    return max(float((trust * missed).sum() / (trust.sum() + 1)), 0.0)


def _tile_sums(values: Floats) -> Doubles:
    runs = np.add.reduceat(values, np.arange(0, values.shape[1], _TILE_ROWS), axis=1)
    return np.add.reduceat(runs, np.arange(0, len(values), _TILE_BLOCKS), dtype=np.float64)
