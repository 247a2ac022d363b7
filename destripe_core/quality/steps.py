"""The steps from each line to the next, and their means over windows along the lines.

They have no weight but the scene's roughness, so no line can pass for cloud by being large.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Field, Floats, Mask
from destripe_core.faults.steps import usual_step
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.ripple import capped, measure_steps

# A window is twice this long, and the next starts this far on.
HALF_WINDOW = 8
# The scene's slope is the median step of these lines. An edge that falls between two rows is on only one of them.
_EVERY_SECOND_LINE = np.arange(9)[None] % 2 == 0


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

    def in_windows(self) -> tuple[Floats, Floats]:
        """The sharp part of the mean step on [window, line], and the standard deviation of that on the lines around."""
        means = _in_windows(self.weight * self.values) / self.total * self.whole
        sharp = (means - ndimage.median_filter(means, footprint=_EVERY_SECOND_LINE, mode="nearest")) * self.whole
        return sharp, usual_step(np.abs(sharp), self.whole)


def _in_windows(part: Floats | Mask) -> Floats:
    starts = range(0, len(part), HALF_WINDOW)
    halves = np.stack([part[start : start + HALF_WINDOW].sum(axis=0, dtype=np.float32) for start in starts])
    return np.asarray(halves[:-1] + halves[1:] if len(halves) > 1 else halves)
