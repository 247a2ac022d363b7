"""The worst stripe that an image still has, found without the model that corrected it.

A gross stripe is a pair of sharp steps, one up and one down, that both follow a scan line for hundreds of columns.
Steps are averaged along the lines in windows, with no weight but the scene's roughness, so no line can pass for cloud
by being large.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import capped, measure_steps
from destripe_core.arrays import Field, Floats, Mask

_WINDOW_BLOCKS = 16
# The two steps may be this many lines apart. A single step cannot be told from a front.
_THICKEST = 64
# The usual step is the mean size over this many lines around, less the largest.
_AROUND_LINES = 49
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


def worst_stripe(field: Field, lines: LineMap, variance: float) -> WorstStripe:
    """`variance` is the error's everywhere. It adds to the usual step's, or a smooth scene's trifle would be worst."""
    steps, weight = measure_steps(field)
    values, weight = lines.sampled(steps, capped(weight, 10))
    starts = np.arange(0, len(values), _WINDOW_BLOCKS // 2)

    def in_windows(part: Floats | Mask) -> Floats:
        halves = np.stack([part[start : start + _WINDOW_BLOCKS // 2].sum(axis=0, dtype=np.float32) for start in starts])
        return np.asarray(halves[:-1] + halves[1:] if len(halves) > 1 else halves)

    whole = in_windows(weight > 0) >= 0.75 * min(_WINDOW_BLOCKS, len(values))
    if not whole.any():
        return WorstStripe()
    total = np.maximum(in_windows(weight), 1e-20)
    means: Floats = np.asarray(in_windows(weight * values) / total * whole)
    # What a step shares with those around it is a slope of the scene.
    sharp = (means - _median_of_five(means)) * whole
    noise = np.sqrt(_usual(np.abs(sharp), whole) ** 2 + max(variance, 1) + 4 / total)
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
    row = lines.row_of(min(starts[window] + _WINDOW_BLOCKS // 2, len(values) - 1), int(line))
    return WorstStripe(float(prominence[window, line]), float(size[window, line]), row, area / np.count_nonzero(whole))


def _median_of_five(values: Floats) -> Floats:
    """Of every second line, so that an edge which falls between two rows is not in its own median."""
    padded = np.pad(values, [(0, 0), (4, 4)], "edge")
    a, b, c, d, e = (padded[:, shift : shift + values.shape[1]] for shift in range(0, 9, 2))
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))


def _usual(sizes: Floats, known: Mask) -> Floats:
    """The standard deviation that the sizes around each line suggest, with outliers cut down."""
    count = np.maximum(ndimage.uniform_filter1d(known.astype(np.float32), _AROUND_LINES, axis=1), 1e-3)
    usual = ndimage.uniform_filter1d(sizes, _AROUND_LINES, axis=1) / count
    for _ in range(2):
        usual = ndimage.uniform_filter1d(np.minimum(sizes, 3 * usual), _AROUND_LINES, axis=1) / count
    return np.asarray(1.3 * usual)
