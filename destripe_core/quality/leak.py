"""How much of a correction cannot be stripes.

Detection has measured the stripes' power, and their nature says where it lies: they change little along a line, and
average out over a few sweeps. Whatever a correction holds beyond that was taken from the scene.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.analysis.ripple import block_width
from destripe_core.arrays import Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, kernel
from destripe_core.quality.windows import ratio

# The share of the stripes' power that may vary within one block: gain on a textured scene, fast drift, curvature.
_WITHIN_BLOCK = 0.2
_SMOOTHED_ROWS = 12


def leak_and_unevenness(analysis: Analysis, after: Field, rounding: float) -> tuple[float | None, float | None]:
    """The rms of the leak over that of the stripes, and the correction's rms in busy over that in quiet areas.

    `rounding` is the variance that rounding to whole counts adds, in the field's units.
    """
    before, detection = analysis.field, analysis.detection
    sums, squares, counts = (np.zeros_like(analysis.ripple.mean) for _ in range(3))
    width = block_width(before.values.shape[1])
    in_parallel(
        _block_sums, len(before.values), before.values, after.values, before.valid, width, sums, squares, counts
    )
    pixels = float(counts.sum(dtype=np.float64))
    if not pixels:
        return None, None
    stripes, drift = (detection.amplitude / before.unit) ** 2, (detection.drift_amplitude / before.unit) ** 2
    total = float(squares.sum(dtype=np.float64)) / pixels
    within = total - _mean_square(sums, counts) / pixels
    rows = analysis.geometry.detectors * -(-_SMOOTHED_ROWS // analysis.geometry.detectors)
    smooth = _mean_square(*(ndimage.uniform_filter1d(part, rows, mode="constant") for part in (sums, counts))) / pixels
    misplaced = max(within - rounding - _WITHIN_BLOCK * stripes, 0) + max(smooth - (drift + rounding) / rows, 0)
    leak = ratio(max(misplaced, total - rounding - stripes), stripes)
    return (None if leak is None else leak**0.5), _unevenness(analysis.ripple.weight, squares, counts)


def _mean_square(sums: Floats, counts: Floats) -> float:
    return float((sums * sums / np.maximum(counts, np.float32(1e-3))).sum(dtype=np.float64))


def _unevenness(weight: Floats, squares: Floats, counts: Floats) -> float | None:
    sample = np.s_[:: 1 + weight.size // 100_000]
    usable = weight[sample] > 0
    if not usable.any():
        return None
    squares, counts = squares[sample][usable], counts[sample][usable]
    quietness = weight[sample][usable] / counts
    low, high = np.quantile(quietness, [0.25, 0.75])
    busy, quiet = (float(squares[part].sum() / counts[part].sum()) for part in (quietness <= low, quietness >= high))
    power = ratio(busy, quiet)
    return None if power is None else power**0.5


@kernel
def _block_sums(
    start: int, stop: int, before: Floats, after: Floats, valid: Mask, width: int,
    sums: Floats, squares: Floats, counts: Floats,
) -> None:  # fmt: skip
    for row in range(start, stop):
        for block in range(len(sums)):
            span = slice(block * width, (block + 1) * width)
            old, new, present = before[row, span], after[row, span], valid[row, span]
            total = square = count = np.float32(0)
            for column in range(len(old)):
                weight = np.float32(present[column])
                change = weight * (old[column] - new[column])
                total += change
                square += change * change
                count += weight
            sums[block, row], squares[block, row], counts[block, row] = total, square, count
