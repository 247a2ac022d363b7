"""The stripe error of each pixel of a band, in a form that is small enough to store, and that of a mean over pixels.

    variance of a pixel = by_place[row, tile] + by_count[its count]

What becomes of that in a mean depends on its source. One share is white, one repeats with each sweep, and the rest
lasts along the lines. Of that rest, `lasting` tells what stays in a mean over many rows: `lasting / rows`. It is more
than the pixel's variance where neighbouring lines share their error, as they do with the drift that no method can see.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from destripe_core.arrays import Counts, Doubles, Floats

Codes = NDArray[np.uint8]

# A byte holds a variance to within 9%, and so an rms to within 4.5%.
_STEPS_AN_OCTAVE, _CODE_OF_ONE = 4, 128
_VARIANCES = np.exp2((np.arange(256) - _CODE_OF_ONE) / _STEPS_AN_OCTAVE).astype(np.float32)
# With a power of 1 / frequency ** 1.3, the variance of the drift's mean falls as 1 / length ** 0.3, from about
# that length along a line on which it is measured.
_FADING, _FADING_METRES = 0.3, 128_000


def encode(variance: ArrayLike) -> Codes:
    steps = _STEPS_AN_OCTAVE * np.log2(np.maximum(variance, _VARIANCES[0]))
    return np.ascontiguousarray(np.rint(steps + _CODE_OF_ONE).clip(0, 255), np.uint8)


@dataclass(frozen=True)
class ErrorModel:
    """Variances are in counts squared, as `encode` gives them. A tile is `tile_columns` adjacent pixels of one row.

    Attributes:
        by_place: On [row, tile].
        lasting: On [row, tile].
        by_count: At even steps over `count_range`.
    """

    by_place: Codes
    lasting: Codes
    by_count: Codes
    count_range: Doubles
    tile_columns: int

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> ErrorModel:
        found: list[Any] = [arrays[field.name] for field in fields(cls)]
        return cls(*(array.item() if array.size == 1 else array for array in found))

    def digest(self) -> str:
        """The SHA-256 that a record holds."""
        parts = (array if array.dtype == np.uint8 else array.astype("<f8") for array in self.as_arrays().values())
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def variance(self, counts: Counts, window: tuple[slice, slice]) -> Floats:
        """Of the pixels in a window, which hold these `counts`. Its slices have a start and a stop."""
        steps = np.linspace(self.count_range[0], self.count_range[1], len(self.by_count))
        by_count = np.interp(np.arange(2**16), steps, _VARIANCES[self.by_count]).astype(np.float32)
        return np.asarray(self._at(self.by_place, window) + by_count[counts])

    def lasting_variance(self, window: tuple[slice, slice]) -> Floats:
        return self._at(self.lasting, window)

    def _at(self, codes: Codes, window: tuple[slice, slice]) -> Floats:
        rows, columns = window
        tiles = np.minimum(np.r_[columns] // self.tile_columns, codes.shape[1] - 1)
        return np.asarray(_VARIANCES[codes[rows]][:, tiles])


def slopes(table: Floats) -> Floats:
    """The size of a calibration table's slope at each count, or NaN. It spans some entries, because neighbours tie."""
    slope, usable = np.full(len(table), np.nan, np.float32), np.flatnonzero(np.isfinite(table))
    reach, places = max(2, len(usable) // 2000), np.arange(len(usable))
    below, above = (usable[np.clip(places + shift, 0, len(usable) - 1)] for shift in (-reach, reach))
    slope[usable] = np.abs(table[above].astype(np.float64) - table[below]) / np.maximum(above - below, 1)
    return slope


def variance_of_mean(
    variance: Any, lasting: Any, rows: Any, columns: Any, *,
    white_share: Any, periodic_share: Any, sweep_rows: int, pixel_metres: int,
) -> Any:  # fmt: skip
    """Of the mean over `rows` × `columns` pixels. The arguments are numbers, or arrays of any kind that broadcast.

    Args:
        variance: Of one of its pixels.
        lasting: That of `ErrorModel`, in the same unit.
        white_share: Of the band's variance, as in its record.
        periodic_share: Likewise.
    """
    white = white_share * variance / (rows * columns)
    left_over = rows % sweep_rows  # Whole sweeps cancel.
    periodic = periodic_share * variance * left_over * (sweep_rows - left_over) / ((sweep_rows - 1) * rows**2)
    on_lines = (1 - white_share - periodic_share) * variance
    # This is `on_lines` for one row, and tends to `lasting / rows`.
    across = on_lines * lasting / (on_lines * (rows - 1) + lasting + 1e-30)
    return white + periodic + across * (1 + (columns - 1) * pixel_metres / _FADING_METRES) ** -_FADING
