"""Reading a removed layer that is stored as a prediction from the corrected counts, as in some products of release 0.2.

Along a row such a layer is

    offset + gain * (corrected count - centre) + residual

where the offset and the gain are cubic B-splines with evenly spaced *knots*. The prediction is made in whole numbers,
so every machine gets the same one. `docs/formats.md` has it for other readers.
"""

from __future__ import annotations

from collections.abc import Mapping

import h5py
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from destripe_core.agri.chunks import read_array
from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts
from destripe_core.parallel.strips import strips

# Fixed by the format: the columns between knots, and the stored steps in one count of offset and in a gain of 1.
_KNOT_COLUMNS, _OFFSET_STEPS, _GAIN_STEPS = 48, 8, 4096
_KNOTS_A_SPAN = 4
_TOTAL_WEIGHT = 6 * _KNOT_COLUMNS**3


def read_predicted(datasets: Mapping[str, h5py.Dataset], path: str, corrected: Counts) -> NDArray[np.int16]:
    """The layer, modulo 2 ** 16, from the three datasets whose names begin with `path`. Fill has no prediction."""
    residual, offset, gain = (read_array(datasets[f"{path}_{part}"]) for part in ("residual", "offset", "gain"))
    centre = datasets[f"{path}_residual"].attrs["centre"].item()
    height, columns = corrected.shape
    if not offset.shape == gain.shape == (height, -(-columns // _KNOT_COLUMNS) + _KNOTS_A_SPAN - 1):
        raise ValueError(f"its knots have the shapes {offset.shape} and {gain.shape}")
    removed, one_count = residual.astype(np.int16, copy=False), _TOTAL_WEIGHT * _GAIN_STEPS
    for rows in strips(corrected.shape):
        counts = corrected[rows].astype(np.int64)
        scaled = _spline(offset[rows], columns) * (_GAIN_STEPS // _OFFSET_STEPS)
        scaled += _spline(gain[rows], columns) * (counts - centre)
        removed[rows] += ((scaled + one_count // 2) // one_count * (counts < INVALID)).astype(np.int16)
    return removed


def _spline(knots: NDArray[np.int16], columns: int) -> NDArray[np.int64]:
    """At each column of each row, times `_TOTAL_WEIGHT`."""
    after = np.arange(_KNOT_COLUMNS, dtype=np.int64)
    before = _KNOT_COLUMNS - after
    second, third = (4 * _KNOT_COLUMNS**3 - 3 * far**2 * (2 * _KNOT_COLUMNS - far) for far in (after, before))
    # On [knot, column]: how much each of four knots counts in the span between the middle two.
    weights = np.array([before**3, second, third, after**3])
    values = sliding_window_view(knots, _KNOTS_A_SPAN, axis=1) @ weights
    return np.asarray(values.reshape(len(knots), -1)[:, :columns])
