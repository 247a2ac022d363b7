"""Pixels that a fault of their line has pushed to the end of the converter's range.

Such a pixel says only that the scene was at least so far out. It loses the fault like the rest of its line, which
leaves that bound, and it is flagged, since the scene may lie anywhere beyond.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.band import Band
from destripe_core.agri.instrument import INVALID
from destripe_core.analysis.ripple import block_width
from destripe_core.arrays import Counts
from destripe_core.detection import Analysis
from destripe_core.faults.flags import Flag, Flags

# A fault of fewer counts is not blamed for the saturated pixels on it.
_LEAST_COUNTS = 20


@dataclass(frozen=True)
class Clipped:
    """The pixels' (rows, columns), and their counts less the fault."""

    places: tuple[NDArray[np.intp], NDArray[np.intp]]
    bounds: Counts

    def marked_in(self, band: Band) -> Flags:
        """A long run of them has passed for a stuck value so far."""
        flags = np.zeros(band.counts.shape, np.uint8) if band.flags is None else band.flags.copy()
        flags[self.places] = Flag.CLIPPED
        return flags


def find_clipped(band: Band, analysis: Analysis) -> Clipped | None:
    if analysis.faults.layer is None:
        return None
    offsets = analysis.faults.layer.T * np.float32(analysis.field.unit)
    rows = np.flatnonzero((np.abs(offsets) > _LEAST_COUNTS).any(axis=1))
    counts, (low, high) = band.counts[rows], band.limits
    offset = np.repeat(offsets[rows], block_width(counts.shape[1]), axis=1)[:, : counts.shape[1]]
    clipped = (offset > _LEAST_COUNTS) & (counts > high) & (counts < min(len(band.table), INVALID))
    clipped |= (offset < -_LEAST_COUNTS) & (counts < low)
    if band.flags is not None:
        clipped &= band.flags[rows] & np.uint8(Flag.GARBLED) == 0
    if not clipped.any():
        return None
    at, columns = np.nonzero(clipped)
    bounds = np.clip(np.rint(counts[clipped] - offset[clipped]), low, high).astype(np.uint16)
    return Clipped((rows[at], columns), np.where(band.usable_counts[bounds], bounds, counts[clipped]))
