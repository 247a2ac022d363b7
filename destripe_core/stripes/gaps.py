"""Missing lines, such as those of dead detectors, bridged so that the lines on their two sides can be compared.

Stripes are measured by differences between adjacent rows. Where many lines are missing, those leave each run of live
lines free to move against the next, and a fit can then do great harm. So the gaps are filled, for the estimate alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.holes import fill_across, spline_across
from destripe_core.stripes.ripple import WHITE_GAIN, Ripple, block_centres, block_width

# In rows. The scene on one side of a taller gap says little about that on the other.
_TALLEST_GAP = 24
# Gaps are counted where they go on for so many columns, and are bridged if there is one to every so many live rows.
_LINE_COLUMNS, _ROWS_A_GAP = 32, 64
# Those columns are tried at so many places.
_LINE_SAMPLES = 5
# Gaps are regular if this share of them come again at one distance, of up to so many rows.
_RECURRING, _LONGEST_PERIOD = 0.5, 48


@dataclass(frozen=True)
class Bridged(Field):
    """A field whose `gaps` count as valid, and hold what the rows above and below them suggest.

    Straight lines across the gaps leave all of the scene's curvature on the live rows. If the gaps are `regular`, that
    passes for a pattern, so they get splines. Others get straight lines, which do not overshoot.
    """

    gaps: Mask
    regular: bool

    def holding(self, image: NDArray[Any]) -> Bridged:
        return replace(self, values=self._filled(super().holding(image).values))

    def with_stripes(self, stripes: Floats) -> Bridged:
        """Only the scene is interpolated, and the gaps get these stripes as the live rows have them."""
        # Nothing measures the stripes in a gap, so a fit that is fed its own guesses must be kept from running away.
        live = self.valid & ~self.gaps
        lowest, highest = self.values.min(where=live, initial=np.inf), self.values.max(where=live, initial=-np.inf)
        margin = highest - lowest
        guessed = np.clip(self._filled(self.values - stripes) + stripes, lowest - margin, highest + margin)
        return replace(self, values=np.where(self.gaps, guessed, self.values))

    @cached_property
    def live(self) -> Mask:
        """On [block, row]: whether the block's middle pixel was measured."""
        middle = block_centres(self.shape[1]).astype(int).clip(max=self.shape[1] - 1)
        return np.ascontiguousarray((self.valid[:, middle] & ~self.gaps[:, middle]).T)

    def on_live_rows(self, ripple: Ripple) -> Ripple:
        """Without the gaps, and as strong as it would be if the rows beside each live row were not interpolated.

        With live rows a above and b below, the ripple is (row - above) / 2a + (row - below) / 2b.
        """
        above, below = 0.5 / _rows_to_previous(self.live), 0.5 / _rows_to_previous(self.live[:, ::-1])[:, ::-1]
        kept = (((above + below) ** 2 + above**2 + below**2) / WHITE_GAIN).astype(np.float32)
        mean = np.asarray(ripple.mean / np.sqrt(kept), np.float32)
        return replace(ripple, mean=mean, weight=ripple.weight * kept * self.live)

    def unknown_mean(self, scan_rows: Doubles, period: float) -> float:
        """The variance of the live rows' mean stripe, for a pattern of variance 1.

        The stripes of all the detectors average to nothing. Those of the live ones need not, and no fit can see that.
        """
        present, detectors = self.valid[:, :: block_width(self.shape[1])].T, round(period)
        phase = (scan_rows / period % 1 * 4 * detectors).astype(int)[present]
        share = (np.bincount(phase, self.live[present]) / np.maximum(np.bincount(phase), 1))[phase]
        return float(share.var() / share.mean() ** 2 / (detectors - 1))

    def _filled(self, values: Floats) -> Floats:
        fill = spline_across if self.regular else fill_across
        return np.where(self.gaps, fill(values, self.valid & ~self.gaps), values)


def bridged(field: Field) -> Field:
    """The field itself, unless many of its lines are missing."""
    some = field.valid[:, :: _LINE_COLUMNS // (_LINE_SAMPLES - 1)]
    # Each gap begins where data end, so most images can be passed before their gaps are looked for.
    if _ROWS_A_GAP * _LINE_SAMPLES * np.count_nonzero(some[:-1] & ~some[1:]) <= np.count_nonzero(some):
        return field
    lines = ndimage.minimum_filter1d(_gaps(some), _LINE_SAMPLES, axis=1)
    tops = lines[1:] & ~lines[:-1]
    if _ROWS_A_GAP * (count := np.count_nonzero(tops)) <= np.count_nonzero(some):
        return field
    recurring = max(np.count_nonzero(tops[lag:] & tops[:-lag]) for lag in range(2, _LONGEST_PERIOD + 1))
    gaps, regular = _gaps(field.valid), bool(recurring > _RECURRING * count)
    unfilled = Bridged(field.values, field.valid | gaps, field.offset, field.unit, gaps, regular)
    return unfilled.with_stripes(np.zeros(field.shape, np.float32))


def _rows_to_previous(live: Mask) -> NDArray[np.intp]:
    """On [block, row]: the distance to the last live row before each, or to the row before the first."""
    rows = np.arange(live.shape[1])
    last = np.maximum.accumulate(np.where(live, rows, -1), axis=1)
    return np.asarray(rows - np.pad(last[:, :-1], [(0, 0), (1, 0)], constant_values=-1))


def _gaps(valid: Mask) -> Mask:
    """The missing pixels with data not far above and below them."""
    padded = np.pad(valid, [(_TALLEST_GAP, _TALLEST_GAP), (0, 0)])
    closed = ndimage.grey_closing(padded, size=(_TALLEST_GAP + 1, 1))
    return np.asarray(closed[_TALLEST_GAP:-_TALLEST_GAP] & ~valid)
