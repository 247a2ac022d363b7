"""An image in scan coordinates, where each row is one scan line and its stripe is straight.

The papers' methods estimate the stripes there. Only that estimate is mapped back, so the scene that is published has
never been resampled. For straight lines one row apart the view is the image itself.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.geometry import EARTH_RADIANS
from destripe_core.kernels import in_parallel, kernel
from destripe_core.stripes.lines import LANCZOS, STEPS, TAPS

# Positions are computed at every so many rows and columns, and are linear in between to well under 0.01 row.
_KNOTS = 32
# Beyond this share of the disk's radius, about 55° of latitude, the scene is squeezed threefold across the lines.
_POLAR = 0.88


@dataclass(frozen=True)
class ScanView:
    """`values` and `valid` are [line, column].

    Attributes:
        detectors: Lines in one sweep, if the image has a pattern; otherwise None.
        amplitude: The stripes' rms as detected, in the field's units.
        drift_amplitude: The drift's part of it.
        unit: The field's unit.
        polar_lines: Those near the northern and southern limb.
    """

    values: Floats
    valid: Mask
    detectors: int | None
    amplitude: float
    drift_amplitude: float
    unit: float
    polar_lines: NDArray[np.intp] = dataclasses.field(default_factory=lambda: np.zeros(0, np.intp))
    _line_of_row: Doubles | None = None
    _rows: int = 0

    @classmethod
    def of(cls, analysis: Analysis) -> ScanView:
        field, geometry = analysis.field, analysis.geometry
        detectors = geometry.detectors if analysis.detection.periodic else None
        amplitude = max(analysis.detection.amplitude / field.unit, 1e-3)
        drift = analysis.detection.drift_amplitude / field.unit
        if not geometry.curved and not geometry.tilt and geometry.line_spacing == 1:
            return cls(field.values, field.valid, detectors, amplitude, drift, field.unit)
        rows, columns = (np.arange(0, side + _KNOTS, _KNOTS) for side in field.shape)
        line = (geometry.scan_row(rows, columns) - _first_line(analysis)) / geometry.line_spacing
        line -= np.floor(line.min())
        count = int(geometry.scan_row([len(field.values)], columns).max() - geometry.scan_row([0], columns).min())
        count = int(count / geometry.line_spacing) + 3
        wanted = np.arange(0, count + _KNOTS, _KNOTS)
        row_of_line = np.stack([_inverse(wanted, line[:, knot], rows) for knot in range(len(columns))], axis=1)
        north = (
            np.interp(np.arange(count), wanted, row_of_line[:, len(columns) // 2]) - geometry.centre_row
        ) * geometry.step
        polar = np.flatnonzero(np.abs(north) > _POLAR * EARTH_RADIANS)
        values, valid = _resample(field.values, field.valid, row_of_line, count)
        return cls(values, valid, detectors, amplitude, drift, field.unit, polar, line, len(field.values))

    def to_image(self, stripes: Floats) -> Floats:
        """A layer on [line, column] as one on [row, column]."""
        if self._line_of_row is None:
            return stripes
        return _resample(stripes, self.valid, self._line_of_row, self._rows)[0]

    def scale(self, given: float | None) -> float:
        """A length in the image's units as one in the field's; the stripes' amplitude if none is given."""
        return self.amplitude if given is None else given / self.unit

    @cached_property
    def texture(self) -> float:
        """The mean step between neighbours along a line: the scene's roughness, which stripes hardly touch."""
        stride = 1 + len(self.values) // 200
        values, valid = self.values[::stride], self.valid[::stride]
        steps = np.abs(np.diff(values, axis=1))[valid[:, 1:] & valid[:, :-1]]
        return max(float(steps.mean()) if steps.size else 0.0, 1e-3 * self.amplitude)

    @property
    def contrast(self) -> float:
        """The stripes over the texture. The lower it is, the further along a line they must be averaged."""
        return float(np.clip(self.amplitude / self.texture, 1e-3, 10))


def _first_line(analysis: Analysis) -> float:
    """The scan row of some line. Alternate lines of a pattern differ most there, and cancel half-way between."""
    geometry = analysis.geometry
    if not analysis.detection.periodic or geometry.detectors % 2:
        return float(analysis.scan_rows.min())
    turn = np.exp(-1j * np.pi / geometry.line_spacing * analysis.scan_rows[::4])
    return float(
        -np.angle((turn * (analysis.ripple.weight * analysis.ripple.mean)[::4]).sum()) / np.pi * geometry.line_spacing
    )


def _inverse(wanted: np.ndarray, line: Doubles, rows: np.ndarray) -> Doubles:
    """The row of each wanted line, continued in a straight line beyond the image."""
    slope = (rows[-1] - rows[0]) / (line[-1] - line[0])
    return np.asarray(np.interp(wanted, line, rows - slope * line) + slope * wanted)


def _resample(source: Floats, valid: Mask, knots: Doubles, count: int) -> tuple[Floats, Mask]:
    out = np.zeros((count, source.shape[1]), np.float32)
    present = np.zeros(out.shape, bool)
    in_parallel(_lanczos, count, source, valid, knots, LANCZOS, out, present)
    return out, present


@kernel
def _lanczos(
    start: int, stop: int, source: Floats, valid: Mask, knots: Doubles, taps: Floats, out: Floats, present: Mask
) -> None:
    """Down the columns, in runs of eight that share one position. A missing tap takes the nearest tap's value."""
    rows, columns = source.shape
    nearest_value, total = np.zeros(8, np.float32), np.zeros(8, np.float32)
    for row in range(start, stop):
        above, down = row // _KNOTS, row % _KNOTS / _KNOTS
        for first in range(0, columns, 8):
            left, along, width = first // _KNOTS, (first % _KNOTS + 3.5) / _KNOTS, min(8, columns - first)
            position = (1 - down) * ((1 - along) * knots[above, left] + along * knots[above, left + 1])
            position += down * ((1 - along) * knots[above + 1, left] + along * knots[above + 1, left + 1])
            fixed = int(np.rint(position * STEPS))
            nearest = (fixed + STEPS // 2) // STEPS
            if not 0 <= nearest < rows:
                continue
            for at in range(width):
                nearest_value[at], total[at] = source[nearest, np.uint64(first + at)], 0
            for tap in range(TAPS):
                other = fixed // STEPS - (TAPS // 2 - 1) + tap
                if 0 <= other < rows:
                    weight = taps[fixed % STEPS, tap]
                    for at in range(width):
                        column = np.uint64(first + at)
                        total[at] += (
                            weight * np.float32(valid[other, column]) * (source[other, column] - nearest_value[at])
                        )
            for at in range(width):
                column = np.uint64(first + at)
                out[row, column], present[row, column] = nearest_value[at] + total[at], valid[nearest, column]
