"""Pixels that a fault of their line has pushed to the end of the converter's range.

Such a pixel says only that the scene was at least so far out. It loses the fault like the rest of its line, which
leaves that bound, and it is flagged, since the scene may lie anywhere beyond.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts, Floats
from destripe_core.band import Band
from destripe_core.detection import Analysis
from destripe_core.faults.flags import Flag, Flags
from destripe_core.sample import whole_strips
from destripe_core.stripes.ripple import block_width

# A fault of fewer counts is not blamed for the saturated pixels on it.
_LEAST_COUNTS = 20
# A plain image has no counts, so there it takes this many units of its field.
_LEAST_UNITS = 10


@dataclass(frozen=True)
class Clipped:
    """The pixels' (rows, columns), and their counts less the fault."""

    places: tuple[NDArray[np.intp], NDArray[np.intp]]
    bounds: Counts


def find_clipped(band: Band, analysis: Analysis) -> Clipped | None:
    """In the whole band, if this is a sample."""
    if analysis.faults.layer is None:
        return None
    offsets = analysis.faults.layer.T * np.float32(analysis.field.unit)
    width, found = band.stride * block_width(band.counts.shape[1]), []
    for rows, strip in whole_strips(band):
        at, columns, bounds = _clipped_in(strip, offsets[rows], width)
        found.append((at + rows.start, columns, bounds))
    at, columns, bounds = map(np.concatenate, zip(*found, strict=True))
    return Clipped((at, columns), bounds) if len(at) else None


def clipping_faults(image: NDArray[Any], flags: Flags, analysis: Analysis) -> Floats | None:
    """For a plain image: the fault at each pixel that it has saturated, in the field's units, and elsewhere 0."""
    if analysis.faults.layer is None:
        return None
    columns = image.shape[1]
    offset = np.repeat(analysis.faults.layer.T, block_width(columns), axis=1)[:, :columns]
    outward = np.where(image > analysis.field.offset, offset, -offset)
    # A long run of them has passed for a stuck value so far.
    at_an_end = np.isin(image, np.unique(image[flags == Flag.SATURATED])) & np.isin(flags, [Flag.STUCK, Flag.SATURATED])
    return np.where(at_an_end & (outward > _LEAST_UNITS), offset, np.float32(0))


def _clipped_in(band: Band, offsets: Floats, width: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Counts]:
    """Rows, columns and bounds, given the faults in counts on [row, block]."""
    rows = np.flatnonzero((np.abs(offsets) > _LEAST_COUNTS).any(axis=1))
    counts, (low, high) = band.counts[rows], band.limits
    offset = offsets[rows][:, np.minimum(np.arange(counts.shape[1]) // width, offsets.shape[1] - 1)]
    clipped = (offset > _LEAST_COUNTS) & (counts > high) & (counts < min(len(band.table), INVALID))
    clipped |= (offset < -_LEAST_COUNTS) & (counts < low)
    if band.flags is not None:
        clipped &= band.flags[rows] & np.uint8(Flag.GARBLED) == 0
    at, columns = np.nonzero(clipped)
    bounds = np.clip(np.rint(counts[clipped] - offset[clipped]), low, high).astype(np.uint16)
    return rows[at], columns, np.where(band.usable_counts[bounds], bounds, counts[clipped])
