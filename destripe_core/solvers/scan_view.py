"""An image in scan coordinates, where each row is one scan line and its stripe is straight.

The papers' methods estimate the stripes there. Only that estimate is mapped back, so the scene that is published has
never been resampled. For straight lines one row apart the view is the image itself.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.geometry import EARTH_RADIANS, ScanGeometry, stride_of, with_stride
from destripe_core.holes import fill_along
from destripe_core.kernels import in_parallel, kernel
from destripe_core.solvers.blocks import line_means
from destripe_core.stripes.lines import LANCZOS, TAPS
from destripe_core.upsampling import upsample_columns

# Positions are computed at every so many rows and columns, and are linear in between to well under 0.01 row.
_KNOTS = 32
# Beyond this share of the disk's radius, about 55° of latitude, the scene is squeezed threefold across the lines.
_POLAR = 0.88


@dataclass(frozen=True)
class Placement:
    """Where so many `lines` lie in an image of this `shape`. Line 0 is at the scan row `origin`."""

    geometry: ScanGeometry
    shape: tuple[int, ...]
    origin: float
    lines: int

    @classmethod
    def of(cls, analysis: Analysis) -> Placement:
        geometry, shape, origin = analysis.geometry, analysis.field.shape, _first_line(analysis)
        top, bottom = geometry.scan_row([0, shape[0]], _knots(shape[1]))
        origin += geometry.line_spacing * np.floor((top.min() - origin) / geometry.line_spacing)
        return cls(geometry, shape, origin, int((bottom.max() - top.min()) / geometry.line_spacing) + 3)

    def line_at(self, rows: ArrayLike, columns: ArrayLike) -> Doubles:
        """The line, with its fraction, on the grid `rows` × `columns`."""
        return (self.geometry.scan_row(rows, columns) - self.origin) / self.geometry.line_spacing

    def rows_at_knots(self) -> Doubles:
        """The inverse of `line_at`, at the knots of the lines and of the columns."""
        rows, wanted = _knots(self.shape[0]), _knots(self.lines)
        line_of_row = self.line_at(rows, _knots(self.shape[1]))
        return np.stack([_inverse(wanted, column, rows) for column in line_of_row.T], axis=1)


@dataclass(frozen=True)
class ScanView:
    """`values` and `valid` are [line, column].

    Attributes:
        detectors: Lines in one sweep, if the image has a pattern; otherwise None.
        amplitude: The stripes' rms as detected, in the field's units.
        drift_amplitude: The drift's part of it.
        unit: The field's unit.
        polar_lines: Those near the northern and southern limb.
        placement: Where the lines lie in the image; None if they are its rows.
        stride: The image is a sample of one column in so many.
    """

    values: Floats
    valid: Mask
    detectors: int | None
    amplitude: float
    drift_amplitude: float
    unit: float
    polar_lines: NDArray[np.intp] = dataclasses.field(default_factory=lambda: np.zeros(0, np.intp))
    placement: Placement | None = None
    stride: int = 1

    @classmethod
    def of(cls, analysis: Analysis) -> ScanView:
        field, geometry = analysis.field, analysis.geometry
        detectors = geometry.detectors if analysis.detection.periodic else None
        amplitude = max(analysis.detection.amplitude / field.unit, 1e-3)
        drift = analysis.detection.drift_amplitude / field.unit
        stride = stride_of(geometry)
        if not geometry.curved and not geometry.tilt and geometry.line_spacing == 1:
            return cls(field.values, field.valid, detectors, amplitude, drift, field.unit, stride=stride)
        placement = Placement.of(analysis)
        row_of_line = placement.rows_at_knots()
        middle = row_of_line[:, row_of_line.shape[1] // 2]
        north = np.interp(np.arange(placement.lines), _knots(placement.lines), middle) - geometry.centre_row
        polar = np.flatnonzero(np.abs(north * geometry.step) > _POLAR * EARTH_RADIANS)
        values, valid = _resample(field.values, field.valid, row_of_line, placement.lines)
        return cls(values, valid, detectors, amplitude, drift, field.unit, polar, placement, stride)

    def to_image(self, stripes: Floats) -> Floats:
        """A layer on [line, column] as one on [row, column]."""
        if self.placement is None:
            return stripes
        rows, columns = self.placement.shape
        line_of_row = self.placement.line_at(_knots(rows), _knots(columns))
        return _resample(stripes, self.valid, line_of_row, rows)[0]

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
        """The stripes over the texture. The lower it is, the further along a line they must be averaged.

        In a sample the same length is fewer columns.
        """
        return float(np.clip(self.stride * self.amplitude / self.texture, 1e-3, 10))


@dataclass(frozen=True)
class WholeLayer:
    """Stripes that were found in a sample of an image's columns, for all of its columns.

    They are smooth along a line, and are interpolated, but for the part that follows the scene from pixel to pixel.
    That is the line's `gain`, and each pixel gets it at its own level. `offset` is the rest, on [line, sampled column].
    """

    gain: Floats
    offset: Floats
    has_data: Mask
    placement: Placement | None
    stride: int

    @classmethod
    def of(cls, view: ScanView, stripes: Floats) -> WholeLayer:
        paired = view.valid[:, 1:] & view.valid[:, :-1]
        steps = np.diff(view.values, axis=1)
        gain = line_means(steps * np.diff(stripes, axis=1), paired)
        gain /= np.maximum(line_means(steps**2, paired), 1e-12)
        offset = fill_along(stripes - gain * view.values, view.valid)
        return cls(gain, offset, np.asarray(view.valid.any(axis=1, keepdims=True)), view.placement, view.stride)

    def on_rows(self, part: Field, rows: slice) -> Floats:
        """`part` holds these `rows` of the whole image, on the sample's scale."""
        height, width = part.shape
        if self.placement is None:
            return np.asarray(upsample_columns(self.offset[rows], self.stride, width) + self.gain[rows] * part.values)
        whole = replace(self.placement, geometry=with_stride(self.placement.geometry, 1))
        line_of_row = whole.line_at(rows.start + _knots(height), _knots(width))
        near = slice(max(int(line_of_row.min()) - TAPS, 0), int(line_of_row.max()) + TAPS)

        def in_image(on_lines: Floats) -> Floats:
            valid = np.repeat(self.has_data[near], width, axis=1)
            return _resample(on_lines, valid, line_of_row - near.start, height)[0]

        offset = in_image(upsample_columns(self.offset[near], self.stride, width))
        return offset + in_image(np.repeat(self.gain[near], width, axis=1)) * part.values


