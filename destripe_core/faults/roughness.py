"""Roughness: the mean absolute step between neighbours along a row, in each block of columns.

A stripe hardly changes it. Garbage and detector noise raise it, and a stuck value makes it 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import in_parallel, kernel
from destripe_core.stripes.ripple import block_width


def measure_roughness(image: NDArray[Any], present: Mask) -> Floats:
    """On [row, block], in the image's units. NaN where under half of a block's pixels have data."""
    rows, columns = image.shape
    width = block_width(columns)
    out = np.empty((rows, -(-columns // width)), np.float32)
    in_parallel(_roughness, rows, image, present, width, width / 2, out)
    return out


@kernel
def _roughness(
    start: int, stop: int, image: NDArray[Any], present: Mask, width: int, least: float, out: Floats
) -> None:
    steps, pairs = np.zeros(out.shape[1] * width, np.float32), np.zeros(out.shape[1] * width, np.float32)
    for row in range(start, stop):
        for column in range(image.shape[1] - 1):
            pairs[column] = present[row, column] & present[row, column + 1]
            steps[column] = pairs[column] * abs(np.float32(image[row, column + 1]) - np.float32(image[row, column]))
        for block in range(out.shape[1]):
            total = count = np.float32(0)
            for column in range(np.uint64(block * width), np.uint64((block + 1) * width)):
                total, count = total + steps[column], count + pairs[column]
            out[row, block] = total / count if count >= least else np.nan
