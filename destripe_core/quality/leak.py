"""How much of a correction cannot be stripes.

Detection has measured the stripes. The pattern and the faults are known at each pixel, with their dependence on the
scene's level. Of the drift it knows the power, and its nature says where that lies: it changes little along a line,
and averages out over a few sweeps. Whatever a correction holds beyond all that was taken from the scene.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, kernel
from destripe_core.quality.error import Expectation
from destripe_core.quality.windows import ratio
from destripe_core.stripes.ripple import block_width

# The share of the stripes' power that may vary within one block unforeseen: fast drift, curvature, errors of the fit.
_WITHIN_BLOCK = 0.2
_SMOOTHED_ROWS = 12


@dataclass(frozen=True)
class Sums:
    """A correction beside the stripes that were expected. Each is summed over the valid pixels of a [row, block].

    Attributes:
        known: The pattern and the faults.
        missed: The square of the correction less all the expected stripes.
        expected: The square of those.
    """

    pixels: Floats
    correction: Floats
    correction_squared: Floats
    known: Floats
    known_squared: Floats
    missed: Floats
    expected: Floats

    @classmethod
    def of(cls, before: Field, after: Field, expectation: Expectation) -> Sums:
        rows, columns = before.shape
        width = block_width(columns)
        sums, estimate = np.zeros((6, rows, -(-columns // width)), np.float32), expectation.estimate
        images = before.values, after.values, estimate.stripes, before.valid
        in_parallel(_sum, rows, *images, width, sums)
        pixels, correction, correction_squared, known, missed, expected = sums
        known_squared = expected
        if estimate.drift is not None:  # It hardly changes within a block.
            drift = np.ascontiguousarray(estimate.drift.T)
            known, known_squared = known - pixels * drift, (expected - drift * (2 * known - pixels * drift)).clip(0)
        return cls(pixels, correction, correction_squared, known, known_squared, missed, expected)

    def mean(self, sums: Floats) -> float:
        """Over all the pixels."""
        return _total(sums) / max(self._all_pixels, 1)

    @cached_property
    def _all_pixels(self) -> float:
        return _total(self.pixels)


def _total(values: Floats) -> float:
    return float(np.einsum("rb->r", values).sum(dtype=np.float64))


def scene_leak(analysis: Analysis, sums: Sums, rounding: float) -> float | None:
    """The rms of the leak over that of the stripes. `rounding` is the variance that whole counts add."""
    rows = analysis.geometry.detectors * -(-_SMOOTHED_ROWS // analysis.geometry.detectors)
    pixels = np.maximum(sums.pixels, np.float32(1e-3))
    smoothed_pixels = np.maximum(_mean_down(sums.pixels, rows), np.float32(1e-3))

    def powers(plain: Floats, squared: Floats) -> tuple[float, float, float]:
        """In all, within the blocks, and in means over some sweeps."""
        smooth = np.square(_mean_down(plain, rows)) / smoothed_pixels
        return sums.mean(squared), sums.mean(squared - plain * plain / pixels), sums.mean(np.asarray(smooth))

    in_all, within, smooth = powers(sums.correction, sums.correction_squared)
    _, known_within, known_smooth = powers(sums.known, sums.known_squared)
    drift, stripes = analysis.drift.power, (analysis.detection.amplitude / analysis.field.unit) ** 2
    misplaced = max(within - known_within - rounding - _WITHIN_BLOCK * stripes, 0)
    misplaced += max(smooth - known_smooth - (drift + rounding) / rows, 0)
    leak = ratio(max(misplaced, in_all - rounding - stripes), stripes)
    return None if leak is None else leak**0.5


def _mean_down(values: Floats, rows: int) -> Floats:
    """Over so many rows around each, with zeros beyond the ends."""
    return np.asarray(ndimage.uniform_filter1d(values, rows, axis=0, mode="constant"))


@kernel
def _sum(
    start: int, stop: int, before: Floats, after: Floats, expected: Floats, valid: Mask, width: int, sums: Floats
) -> None:
    for row in range(start, stop):
        for block in range(sums.shape[2]):
            pixels = correction = correction_squared = known = missed = known_squared = np.float32(0)
            for column in range(np.uint64(block * width), np.uint64(min((block + 1) * width, before.shape[1]))):
                has = np.float32(valid[row, column])
                removed, stripe = has * (before[row, column] - after[row, column]), has * expected[row, column]
                pixels += has
                correction += removed
                correction_squared += removed * removed
                known += stripe
                missed += (removed - stripe) * (removed - stripe)
                known_squared += stripe * stripe
            sums[0, row, block], sums[1, row, block], sums[2, row, block] = pixels, correction, correction_squared
            sums[3, row, block], sums[4, row, block], sums[5, row, block] = known, missed, known_squared
