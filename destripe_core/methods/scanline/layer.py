"""From values on [block, row] to a stripe layer of the image's full width."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from destripe_core.arrays import Doubles, Field, Floats, Mask, Pixels
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.stripes.pattern import LEVEL_LIMIT
from destripe_core.stripes.response import LAST_LEVEL, TABLE_LEVELS
from destripe_core.stripes.ripple import block_width
from destripe_core.vectors import LANES, clip, floor, is_zero, load, look_up, spread, store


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
            flat, first = np.zeros((1, TABLE_LEVELS), np.float32), np.zeros(len(field.valid))
            return cls(field, pattern.gain, flat, pattern.gain, first, np.zeros((2, 4), np.float32))
        level, weight = analysis.remainder.level[::2, ::5], analysis.remainder.weight[::2, ::5] + np.float32(1e-30)
        mean = float(np.average(level, weights=weight))
        ends = mean + reach * np.sqrt(np.average((level - mean) ** 2, weights=weight)) * np.array([-1, 1])
        (centre, spread), scale = field.level, response.levels_per_unit
        axes = [
            [response.lowest, scale, *np.clip((ends - response.lowest) * scale, 0, LAST_LEVEL)],
            [centre, 1 / spread, *np.clip((ends - centre) / spread, -LEVEL_LIMIT, LEVEL_LIMIT)],
        ]
        table = response.table_by_reading
        steps_a_row = len(table) / response.period
        phase = np.subtract(pattern.scan_rows, pattern.scan_rows[0], out=np.empty_like(pattern.gain), casting="unsafe")
        phase *= np.float32(steps_a_row)
        first = pattern.scan_rows[0] * steps_a_row % len(table)
        return cls(field, pattern.gain, table, phase, first, np.array(axes, np.float32))

    def stripes(self, offset: Floats, out: Floats | None = None) -> Floats:
        """The whole stripe at each pixel. All that is on blocks is interpolated along the row by Catmull-Rom cubics.

        It is 0 where a pixel is not valid.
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
        width = stride * block_width(self.field.shape[1])
        t = (np.arange(width) + (0.5 if width % 2 == 0 else 0)) / width
        taps = np.array([-t * (1 - t) ** 2, 2 - t * t * (5 - 3 * t), t * (1 + t * (4 - 3 * t)), -t * t * (1 - t)]) / 2
        out = np.empty(part.shape, np.float32) if out is None else out
        blocks = (np.ascontiguousarray(each[..., rows]) for each in (offset, self.gain, self.phase, self.first_phase))
        tables = self.table, taps.astype(np.float32), self.axes
        in_parallel(_expand, len(out), part.pixels, part.valid, part.scaling, *blocks, *tables, subtracted, out)
        return out


@kernel
def _expand(
    start: int, stop: int, values: Pixels, valid: Mask, scaling: tuple[np.float32, np.float32], offset: Floats,
    gain: Floats, phase: Floats, first_phase: Doubles, table: Floats, taps: Floats, axes: Floats, subtracted: bool,
    out: Floats,
) -> None:  # fmt: skip
    width, phases, entries = taps.shape[1], len(table), table.ravel()
    origin, scale, lowest, highest = axes[0, 0], axes[0, 1], axes[0, 2], axes[0, 3]
    centre, per_spread, least, most = axes[1, 0], axes[1, 1], axes[1, 2], axes[1, 3]
    knots = np.empty((3, len(offset) + 4), np.float32)
    first_tap, second_tap, third_tap, fourth_tap = taps[0], taps[1], taps[2], taps[3]
    offsets, gains, angles = knots[0], knots[1], knots[2]
    for row in range(start, stop):
        for knot in range(len(offsets)):
            block = min(max(knot - 2, 0), len(offset) - 1)
            offsets[knot], gains[knot], angles[knot] = offset[block, row], gain[block, row], phase[block, row]
        pixels, present, line, first = values[row], valid[row], out[row], np.float32(first_phase[row] + 0.5)
        for span in range(len(offsets) - 3):
            # Lanes beyond the end of a span are written again by the next.
            for within in range(0, width, LANES):
                # The first span starts at the centre of a block that would lie left of the image.
                at = span * width - (width - width // 2) + within
                has = load(present, at)
                if is_zero(has):
                    store(line, at, spread(0))
                    continue
                mix = (
                    load(first_tap, within),
                    load(second_tap, within),
                    load(third_tap, within),
                    load(fourth_tap, within),
                )
                pixel, constant = (load(pixels, at) - scaling[0]) * scaling[1], _mixed(offsets, span, mix)
                level, turns = pixel - constant, (_mixed(angles, span, mix) + first) * (1 / phases)
                step = floor(clip((turns - floor(turns)) * phases, 0, phases - 0.5))
                reading = clip((level - origin) * scale, lowest, highest)
                below, above = look_up(entries, step * table.shape[1] + floor(reading))
                stripe = constant + _mixed(gains, span, mix) * clip((level - centre) * per_spread, least, most)
                stripe = stripe + (below + (reading - floor(reading)) * (above - below))
                store(line, at, has * (pixel - stripe if subtracted else stripe))


@inline
def _mixed(knots: Floats, first: int, mix: tuple[Any, ...]) -> Any:
    return knots[first] * mix[0] + knots[first + 1] * mix[1] + knots[first + 2] * mix[2] + knots[first + 3] * mix[3]
