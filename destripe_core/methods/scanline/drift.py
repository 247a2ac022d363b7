"""The most probable drift of each scan line, given the ripple and the drift's variance.

With x on [block, line], L the map to rows and D a second difference, this minimises

    sum of trust * weight * (ripple - D L x)²  +  sum of (cosine mode of x along the line)² / (spectrum * variance)

by conjugate gradients. The spectrum belongs to the mode, and the variance to the line. The unknowns are held on
[line, mode], where the prior is diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import fft_threads, in_parallel, kernel
from destripe_core.methods.scanline.preconditioner import Preconditioner
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.ripple import Ripple, second_difference


class DriftSolver:
    """Each solve starts from the one before."""

    def __init__(self, lines: LineMap, spectrum: Doubles, variance: Doubles) -> None:
        self._lines = lines
        self._blocks = len(spectrum)
        padded = fft.next_fast_len(self._blocks, real=True)
        spectrum = np.interp(np.arange(padded) / padded, np.arange(self._blocks) / self._blocks, spectrum)
        by_mode = 1 / np.maximum(spectrum, 1e-7 * spectrum.max())
        by_line = 1 / np.maximum(variance, 1e-5 * variance.max())
        self._prior = np.outer(by_line.astype(np.float32), by_mode.astype(np.float32))
        self._modes = np.zeros(self._prior.shape, np.float32)
        self.iterations = 0
        self.converged = False

    def solve(self, observed: Sequence[tuple[Ripple, float]], most_steps: int, tolerance: float) -> Floats:
        """The drift on [block, line], from ripples and the trust in each."""
        terms = [(ripple.weight * np.float32(trust), ripple.stride) for ripple, trust in observed]
        pull = np.zeros(self._lines.position.shape, np.float32)
        for (weight, stride), (ripple, _) in zip(terms, observed, strict=True):
            pull += second_difference(weight * ripple.mean, stride)
        preconditioner = Preconditioner(terms, self._prior)
        residual = self._to_modes(pull)
        direction = preconditioner.solve(residual)
        size = _dot(residual, direction)
        goal = tolerance**2 * size
        if self.iterations:
            residual -= self._apply(self._modes, terms)
            direction = preconditioner.solve(residual)
            size = _dot(residual, direction)
        for _ in range(most_steps):
            if size <= goal:
                break
            image = self._apply(direction, terms)
            step = size / _dot(direction, image)
            self._modes += step * direction
            residual -= step * image
            smoothed = preconditioner.solve(residual)
            size, before = _dot(residual, smoothed), size
            direction *= size / before
            direction += smoothed
            self.iterations += 1
        self.converged = size <= goal
        return self._to_lines(self._modes)

    def _apply(self, modes: Floats, terms: Sequence[tuple[Floats, int]]) -> Floats:
        """The normal matrix times `modes`."""
        drift = self._lines.to_rows(self._to_lines(modes))
        pull = np.zeros(drift.shape, np.float32)
        for weight, stride in terms:
            in_parallel(_add_normal, self._blocks, drift, weight, stride, pull)
        image = self._to_modes(pull)
        image += self._prior * modes
        return image

    def _to_lines(self, modes: Floats) -> Floats:
        return np.asarray(fft.idct(modes.T, axis=0, norm="ortho", workers=fft_threads(modes))[: self._blocks])

    def _to_modes(self, on_rows: Floats) -> Floats:
        on_lines = self._lines.to_lines(on_rows, add_to=np.zeros(self._modes.T.shape, np.float32))
        return np.asarray(fft.dct(on_lines.T, axis=1, norm="ortho", workers=fft_threads(on_lines)))


def _dot(one: Floats, other: Floats) -> float:
    """BLAS would add up in an order that depends on its threads."""
    return float(np.einsum("lm,lm->l", one, other).sum(dtype=np.float64))


@kernel
def _add_normal(start: int, stop: int, drift: Floats, weight: Floats, stride: int, out: Floats) -> None:
    """out += D weight D drift, on [block, row]."""
    rows, half = drift.shape[1], np.float32(0.5)
    one, two = np.uint64(stride), np.uint64(2 * stride)
    weighted = np.zeros(rows + 2 * stride, np.float32)  # With `stride` zeros at each end.
    for block in range(start, stop):
        for row in range(np.uint64(max(rows - 2 * stride, 0))):
            ripple = drift[block, row + one] - half * (drift[block, row] + drift[block, row + two])
            weighted[row + two] = weight[block, row + one] * ripple
        for row in range(np.uint64(rows)):
            out[block, row] += weighted[row + one] - half * (weighted[row] + weighted[row + two])
