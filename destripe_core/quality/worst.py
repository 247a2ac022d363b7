"""The worst stripe that an image still has, found without the model that corrected it.

A gross stripe is a pair of sharp steps, one up and one down, that both follow a scan line for hundreds of columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from destripe_core.quality.steps import HALF_WINDOW, Steps

# The two steps may be this many lines apart. A single step cannot be told from a front.
_THICKEST = 64
# A stripe of this many times the usual step counts towards the error that is left. Cloud seldom reaches it.
_CERTAIN = 5.0


@dataclass(frozen=True)
class WorstStripe:
    """In the field's units.

    Attributes:
        prominence: Its size over the usual step between the lines around it.
        power: The mean square, over the image, of all the stripes that are certain.
    """

    prominence: float = 0.0
    size: float = 0.0
    row: int | None = None
    power: float = 0.0

    def as_metrics(self, unit: float) -> dict[str, Any]:
        return {"worst_stripe": self.prominence, "worst_stripe_size": unit * self.size, "worst_stripe_row": self.row}


def worst_stripe(steps: Steps, variance: float) -> WorstStripe:
    """`variance` is the error's everywhere. It adds to the usual step's, or a smooth scene's trifle would be worst."""
    if not steps.whole.any():
        return WorstStripe()
    sharp, usual = steps.in_windows()
    noise = np.sqrt(usual**2 + max(variance, 1) + 4 / steps.total)
    up, down = (np.maximum(sign * sharp, 0) for sign in (1, -1))
    size, prominence = np.zeros_like(sharp), np.zeros_like(sharp)
    for own, other in ((up, down), (down, up)):
        for scaled, out in ((1, size), (1 / noise, prominence)):
            partner = ndimage.maximum_filter1d(
                other * scaled, _THICKEST, axis=1, origin=-_THICKEST // 2, mode="constant"
            )
            np.maximum(out, np.minimum(own * scaled, partner), out=out)
    window, line = np.unravel_index(prominence.argmax(), prominence.shape)
    area = 0.0
    for at, first in np.argwhere(prominence > _CERTAIN).tolist():
        ahead = -np.sign(sharp[at, first]) * sharp[at, first : first + _THICKEST]
        area += float(size[at, first]) ** 2 * int(np.argmax(ahead >= 0.5 * size[at, first]))
    row = steps.lines.row_of(min(int(window + 1) * HALF_WINDOW, len(steps.values) - 1), int(line))
    power = area / np.count_nonzero(steps.whole)
    return WorstStripe(float(prominence[window, line]), float(size[window, line]), row, power)
