"""What stands out among the steps from each line to the next. The arrays are on [place along the lines, line]."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Floats, Mask

# The usual step is the mean size over this many lines around, less the largest.
_AROUND_LINES = 49


def sharp_part(steps: Floats) -> Floats:
    """Less what each shares with those around it, which is a slope of the scene.

    That is the median of those two and four lines away, which an edge that falls between two rows does not reach.
    """
    padded = steps.take(np.arange(-4, steps.shape[1] + 4), axis=1, mode="clip")
    around = np.stack([padded[:, shift : shift + steps.shape[1]] for shift in (0, 2, 6, 8)])
    return np.asarray(steps - (around.sum(axis=0) - around.max(axis=0) - around.min(axis=0)) / 2)


def usual_step(sizes: Floats, known: Mask) -> Floats:
    """The standard deviation that the sizes around each line suggest, with outliers cut down."""
    count = np.maximum(ndimage.uniform_filter1d(known.astype(np.float32), _AROUND_LINES, axis=1), 1e-3)
    usual = ndimage.uniform_filter1d(sizes, _AROUND_LINES, axis=1) / count
    for _ in range(2):
        usual = ndimage.uniform_filter1d(np.minimum(sizes, 3 * usual), _AROUND_LINES, axis=1) / count
    return np.asarray(1.3 * usual)
