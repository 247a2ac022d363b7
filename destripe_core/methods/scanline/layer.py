"""From values on [block, row] to a stripe layer of the image's full width."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.analysis.pattern import LEVEL_LIMIT
from destripe_core.analysis.ripple import BLOCK, block_width
from destripe_core.arrays import Field, Floats
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, inline, kernel


@dataclass(frozen=True)
class Levels:
    """How a field's values become standard levels, and the range of those over which a gain is applied."""

    centre: float
    spread: float
    lowest: float
    highest: float

    @classmethod
    def measured(cls, analysis: Analysis, reach: float) -> Levels:
        """The range is `reach` standard deviations of the pixels that the gain was fitted on, by their weight."""
        centre, spread = analysis.field.level()
        level, weight = analysis.level, analysis.ripple.weight
        total = max(float(weight.sum()), 1e-30)
        mean = float((weight * level).sum()) / total
        extent = reach * float(np.sqrt((weight * (level - mean) ** 2).sum() / total))
        return cls(centre, spread, max(mean - extent, -LEVEL_LIMIT), min(mean + extent, LEVEL_LIMIT))


def full_width(field: Field, offset: Floats, gain: Floats, levels: Levels, out: Floats | None = None) -> Floats:
    """`offset + gain * level` at each pixel, with both interpolated along the row by Catmull-Rom cubics."""
    width = block_width(field.values.shape[1])
    t = (np.arange(width) + (0.5 if width % 2 == 0 else 0)) / width
    taps = np.array([-t * (1 - t) ** 2, 2 - t * t * (5 - 3 * t), t * (1 + t * (4 - 3 * t)), -t * t * (1 - t)]) / 2
    out = np.empty_like(field.values) if out is None else out
    scaling = np.array([levels.centre, 1 / levels.spread, levels.lowest, levels.highest], np.float32)
    in_parallel(_expand, len(out), field.values, offset, gain, taps.astype(np.float32), scaling, out)
    return out


@kernel
def _expand(
    start: int, stop: int, values: Floats, offset: Floats, gain: Floats, taps: Floats, scaling: Floats, out: Floats
) -> None:
    blocks, width = len(offset), taps.shape[1]
    centre, scale, lowest, highest = scaling[0], scaling[1], scaling[2], scaling[3]
    knots = np.empty(blocks + 4, np.float32)
    offsets, gains = np.empty((blocks + 1) * width, np.float32), np.empty((blocks + 1) * width, np.float32)
    # The first span starts at the centre of a block that would lie left of the image.
    first = width - width // 2
    for row in range(start, stop):
        for source, line in ((offset, offsets), (gain, gains)):
            for knot in range(blocks + 4):
                knots[knot] = source[min(max(knot - 2, 0), blocks - 1), row]
            if width == BLOCK:
                _interpolate(knots, taps, BLOCK, line)
            else:
                _interpolate(knots, taps, width, line)
        constant, slope = offsets[first:], gains[first:]
        for column in range(values.shape[1]):
            level = min(max((values[row, column] - constant[column] - centre) * scale, lowest), highest)
            out[row, column] = constant[column] + slope[column] * level


@inline
def _interpolate(knots: Floats, taps: Floats, width: int, line: Floats) -> None:
    for span in range(len(knots) - 3):
        a, b, c, d = knots[span], knots[span + 1], knots[span + 2], knots[span + 3]
        for at in range(width):
            line[np.uint64(span * width + at)] = a * taps[0, at] + b * taps[1, at] + c * taps[2, at] + d * taps[3, at]
