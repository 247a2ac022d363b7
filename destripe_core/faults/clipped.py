"""Pixels that a fault of their line has pushed to the end of the converter's range.

Such a pixel says only that the scene was at least so far out. It loses the fault like the rest of its line, which
leaves that bound, and it is flagged, since the scene may lie anywhere beyond.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Counts, Floats, Mask
from destripe_core.flags import Flag, Flags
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


def clipped_counts(
    counts: Counts, flags: Flags | None, usable: Mask, saturated: Mask, offsets: Floats, width: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], Counts]:
    """The rows, the columns and the bounds of the clipped pixels among some counts.

    Args:
        usable: By count: whether it is a measurement.
        saturated: By count: whether it lies at an end of the range.
        offsets: The faults of lines in counts, on [row, block].
        width: The columns in a block.
    """
    rows = np.flatnonzero((np.abs(offsets) > _LEAST_COUNTS).any(axis=1))
    counts, (low, high) = counts[rows], np.flatnonzero(usable)[[0, -1]]
    offset = offsets[rows][:, np.minimum(np.arange(counts.shape[1]) // width, offsets.shape[1] - 1)]
    outward = np.where(counts > high, offset, -offset)
    clipped = saturated[counts] & (outward > _LEAST_COUNTS)
    if flags is not None:
        clipped &= flags[rows] & np.uint8(Flag.GARBLED) == 0
    at, columns = np.nonzero(clipped)
    bounds = np.clip(np.rint(counts[clipped] - offset[clipped]), low, high).astype(np.uint16)
    return rows[at], columns, np.where(usable[bounds], bounds, counts[clipped])


def clipping_faults(image: NDArray[Any], flags: Flags, layer: Floats | None, middle: float) -> Floats | None:
    """For a plain image: the fault at each pixel that it has saturated, in the field's units, and elsewhere 0.

    Args:
        layer: The faults of lines, on [block, row].
        middle: A value between the two ends of the image's range.
    """
    if layer is None:
        return None
    columns = image.shape[1]
    offset = np.repeat(layer.T, block_width(columns), axis=1)[:, :columns]
    outward = np.where(image > middle, offset, -offset)
    # A long run of them has passed for a stuck value so far.
    at_an_end = np.isin(image, np.unique(image[flags == Flag.SATURATED])) & np.isin(flags, [Flag.STUCK, Flag.SATURATED])
    return np.where(at_an_end & (outward > _LEAST_UNITS), offset, np.float32(0))
