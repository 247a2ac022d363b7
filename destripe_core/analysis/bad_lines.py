"""Single lines that are far off along their whole length.

They are too few to raise the drift's variance and too large for its prior, so they are found and fitted apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import second_difference
from destripe_core.arrays import Doubles, Floats

# In standard deviations of the lines' mean ripple, and never under this many units of the field.
_THRESHOLD, _LEAST_UNITS = 6.0, 2.0
# A line must be this share of the longest, and this many blocks: a short one, at a pole, could be one cloud.
_LEAST_SHARE, _LEAST_BLOCKS = 0.4, 8
_REFINEMENTS = 3
# One line as it appears on ours, for each place between them that it may have, and the ripple of that.
_REACH = 5
_DISTANCE = np.arange(-_REACH, _REACH + 1) - np.linspace(-1, 1, 33)[:, None]
_SHAPES = (np.sinc(_DISTANCE) * np.sinc(np.clip(_DISTANCE / 4, -1, 1))).astype(np.float32)
_RIPPLES = second_difference(_SHAPES, 1)
_ENERGIES = np.square(_RIPPLES).sum(axis=1)


@dataclass(frozen=True)
class BadLines:
    """`offset` is on [block, row]; `residual` is the ripple's mean without it."""

    count: int
    offset: Floats | float
    residual: Floats
    amplitude: float = 0.0


def fit_bad_lines(mean: Floats, weight: Floats, lines: LineMap) -> BadLines:
    present = weight > 0
    cover = lines.to_lines(present.astype(np.float32)) > 0.9
    length = cover.sum(axis=0)
    long = length >= max(_LEAST_SHARE * length.max(), _LEAST_BLOCKS)
    if long.sum() < 16:
        return BadLines(0, 0.0, mean)
    profile = _medians(lines.to_lines(mean), cover) * long
    limit = max(_THRESHOLD * 1.48 * float(np.median(np.abs(profile[long]))), _LEAST_UNITS)
    tallest = ndimage.maximum_filter1d(np.abs(profile), 5)
    found = [
        line
        for line in np.flatnonzero((tallest > limit) & (tallest == np.abs(profile))).tolist()
        if _is_spike(profile, line)
    ]
    if not found:
        return BadLines(0, 0.0, mean)
    offsets, padded = np.zeros(cover.shape, np.float32), np.pad(profile, _REACH)
    for _ in range(_REFINEMENTS):
        for line in found:
            span = np.arange(line - _REACH, line + _REACH + 1)
            overlaps = (_RIPPLES * padded[span + _REACH]).sum(axis=1)
            best = int(np.argmax(overlaps**2 / _ENERGIES))
            inside = (span >= 0) & (span < lines.lines)
            offsets[:, span[inside]] += overlaps[best] / _ENERGIES[best] * _SHAPES[best, inside]
        offset = lines.to_rows(offsets)
        residual = (mean - second_difference(offset, 1)) * present
        padded = np.pad(_medians(lines.to_lines(residual), cover) * long, _REACH)
    return BadLines(len(found), offset, residual, float(np.sqrt(np.square(offset[present]).mean(dtype=np.float64))))


def _medians(values: Floats, cover: NDArray[np.bool_]) -> Doubles:
    """Each line's median over its blocks, which a feature moves only if it runs along most of the line."""
    ordered, count = np.sort(np.ascontiguousarray(np.where(cover, values, np.float32(np.inf)).T)), cover.sum(axis=0)
    return np.where(count > 0, ordered[np.arange(len(ordered)), np.maximum(count - 1, 0) // 2], 0).astype(np.float64)


def _is_spike(profile: Doubles, line: int) -> bool:
    """A bad line has a trough on both sides in the ripple. A front has one only."""
    sides = profile[max(line - 2, 0) : line], profile[line + 1 : line + 3]
    return all((side / profile[line]).min(initial=0) < -0.25 for side in sides)
