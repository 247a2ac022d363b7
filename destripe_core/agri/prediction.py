"""A removed layer as the corrected counts predict it, for a product that has no room for the layer itself.

A gain stripe is in proportion to the scene, so in cloud its layer is nearly as rough as the scene, and deflate cannot
see that the file holds the scene already. But along a row the layer is close to

    offset + gain * (corrected count - centre)

where the offset and the gain are cubic B-splines with evenly spaced *knots*. What that misses is mostly 0. The
prediction is made in whole numbers, so every machine gets the same one. `docs/formats.md` has it for other readers.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts, Doubles
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map

# These three are part of the product's format. Near the limb a row passes from one detector to the next in about 60
# columns. Closer knots or finer steps cost more bytes than they save.
KNOT_COLUMNS, _OFFSET_STEPS, _GAIN_STEPS = 48, 8, 4096
# In pixels' worth of data. They hold a knot to its neighbours where the scene is flat, and to 0 in space.
_STIFFNESS, _RIDGE = 0.002, 1e-5


def _weights() -> Doubles:
    """On [knot, column]: how much each of four knots counts in the span between the middle two, in whole numbers."""
    after = np.arange(KNOT_COLUMNS, dtype=np.float64)
    before = KNOT_COLUMNS - after
    second, third = (4 * KNOT_COLUMNS**3 - 3 * far * far * (2 * KNOT_COLUMNS - far) for far in (after, before))
    return np.array([before * before * before, second, third, after * after * after])


_WEIGHTS, _TOTAL_WEIGHT = _weights(), 6 * KNOT_COLUMNS**3


def knot_count(columns: int) -> int:
    return -(-columns // KNOT_COLUMNS) + len(_WEIGHTS) - 1


@dataclass(frozen=True)
class Prediction:
    """On [row, knot]: the offset in eighths of a count, and the gain in 4096ths."""

    offset: NDArray[np.int16]
    gain: NDArray[np.int16]
    centre: int

    @classmethod
    def fitted(cls, original: Counts, corrected: Counts) -> Prediction:
        """By least squares, for each row."""
        sample = corrected[:: 1 + len(corrected) // 100]
        centre = round(float(sample[sample < INVALID].mean())) if (sample < INVALID).any() else 0
        parts = parallel_map(lambda rows: _fit(original[rows], corrected[rows], centre), strips(corrected.shape))
        offset, gain = np.concatenate(parts).transpose(2, 0, 1).copy()
        return cls(offset, gain, centre)

    def of(self, corrected: Counts, window: tuple[slice, slice]) -> NDArray[np.int16]:
        """The layer in a window of the band, modulo 2 ** 16. It is 0 at fill."""
        counts = corrected[window].astype(np.int64)
        columns = range(corrected.shape[1])[window[1]]
        offset, gain = (_spline(knots[window[0]], columns) for knots in (self.offset, self.gain))
        whole = _TOTAL_WEIGHT * _GAIN_STEPS
        scaled = offset * (_GAIN_STEPS // _OFFSET_STEPS) + gain * (counts - self.centre)
        return np.asarray((scaled + whole // 2) // whole * (counts < INVALID)).astype(np.int16)


def _spline(knots: NDArray[np.int16], columns: range) -> NDArray[np.int64]:
    """Times the total weight. Doubles hold these products and sums exactly, and multiply faster than integers."""
    first, skipped = divmod(columns.start, KNOT_COLUMNS)
    spans = sliding_window_view(knots[:, first : knot_count(columns.stop)], len(_WEIGHTS), axis=1)
    values = spans.reshape(-1, len(_WEIGHTS)).astype(np.float64) @ _WEIGHTS
    return np.asarray(values.reshape(len(knots), -1)[:, skipped : skipped + len(columns)], np.int64)


def _fit(original: Counts, corrected: Counts, centre: int) -> NDArray[np.int16]:
    """On [row, knot, (offset, gain)]. An unknown meets only those of three more knots, so the system is banded."""
    from scipy.linalg import solveh_banded  # Few products need it, and it is slow to import.

    def in_spans(values: NDArray[np.generic]) -> Doubles:
        padded = np.pad(values.astype(np.float64), [(0, 0), (0, -values.shape[1] % KNOT_COLUMNS)])
        return padded.reshape(len(values), -1, KNOT_COLUMNS)

    # The level is scaled so that both unknowns come out in steps of the offset.
    present = in_spans(corrected < INVALID)
    level = present * (in_spans(corrected) - centre) * (_OFFSET_STEPS / _GAIN_STEPS)
    removed = present * in_spans((original - corrected).view(np.int16)) * _OFFSET_STEPS
    powers, weights, spans = (present, level, level**2), _WEIGHTS / _TOTAL_WEIGHT, present.shape[1]
    # Those of one span, as (its knot, 0 for the offset or 1 for the gain), in the order of the whole system.
    unknowns = list(product(range(len(weights)), (0, 1)))
    right = np.zeros((len(present), knot_count(corrected.shape[1]), 2))
    # On [diagonal, row, knot, unknown]: the main diagonal and those below it.
    bands = np.zeros((len(unknowns), *right.shape))
    for knot, power in unknowns:
        right[:, knot : knot + spans, power] += np.einsum("rsc,rsc,c->rs", removed, powers[power], weights[knot])
    for (knot, power), (other_knot, other_power) in combinations_with_replacement(unknowns, 2):
        diagonal = 2 * (other_knot - knot) + other_power - power
        moment = np.einsum("rsc,c->rs", powers[power + other_power], weights[knot] * weights[other_knot])
        bands[diagonal, :, knot : knot + spans, power] += moment
    bands[0] += 2 * _STIFFNESS + _RIDGE
    bands[2, :, :-1] -= _STIFFNESS
    knots = solveh_banded(bands.reshape(len(bands), -1), right.ravel(), lower=True).reshape(right.shape)
    # The margin keeps clear of netCDF's default fill value, -32767.
    return np.asarray(np.rint(knots).clip(-32000, 32000), np.int16)
