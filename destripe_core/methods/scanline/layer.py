"""From values on [block, row] to a stripe layer of the image's full width."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.analysis.pattern import LEVEL_LIMIT
from destripe_core.analysis.response import LAST_LEVEL, TABLE_LEVELS, between
from destripe_core.analysis.ripple import BLOCK, block_width
from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.vectors import WIDTH, mix_four


@dataclass(frozen=True)
class Layer:
    """The part of the stripes that follows each pixel's own level, ready to be added to offsets.

    Attributes:
        gain: The tiles' own, on [block, row].
        table: The response on [phase, reading].
        phase: In steps of the table, on [block, row], less that of the row's first block.
        first_phase: That of each row's first block.
        axes: For the table and then for the gain: the origin, scale, lowest and highest of the level.
    """

    field: Field
    gain: Floats
    table: Floats
    phase: Floats
    first_phase: Doubles
    axes: Floats

    @classmethod
    def of(cls, analysis: Analysis, reach: float) -> Layer:
        """The level is held beyond `reach` standard deviations of the pixels that were fitted, by their weight."""
        field, pattern, response = analysis.field, analysis.pattern, analysis.pattern.response
        if response is None:
            flat, first = np.zeros((1, TABLE_LEVELS), np.float32), np.zeros(len(field.values))
            return cls(field, pattern.gain, flat, pattern.gain, first, np.zeros((2, 4), np.float32))
        level, weight = analysis.remainder.level[::2, ::5], analysis.remainder.weight[::2, ::5] + np.float32(1e-30)
        mean = float(np.average(level, weights=weight))
        ends = mean + reach * np.sqrt(np.average((level - mean) ** 2, weights=weight)) * np.array([-1, 1])
        (centre, spread), scale = field.level, response.levels_per_unit
        axes = [
            [response.lowest, scale, *np.clip((ends - response.lowest) * scale, 0, LAST_LEVEL)],
            [centre, 1 / spread, *np.clip((ends - centre) / spread, -LEVEL_LIMIT, LEVEL_LIMIT)],
        ]
        steps_a_row = len(response.table) / response.period
        phase = np.subtract(pattern.scan_rows, pattern.scan_rows[0], out=np.empty_like(pattern.gain), casting="unsafe")
        phase *= np.float32(steps_a_row)
        first = pattern.scan_rows[0] * steps_a_row % len(response.table)
        return cls(field, pattern.gain, response.table_by_reading, phase, first, np.array(axes, np.float32))

    def stripes(self, offset: Floats, out: Floats | None = None) -> Floats:
        """The whole stripe at each pixel. All that is on blocks is interpolated along the row by Catmull-Rom cubics.

        It is 0 before each row's first valid pixel and after its last.
        """
        return self._expanded(offset, self.field, out=out)

    def remainder(self, offset: Floats) -> Floats:
        """The field less its stripes."""
        return self._expanded(offset, self.field, subtracted=True)

    def on_whole_rows(self, offset: Floats, part: Field, rows: slice, stride: int) -> Floats:
        """The stripes in some rows of the image that the field is a sample of, in blocks `stride` times as wide."""
        return self._expanded(offset, part, rows, stride)

    def _expanded(
        self, offset: Floats, part: Field, rows: slice = slice(None), stride: int = 1, *, out: Floats | None = None,
        subtracted: bool = False,
    ) -> Floats:  # fmt: skip
        width = stride * block_width(self.field.values.shape[1])
        t = (np.arange(width) + (0.5 if width % 2 == 0 else 0)) / width
        taps = np.array([-t * (1 - t) ** 2, 2 - t * t * (5 - 3 * t), t * (1 + t * (4 - 3 * t)), -t * t * (1 - t)]) / 2
        out = np.empty_like(part.values) if out is None else out
        blocks = (np.ascontiguousarray(each[..., rows]) for each in (offset, self.gain, self.phase, self.first_phase))
        tables = self.table, taps.astype(np.float32), self.axes
        in_parallel(_expand, len(out), part.values, part.valid, *blocks, *tables, subtracted, out)
        return out


@kernel
def _expand(
    start: int, stop: int, values: Floats, valid: Mask, offset: Floats, gain: Floats, phase: Floats,
    first_phase: Doubles, table: Floats, taps: Floats, axes: Floats, subtracted: bool, out: Floats,
) -> None:  # fmt: skip
    width, phases, entries = taps.shape[1], np.float32(len(table)), table.ravel()
    origin, scale, lowest, highest = axes[0, 0], axes[0, 1], axes[0, 2], axes[0, 3]
    centre, per_spread, least, most = axes[1, 0], axes[1, 1], axes[1, 2], axes[1, 3]
    wide, knots = np.empty((3, (len(offset) + 4) * width), np.float32), np.empty(len(offset) + 4, np.float32)
    places, shares, half = np.empty(values.shape[1], np.uint32), np.empty(values.shape[1], np.float32), np.float32(0.5)
    # The first span starts at the centre of a block that would lie left of the image.
    skipped = width - width // 2
    for row in range(start, stop):
        has, left, right = valid[row], 0, values.shape[1]
        while left < right and not has[left]:
            left += 1
        while left < right and not has[right - 1]:
            right -= 1
        out[row, :left], out[row, right:] = 0, 0
        constant, slope, angle = wide[0, skipped + left :], wide[1, skipped + left :], wide[2, skipped + left :]
        _interpolate(offset[:, row], knots, taps, wide[0])
        _interpolate(gain[:, row], knots, taps, wide[1])
        _interpolate(phase[:, row], knots, taps, wide[2])
        pixels, line, first = values[row, left:], out[row, left:right], np.float32(first_phase[row] + 0.5)
        for column in range(len(line)):
            level, turns = pixels[column] - constant[column], (angle[column] + first) / phases
            step = np.int32(min((turns - np.floor(turns)) * phases, phases - half))
            at = min(max((level - origin) * scale, lowest), highest)
            places[column] = np.int32(step * np.int32(table.shape[1])) + np.int32(at)
            shares[column] = at - np.floor(at)
            line[column] = constant[column] + slope[column] * min(max((level - centre) * per_spread, least), most)
        for column in range(len(line)):
            line[column] += between(entries, places[column], shares[column])
        if subtracted:
            for column in range(len(line)):
                line[column] = pixels[column] - line[column]


@inline
def _interpolate(blocks: Floats, knots: Floats, taps: Floats, line: Floats) -> None:
    for at in range(len(knots)):
        knots[at] = blocks[min(max(at - 2, 0), len(blocks) - 1)]
    if taps.shape[1] == BLOCK:
        rows = taps.ravel()
        for span in range(len(knots) - 3):
            mix_four(line, span * BLOCK, knots, span, rows, 0)
            mix_four(line, span * BLOCK + WIDTH, knots, span, rows, WIDTH)
        return
    width, first, second, third, fourth = np.uint64(taps.shape[1]), taps[0], taps[1], taps[2], taps[3]
    for span in range(len(knots) - 3):
        a, b, c, d, start = knots[span], knots[span + 1], knots[span + 2], knots[span + 3], np.uint64(span) * width
        for at in range(width):
            line[start + at] = a * first[at] + b * second[at] + c * third[at] + d * fourth[at]
