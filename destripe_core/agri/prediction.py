"""A removed layer as the corrected counts predict it, for a product that has no room for the layer itself.

A gain stripe is in proportion to the scene, so in cloud its layer is nearly as rough as the scene, and deflate cannot
see that the file holds the scene already. But along a row the layer is close to

    offset + gain * (corrected count - centre)

with an offset and a gain that go linearly from one *knot* to the next. What that misses is mostly 0. The prediction is
made in integers, so every machine gets the same one. `docs/formats.md` has the formula for other readers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts, Doubles
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map

# These three are part of the product's format. Near the limb a row passes from one detector to the next in about 60
# columns. Closer knots or finer steps cost more bytes than they save.
KNOT_COLUMNS, _OFFSET_STEPS, _GAIN_STEPS = 48, 8, 4096
# In pixels' worth of data. They hold a knot to its neighbours where the scene is flat, and to 0 in space.
_STIFFNESS, _RIDGE = 0.02, 1e-4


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
        knot, beyond = np.divmod(np.arange(corrected.shape[1])[window[1]], KNOT_COLUMNS)
        offset, gain = (
            knots[window[0]][:, knot] * (KNOT_COLUMNS - beyond) + knots[window[0]][:, knot + 1] * beyond
            for knots in (self.offset, self.gain)
        )
        whole = KNOT_COLUMNS * _GAIN_STEPS
        scaled = offset * (_GAIN_STEPS // _OFFSET_STEPS) + gain * (counts - self.centre)
        return np.asarray((scaled + whole // 2) // whole * (counts < INVALID)).astype(np.int16)


def _fit(original: Counts, corrected: Counts, centre: int) -> NDArray[np.int16]:
    """On [row, knot, (offset, gain)]. An unknown meets only those of the next knot, so the system is banded."""
    from scipy.linalg import solveh_banded  # Few products need it, and it is slow to import.

    def in_spans(values: NDArray[np.generic]) -> Doubles:
        padded = np.pad(values.astype(np.float64), [(0, 0), (0, -values.shape[1] % KNOT_COLUMNS)])
        return padded.reshape(len(values), -1, KNOT_COLUMNS)

    def summed(values: Doubles, *factors: Doubles) -> Doubles:
        return np.asarray(np.einsum("rsc,fc->frs", values, np.array(factors)))

    # The level is scaled so that both unknowns come out in steps of the offset.
    present = in_spans(corrected < INVALID)
    level = present * (in_spans(corrected) - centre) * (_OFFSET_STEPS / _GAIN_STEPS)
    removed = present * in_spans((original - corrected).view(np.int16)) * _OFFSET_STEPS
    after = np.arange(KNOT_COLUMNS) / KNOT_COLUMNS
    before = 1 - after
    # By the level's power: its products within a span's first knot, between its two, and within its second.
    moments = [summed(power, before**2, before * after, after**2) for power in (present, level, level**2)]
    # On [diagonal, row, knot, unknown]: the main diagonal and the three below it.
    bands = np.zeros((4, len(present), present.shape[1] + 1, 2))
    for diagonal, unknown, power in ((0, 0, 0), (0, 1, 2), (1, 0, 1)):
        bands[diagonal, :, :-1, unknown] += moments[power][0]
        bands[diagonal, :, 1:, unknown] += moments[power][2]
    for diagonal, unknown, power in ((1, 1, 1), (2, 0, 0), (2, 1, 2), (3, 0, 1)):
        bands[diagonal, :, :-1, unknown] = moments[power][1]
    bands[0] += 2 * _STIFFNESS + _RIDGE
    bands[2, :, :-1] -= _STIFFNESS
    right = np.zeros(bands.shape[1:])
    for unknown, products in enumerate((removed, removed * level)):
        first, second = summed(products, before, after)
        right[:, :-1, unknown] += first
        right[:, 1:, unknown] += second
    knots = solveh_banded(bands.reshape(4, -1), right.ravel(), lower=True).reshape(right.shape)
    # The margin keeps clear of netCDF's default fill value, -32767.
    return np.asarray(np.rint(knots).clip(-32000, 32000), np.int16)
