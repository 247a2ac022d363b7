"""The map between image rows and scan lines, in each block of columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from destripe_core.arrays import Doubles, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.stripes.ripple import Ripple, block_centres
from destripe_core.vectors import load_eight, store_whole, total

TAPS = 8
# Positions are held in fixed point, to this many steps a line.
STEPS = 64
# Our lines follow the instrument's as seen over about this many lines.
_ALIGNMENT_LINES = 40
_PLACES = 4


def _lanczos() -> Floats:
    distance = np.arange(STEPS)[:, None] / STEPS + (TAPS // 2 - 1) - np.arange(TAPS)
    taps = np.sinc(distance) * np.sinc(distance / (TAPS // 2))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


LANCZOS = _lanczos()
_ALL_TAPS = LANCZOS.ravel()


@lru_cache(maxsize=1)
def block_scan_rows(geometry: ScanGeometry, shape: tuple[int, ...]) -> Doubles:
    """The scan row at the centre of each [block, row]. A granule's bands share the array, so none may change it."""
    return np.ascontiguousarray(geometry.scan_row(np.arange(shape[0]), block_centres(shape[1])).T)


@dataclass(frozen=True)
class LineMap:
    """Lanczos interpolation from values on scan lines, [block, line], to values on rows, [block, row]."""

    position: NDArray[np.uint32]
    lines: int

    @cached_property
    def kept_power(self) -> float:
        """The share of a line's ripple that survives the trip to rows and back.

        All of it where lines fall on rows. Between rows, interpolation damps the highest frequencies both ways.
        """
        fraction = self.position[::5, ::11] % STEPS / STEPS
        return float(1 - 0.66 * np.mean(np.sin(np.pi * fraction) ** 2))

    @classmethod
    def of(cls, scan_rows: Doubles, line_spacing: float) -> LineMap:
        position = np.empty(scan_rows.shape, np.uint32)
        _quantise(scan_rows, float(scan_rows[:, 0].min()), STEPS / line_spacing, position)
        return cls(position, int(position[:, -1].max()) // STEPS + TAPS + 1)

    def aligned(self, ripple: Ripple) -> LineMap:
        """Moved by a fraction of a line, so that each of our lines is one of the instrument's.

        Then the fault of one detector lies on one line. Resampling weakens the ripple between two lines, so the lines
        are where it is strongest. The shift depends on the line alone, and cannot bend it.
        """
        sums = np.zeros((2, self.lines * _PLACES))
        _fold_products(ripple.mean, ripple.weight, self.position, sums)
        products, weights = sums.reshape(2, self.lines, _PLACES)
        strength = products / (weights + 0.05 * weights.sum(axis=1, keepdims=True) + 1e-30)
        turn = strength @ np.exp(2j * np.pi * np.arange(_PLACES) / _PLACES)
        turn = ndimage.gaussian_filter1d(turn, _ALIGNMENT_LINES) + 0.5 * turn.mean()
        shift = ndimage.gaussian_filter1d(np.unwrap(np.angle(turn)), _ALIGNMENT_LINES / 4) / (2 * np.pi)
        position = np.empty_like(self.position)
        _move(self.position, np.rint((np.ceil(shift.max()) - shift) * STEPS).astype(np.uint32), position)
        return LineMap(position, int(position[:, -1].max()) // STEPS + TAPS + 1)

    def nearest(self, on_lines: ArrayLike) -> Floats:
        """One value for each line, as that of the nearest line at each [block, row]."""
        return np.asarray(on_lines, np.float32).take((self.position + (TAPS - 1) * STEPS // 2) // STEPS)

    def row_of(self, block: int, line: int) -> int:
        """The row at which a line crosses a block."""
        return int(np.abs(self.position[block] / STEPS + (TAPS // 2 - 1) - line).argmin())

    def sampled(self, on_rows: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Values and their weights on [block, line]. A line has a weight only if the rows on both its sides do."""
        weights = np.zeros((len(weight), self.lines), np.float32)
        in_parallel(_weights_on_lines, len(weight), weight, self.position, weights)
        return self.to_lines(on_rows), weights

    def to_rows(self, on_lines: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(self.position.shape, np.float32) if out is None else out
        in_parallel(_gather, len(out), np.ascontiguousarray(on_lines, np.float32), self.position, out)
        return out

    def to_lines(self, on_rows: Floats, add_to: Floats | None = None) -> Floats:
        """The adjoint of `to_rows`, which is also close to its inverse."""
        out = np.zeros((len(on_rows), self.lines), np.float32) if add_to is None else add_to
        in_parallel(_scatter, len(on_rows), on_rows, self.position, out)
        return out


@kernel
def _quantise(scan_rows: Doubles, origin: float, scale: float, position: NDArray[np.uint32]) -> None:
    for block in range(len(position)):
        for row in range(position.shape[1]):
            position[block, row] = np.int32(max((scan_rows[block, row] - origin) * scale, 0.0) + 0.5)


@kernel
def _move(position: NDArray[np.uint32], shift: NDArray[np.uint32], out: NDArray[np.uint32]) -> None:
    for block in range(len(position)):
        for row in range(position.shape[1]):
            out[block, row] = position[block, row] + shift[position[block, row] // STEPS]


@kernel
def _fold_products(mean: Floats, weight: Floats, position: NDArray[np.uint32], sums: Doubles) -> None:
    """Weighted products of neighbouring blocks, and their weights, at `_PLACES` places a line."""
    for block in range(0, len(mean) - 1, 2):
        for row in range(mean.shape[1]):
            place = (position[block, row] + position[block + 1, row] + STEPS // _PLACES) // (2 * STEPS // _PLACES)
            trust = min(weight[block, row], weight[block + 1, row])
            sums[0, place] += trust * mean[block, row] * mean[block + 1, row]
            sums[1, place] += trust


@kernel
def _weights_on_lines(start: int, stop: int, weight: Floats, position: NDArray[np.uint32], out: Floats) -> None:
    for block in range(start, stop):
        places, given, found = position[block], weight[block], out[block, TAPS // 2 - 1 :]
        for row in range(len(places) - 1):
            for line in range((places[row] + STEPS - 1) // STEPS, (places[row + 1] + STEPS - 1) // STEPS):
                found[line] = given[row] if line * STEPS == places[row] else min(given[row], given[row + 1])
        if places[-1] % STEPS == 0:
            found[places[-1] // STEPS] = given[-1]


@kernel
def _gather(start: int, stop: int, lines: Floats, position: NDArray[np.uint32], out: Floats) -> None:
    for block in range(start, stop):
        gather(lines[block], position[block], out[block])


@kernel
def _scatter(start: int, stop: int, rows: Floats, position: NDArray[np.uint32], out: Floats) -> None:
    for block in range(start, stop):
        scatter(rows[block], position[block], out[block])


@inline
def gather(lines: Floats, places: NDArray[np.uint32], rows: Floats) -> None:
    """`to_rows` for one block. Numba's cache does not see edits here or in `scatter`: touch the files that use them."""
    for row in range(len(places)):
        rows[row] = total(load_eight(lines, places[row] // STEPS) * load_eight(_ALL_TAPS, places[row] % STEPS * TAPS))


@inline
def scatter(rows: Floats, places: NDArray[np.uint32], lines: Floats) -> None:
    """Adds `to_lines` for one block."""
    # In strides, since neighbouring rows add to the same lines and would wait for each other.
    for first in range(2 * TAPS):
        for row in range(first, len(places), 2 * TAPS):
            at = np.uint64(row)
            line, taps = places[at] // STEPS, load_eight(_ALL_TAPS, places[at] % STEPS * TAPS)
            store_whole(lines, line, load_eight(lines, line) + rows[at] * taps)
