"""Roughness: the mean absolute step between neighbours along a row, in each block of columns.

A stripe hardly changes it. Garbage and detector noise raise it, and a stuck value makes it 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import in_parallel, kernel
from destripe_core.stripes.block_means import block_sums
from destripe_core.stripes.ripple import block_width


def measure_roughness(image: NDArray[Any], present: Mask) -> Floats:
    """On [row, block], in the image's units. NaN where under half of a block's pixels have data."""
    rows, columns = image.shape
    width = block_width(columns)
    out = np.empty((rows, -(-columns // width)), np.float32)
    in_parallel(_roughness, rows, image, present.view(np.uint8), width, width / 2, out)
    return out


@kernel
def _roughness(
    start: int, stop: int, image: NDArray[Any], present: Mask, width: int, least: float, out: Floats
) -> None:
    terms = np.zeros((2, out.shape[1] * width), np.float32)
    steps, pairs, counts = terms[0], terms[1], np.empty(out.shape[1], np.float32)
    for row in range(start, stop):
        values, has, line = image[row], present[row], out[row]
        for column in range(len(values) - 1):
            pairs[column] = np.float32(has[column] & has[column + 1])
            steps[column] = pairs[column] * abs(np.float32(values[column + 1]) - np.float32(values[column]))
        block_sums(steps, width, line)
        block_sums(pairs, width, counts)
        for block in range(len(line)):
            line[block] = line[block] / counts[block] if counts[block] >= least else np.nan
