"""From values on [block, row] to a stripe layer of the image's full width."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.analysis.pattern import LEVEL_LIMIT
from destripe_core.analysis.ripple import block_width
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


def full_width(
    field: Field, offset: Floats, gain: Floats, levels: Levels, out: Floats | None = None, *, subtracted: bool = False
) -> Floats:
    """`offset + gain * level` at each pixel, with both interpolated along the row by Catmull-Rom cubics.

    With `subtracted`, the field less that.
    """
    width = block_width(field.values.shape[1])
    t = (np.arange(width) + (0.5 if width % 2 == 0 else 0)) / width
    taps = np.array([-t * (1 - t) ** 2, 2 - t * t * (5 - 3 * t), t * (1 + t * (4 - 3 * t)), -t * t * (1 - t)]) / 2
    out = np.empty_like(field.values) if out is None else out
    scaling = np.array([levels.centre, 1 / levels.spread, levels.lowest, levels.highest], np.float32)
    in_parallel(_expand, len(out), field.values, offset, gain, taps.astype(np.float32), scaling, subtracted, out)
    return out


@kernel
def _expand(
    start: int, stop: int, values: Floats, offset: Floats, gain: Floats, taps: Floats, scaling: Floats,
    subtracted: bool, out: Floats,
) -> None:  # fmt: skip
    width = taps.shape[1]
    centre, scale, lowest, highest = scaling[0], scaling[1], scaling[2], scaling[3]
    offsets, gains = np.empty((len(offset) + 4) * width, np.float32), np.empty((len(offset) + 4) * width, np.float32)
    knots = np.empty(len(offset) + 4, np.float32)
    # The first span starts at the centre of a block that would lie left of the image.
    constant, slope = offsets[width - width // 2 :], gains[width - width // 2 :]
    for row in range(start, stop):
        _interpolate(offset[:, row], knots, taps, offsets)
        _interpolate(gain[:, row], knots, taps, gains)
        pixels, line = values[row], out[row]
        for column in range(len(line)):
            level = min(max((pixels[column] - constant[column] - centre) * scale, lowest), highest)
            stripe = constant[column] + slope[column] * level
            line[column] = pixels[column] - stripe if subtracted else stripe


@inline
def _interpolate(blocks: Floats, knots: Floats, taps: Floats, line: Floats) -> None:
    for at in range(len(knots)):
        knots[at] = blocks[min(max(at - 2, 0), len(blocks) - 1)]
    width, first, second, third, fourth = np.uint64(taps.shape[1]), taps[0], taps[1], taps[2], taps[3]
    for span in range(len(knots) - 3):
        a, b, c, d, start = knots[span], knots[span + 1], knots[span + 2], knots[span + 3], np.uint64(span) * width
        for at in range(width):
            line[start + at] = a * first[at] + b * second[at] + c * third[at] + d * fourth[at]
