"""Whether a fitted pattern goes along the whole of its lines, as a detector's does.

Cloud streets that are too faint or too rough for `streets` to find still make a spectral peak. The pattern that is
fitted to it would be taken from the clear parts of the same rows too, and would put stripes there.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import kernel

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
    blocks, rows = mean.shape
    sums = np.zeros((5, -(-blocks // _TILE_BLOCKS), -(-rows // _TILE_ROWS)))
    _tile_sums(mean, left, weight, sums)
    fitted, shared, seen, squares, count = sums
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


@kernel
def _tile_sums(mean: Floats, left: Floats, weight: Floats, sums: Doubles) -> None:
    """Weighted sums of pattern², pattern × ripple and ripple²; then the plain sum of pattern², and its terms."""
    for block in range(len(mean)):
        for run in range(sums.shape[2]):
            span, out = slice(run * _TILE_ROWS, (run + 1) * _TILE_ROWS), sums[:, block // _TILE_BLOCKS, run]
            means, rest, weights = mean[block, span], left[block, span], weight[block, span]
            fitted = shared = seen = squares = count = np.float32(0)
            for at in range(len(means)):
                pattern, present = means[at] - rest[at], np.float32(weights[at] > 0)
                fitted += weights[at] * pattern * pattern
                shared += weights[at] * pattern * means[at]
                seen += weights[at] * means[at] * means[at]
                squares, count = squares + present * pattern * pattern, count + present
            out[0], out[1], out[2] = out[0] + fitted, out[1] + shared, out[2] + seen
            out[3], out[4] = out[3] + squares, out[4] + count
