"""The map between image rows and scan lines, in each block of columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from destripe_core.analysis.ripple import block_centres
from destripe_core.arrays import Doubles, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, kernel
from destripe_core.vectors import WIDTH, add_scaled, dot

TAPS = WIDTH
# Positions are held in fixed point, to this many steps a line.
STEPS = 64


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

    @property
    def kept_power(self) -> float:
        """The share of a line's ripple that survives the trip to rows and back.

        All of it where lines fall on rows. Between rows, interpolation damps the highest frequencies both ways.
        """
        fraction = self.position[::5, ::11] % STEPS / STEPS
        return float(1 - 0.66 * np.mean(np.sin(np.pi * fraction) ** 2))

    @classmethod
    def of(cls, scan_rows: Doubles, line_spacing: float) -> LineMap:
        position = np.rint((scan_rows - scan_rows.min()) * (STEPS / line_spacing)).astype(np.uint32)
        return cls(position, fft.next_fast_len(int(position.max()) // STEPS + TAPS, real=True))

    def to_rows(self, on_lines: Floats, out: Floats | None = None) -> Floats:
        out = np.empty(self.position.shape, np.float32) if out is None else out
        in_parallel(_gather, len(out), np.ascontiguousarray(on_lines, np.float32), self.position, LANCZOS.ravel(), out)
        return out

    def to_lines(self, on_rows: Floats, add_to: Floats | None = None) -> Floats:
        """The adjoint of `to_rows`, which is also close to its inverse."""
        out = np.zeros((len(on_rows), self.lines), np.float32) if add_to is None else add_to
        in_parallel(_scatter, len(on_rows), on_rows, self.position, LANCZOS.ravel(), out)
        return out


@kernel
def _gather(start: int, stop: int, lines: Floats, position: NDArray[np.uint32], taps: Floats, out: Floats) -> None:
    for block in range(start, stop):
        given, places, found = lines[block], position[block], out[block]
        for row in range(len(places)):
            found[row] = dot(given, places[row] // STEPS, taps, places[row] % STEPS * TAPS)


@kernel
def _scatter(start: int, stop: int, rows: Floats, position: NDArray[np.uint32], taps: Floats, out: Floats) -> None:
    for block in range(start, stop):
        given, places, found = rows[block], position[block], out[block]
        # In strides, since neighbouring rows add to the same lines and would wait for each other.
        for first in range(2 * TAPS):
            for row in range(first, len(places), 2 * TAPS):
                add_scaled(found, places[row] // STEPS, taps, places[row] % STEPS * TAPS, given[row])
