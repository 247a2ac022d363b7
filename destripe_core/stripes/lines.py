"""The map between image rows and scan lines, in each block of columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from destripe_core.arrays import Doubles, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, kernel
from destripe_core.stripes.ripple import Ripple, block_centres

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
        position = ((scan_rows - scan_rows[:, 0].min()) * (STEPS / line_spacing) + 0.5).astype(np.uint32)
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
        steps = np.rint((np.ceil(shift.max()) - shift) * STEPS).astype(np.uint32)
        position = self.position + steps.take(self.position // STEPS)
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
        for row in range(position.shape[1]):
            line, fraction = position[block, row] // STEPS, position[block, row] % STEPS
            total = np.float32(0)
            for tap in range(TAPS):
                total += LANCZOS[fraction, tap] * lines[block, line + tap]
            out[block, row] = total


@kernel
def _scatter(start: int, stop: int, rows: Floats, position: NDArray[np.uint32], out: Floats) -> None:
    for block in range(start, stop):
        for row in range(position.shape[1]):
            line, fraction = position[block, row] // STEPS, position[block, row] % STEPS
            value = rows[block, row]
            if value:
                for tap in range(TAPS):
                    out[block, line + tap] += LANCZOS[fraction, tap] * value
