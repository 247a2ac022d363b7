"""The steps from each line to the next, and their means over windows along the lines.

They have no weight but the scene's roughness, so no line can pass for cloud by being large.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import capped, measure_steps
from destripe_core.arrays import Field, Floats, Mask

# A window is twice this long, and the next starts this far on.
HALF_WINDOW = 8
# The usual step is the mean size over this many lines around, less the largest.
_AROUND_LINES = 49


@dataclass(frozen=True)
class Steps:
    """In the field's units.

    Attributes:
        values: On [block, line], as is `weight`.
        total: On [window, line]: the sum of the weights.
        whole: Where a window has data in most of its blocks.
    """

    lines: LineMap
    values: Floats
    weight: Floats
    total: Floats
    whole: Mask

    @classmethod
    def of(cls, field: Field, lines: LineMap) -> Steps:
        steps, weight = measure_steps(field)
        values, weight = lines.sampled(steps, capped(weight, 10))
        whole = _in_windows(weight > 0) >= 0.75 * min(2 * HALF_WINDOW, len(values))
        return cls(lines, values, weight, np.maximum(_in_windows(weight), 1e-20), whole)

    def plus(self, layer: Floats) -> Steps:
        """Those of the field with a layer on [block, row] added."""
        steps = np.zeros(layer.shape, np.float32)
        np.subtract(layer[:, 1:], layer[:, :-1], out=steps[:, 1:])
        return replace(self, values=self.lines.to_lines(steps, add_to=self.values.copy()))

    def in_windows(self) -> tuple[Floats, Floats]:
        """The sharp part of the mean step on [window, line], and the standard deviation of that on the lines around."""
        sharp = sharp_part(_in_windows(self.weight * self.values) / self.total * self.whole) * self.whole
        return sharp, _usual(np.abs(sharp), self.whole)


def sharp_part(steps: Floats) -> Floats:
    """Less what each shares with those around it, which is a slope of the scene.

    That is the median of every second line, so that an edge which falls between two rows is not in its own median.
    """
    padded = steps.take(np.arange(-4, steps.shape[1] + 4), axis=1, mode="clip")
    a, b, c, d, e = (padded[:, shift : shift + steps.shape[1]] for shift in range(0, 9, 2))
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(steps - np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))


def _in_windows(part: Floats | Mask) -> Floats:
    starts = range(0, len(part), HALF_WINDOW)
    halves = np.stack([part[start : start + HALF_WINDOW].sum(axis=0, dtype=np.float32) for start in starts])
    return np.asarray(halves[:-1] + halves[1:] if len(halves) > 1 else halves)


def _usual(sizes: Floats, known: Mask) -> Floats:
    """The standard deviation that the sizes around each line suggest, with outliers cut down."""
    count = np.maximum(ndimage.uniform_filter1d(known.astype(np.float32), _AROUND_LINES, axis=1), 1e-3)
    usual = ndimage.uniform_filter1d(sizes, _AROUND_LINES, axis=1) / count
    for _ in range(2):
        usual = ndimage.uniform_filter1d(np.minimum(sizes, 3 * usual), _AROUND_LINES, axis=1) / count
    return np.asarray(1.3 * usual)
