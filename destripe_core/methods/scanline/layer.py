"""From values on [block, row] to a stripe layer of the image's full width."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.stripes.pattern import LEVEL_LIMIT
from destripe_core.stripes.response import LAST_LEVEL, TABLE_LEVELS
from destripe_core.stripes.ripple import block_width

_Four = tuple[np.float32, np.float32, np.float32, np.float32]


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
        in_parallel(_expand, len(out), part.values, part.valid, *blocks, *tables, subtracted, out)
        return out


@kernel
def _expand(
    start: int, stop: int, values: Floats, valid: Mask, offset: Floats, gain: Floats, phase: Floats,
    first_phase: Doubles, table: Floats, taps: Floats, axes: Floats, subtracted: bool, out: Floats,
) -> None:  # fmt: skip
    blocks, columns, width = len(offset), values.shape[1], taps.shape[1]
    phases, last_phase = np.float32(len(table)), np.float32(len(table) - 0.5)
    origin, scale, lowest, highest = axes[0, 0], axes[0, 1], axes[0, 2], axes[0, 3]
    centre, per_spread, least, most = axes[1, 0], axes[1, 1], axes[1, 2], axes[1, 3]
    # A span goes from the centre of one block to that of the next. The first starts so far left of the image.
    margin = np.uint64(width - width // 2)
    size = (blocks + 1) * width
    offsets, gains, angles = np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(size, np.float32)
    stripes, shares = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    entries, places, levels = table.ravel(), np.zeros(columns, np.uint32), np.float32(table.shape[1])
    for row in range(start, stop):
        for span in range(blocks + 1):
            own_offset, own_gain = _knots(offset, span, row), _knots(gain, span, row)
            own_phase = _knots(phase, span, row)
            for at in range(width):
                mix, pixel = (taps[0, at], taps[1, at], taps[2, at], taps[3, at]), np.uint64(span * width + at)
                offsets[pixel] = _mixed(own_offset, mix)
                gains[pixel] = _mixed(own_gain, mix)
                angles[pixel] = _mixed(own_phase, mix)
        first = np.float32(first_phase[row] + 0.5)
        for column in range(np.uint64(columns)):
            constant, slope = offsets[column + margin], gains[column + margin]
            level, turns = values[row, column] - constant, (angles[column + margin] + first) / phases
            step = np.floor(min(max(np.float32(0), (turns - np.floor(turns)) * phases), last_phase))
            reading = min(max(lowest, (level - origin) * scale), highest)
            places[column], shares[column] = np.int32(step * levels + np.floor(reading)), reading - np.floor(reading)
            stripes[column] = constant + slope * min(max((level - centre) * per_spread, least), most)
        # Looking up is not vectorised, so it has a loop to itself.
        for column in range(columns):
            below, above = entries[places[column]], entries[places[column] + 1]
            stripes[column] += below + shares[column] * (above - below)
        for column in range(columns):
            result = values[row, column] - stripes[column] if subtracted else stripes[column]
            out[row, column] = np.float32(valid[row, column]) * result


@inline
def _knots(on_blocks: Floats, span: int, row: int) -> _Four:
    """The two blocks on either side of a span."""
    last = len(on_blocks) - 1
    before, left, right, after = max(span - 2, 0), max(span - 1, 0), min(span, last), min(span + 1, last)
    return on_blocks[before, row], on_blocks[left, row], on_blocks[right, row], on_blocks[after, row]


@inline
def _mixed(knots: _Four, mix: _Four) -> np.float32:
    return knots[0] * mix[0] + knots[1] * mix[1] + knots[2] * mix[2] + knots[3] * mix[3]
