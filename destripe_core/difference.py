"""How two versions of one band differ, in calibrated values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Doubles
from destripe_core.band import Band

_MAP_SIDE = 256
_DETAIL_ROWS, _DETAIL_COLUMNS = 128, 176


@dataclass(frozen=True, slots=True)
class Difference:
    """Sums of B less A over the `pixels` that have a value and no flag in both. They add up over granules.

    Attributes:
        changed: How many of those differ.
        only_in_a: Pixels that have a value and no flag in A, but not in B.
    """

    pixels: int = 0
    changed: int = 0
    only_in_a: int = 0
    only_in_b: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    def __add__(self, other: Difference) -> Difference:
        return Difference(
            self.pixels + other.pixels,
            self.changed + other.changed,
            self.only_in_a + other.only_in_a,
            self.only_in_b + other.only_in_b,
            self.total + other.total,
            self.squares + other.squares,
            max(self.largest, other.largest),
        )

    @property
    def differs(self) -> bool:
        return bool(self.changed or self.only_in_a or self.only_in_b)

    @property
    def mean(self) -> float:
        return self.total / max(self.pixels, 1)

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / max(self.pixels, 1))


@dataclass(frozen=True)
class View:
    """What a picture needs: the rms difference in squares of `block` pixels, and A and B where it is greatest."""

    rms: Doubles
    block: int
    window: tuple[slice, slice]
    a: Doubles
    b: Doubles


def measure_difference(a: Band, b: Band) -> tuple[Difference, View]:
    """Of two bands of one shape, each with its own table and flags. It takes a few rows at a time."""
    rows, columns = a.counts.shape
    block = -(-max(rows, columns) // _MAP_SIDE)
    lefts, height = np.arange(0, columns, block), block * -(-32 // block)
    table_a, table_b = _by_count(a), _by_count(b)
    found, squares, pixels = Difference(), [], []
    for top in range(0, rows, height):
        strip = np.s_[top : top + height, :]
        in_a, in_b = _values(a, table_a, strip), _values(b, table_b, strip)
        has_a, has_b = np.isfinite(in_a), np.isfinite(in_b)
        both = has_a & has_b
        gap = np.where(both, in_b - in_a, 0)
        tops = np.arange(0, len(gap), block)
        squares.append(np.add.reduceat(np.add.reduceat(gap * gap, lefts, axis=1), tops))
        pixels.append(np.add.reduceat(np.add.reduceat(both, lefts, axis=1, dtype=np.int64), tops))
        found += Difference(
            pixels=int(pixels[-1].sum()),
            changed=int(np.count_nonzero(gap)),
            only_in_a=int(np.count_nonzero(has_a & ~has_b)),
            only_in_b=int(np.count_nonzero(has_b & ~has_a)),
            total=float(gap.sum()),
            squares=float(squares[-1].sum()),
            largest=float(np.abs(gap).max()),
        )
    energy, counted = np.concatenate(squares), np.concatenate(pixels)
    window = _worst_window(energy, block, (rows, columns))
    rms = np.sqrt(energy / np.where(counted > 0, counted, np.nan))
    return found, View(rms, block, window, _values(a, table_a, window), _values(b, table_b, window))


def _by_count(band: Band) -> Doubles:
    """A value for every count. The fill codes have none, even in a table that reaches them."""
    values = np.full(2**16, np.nan)
    values[: min(len(band.table), INVALID)] = band.table[:INVALID]
    return values


def _values(band: Band, by_count: Doubles, window: tuple[slice, slice]) -> Doubles:
    values: Doubles = by_count[band.counts[window]]
    if band.flags is not None:
        values[band.flags[window] > 0] = np.nan
    return values


def _worst_window(energy: Doubles, block: int, shape: tuple[int, int]) -> tuple[slice, slice]:
    sides = (min(_DETAIL_ROWS, shape[0]), min(_DETAIL_COLUMNS, shape[1]))
    # A weight that falls off from the middle puts a lone difference there, and not at the window's edge.
    near = ndimage.gaussian_filter(energy, [side / block / 4 for side in sides], mode="constant")
    top, left = (
        int(np.clip(at * block + (block - side) // 2, 0, size - side))
        for at, side, size in zip(np.unravel_index(near.argmax(), near.shape), sides, shape, strict=True)
    )
    return np.s_[top : top + sides[0], left : left + sides[1]]