def _knots(size: int) -> NDArray[np.intp]:
    return np.arange(0, size + _KNOTS, _KNOTS)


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
    """`count` rows, and where they have data. `knots` holds their positions in `source`, at the knots."""
    out = np.zeros((count, source.shape[1]), np.float32)
    present = np.zeros(out.shape, bool)
    in_parallel(_lanczos, count, np.ascontiguousarray(source), valid, knots, LANCZOS, out, present)
    return out, present


@kernel
def _lanczos(
    start: int, stop: int, source: Floats, valid: Mask, knots: Doubles, taps: Floats, out: Floats, present: Mask
) -> None:
    """Interpolate down the columns. A missing tap takes the nearest tap's value.

    `taps` is on [step between two rows, tap].
    """
    (rows, columns), (steps, length) = source.shape, taps.shape
    for row in range(start, stop):
        above, down = row // _KNOTS, row % _KNOTS / _KNOTS
        for column in range(columns):
            left, along = column // _KNOTS, column % _KNOTS / _KNOTS
            position = (1 - down) * ((1 - along) * knots[above, left] + along * knots[above, left + 1])
            position += down * ((1 - along) * knots[above + 1, left] + along * knots[above + 1, left + 1])
            before, step = divmod(int(np.rint(position * steps)), steps)
            nearest = before + (2 * step >= steps)
            if not 0 <= nearest < rows:
                continue
            value = total = source[nearest, column]
            for tap in range(length):
                other = before - (length // 2 - 1) + tap
                if 0 <= other < rows and valid[other, column]:
                    total += taps[step, tap] * (source[other, column] - value)
            out[row, column], present[row, column] = total, valid[nearest, column]
