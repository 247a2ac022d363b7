"""The most probable drift of each scan line, given the ripple and the drift's spectrum along the line.

With x on [block, line], L the map to rows and D a second difference, this minimises

    sum of trust * weight * (ripple - D L x)²  +  sum of (cosine mode of x along the line)² / spectrum

by conjugate gradients. The unknowns are held as a 2-D cosine transform. There the prior is diagonal, and so is the
data term with its weights averaged, which makes the preconditioner.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import Ripple, response, second_difference
from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import fft_threads, in_parallel, kernel


class DriftSolver:
    """Each solve starts from the one before."""

    def __init__(self, lines: LineMap, spectrum: Doubles) -> None:
        self._lines = lines
        self._blocks = len(spectrum)
        padded = fft.next_fast_len(self._blocks, real=True)
        spectrum = np.interp(np.arange(padded) / padded, np.arange(self._blocks) / self._blocks, spectrum)
        self._prior = (1 / np.maximum(spectrum, 1e-7 * spectrum.max())).astype(np.float32)[:, None]
        self._modes = np.zeros((padded, lines.lines), np.float32)
        self._result = np.zeros(lines.position.shape, np.float32)
        self.iterations = 0
        self.converged = False

    def solve(self, observed: Sequence[tuple[Ripple, float]], most_steps: int, tolerance: float) -> Floats:
        """The drift on [block, row], from ripples and the trust in each."""
        terms = [(ripple.weight * np.float32(trust), ripple.stride) for ripple, trust in observed]
        frequency = np.arange(self._lines.lines) / (2 * self._lines.lines)
        average = sum(float(weight.mean()) * response(frequency, stride) ** 2 for weight, stride in terms)
        inverse = (1 / (average + self._prior)).astype(np.float32)

        def apply(modes: Floats) -> Floats:
            drift = self._to_rows(modes)
            pull = np.zeros_like(drift)
            for weight, stride in terms:
                in_parallel(_add_normal, len(drift), drift, weight, stride, pull)
            return np.asarray(self._to_modes(pull) + self._prior * modes)

        pulls = (second_difference(w * ripple.mean, s) for (w, s), (ripple, _) in zip(terms, observed, strict=True))
        residual = self._to_modes(sum(pulls, np.zeros_like(terms[0][0])))
        goal = tolerance**2 * _dot(residual, inverse * residual)
        if self.iterations:
            residual -= apply(self._modes)
        direction = inverse * residual
        size = _dot(residual, direction)
        for _ in range(most_steps):
            if size <= goal:
                break
            image = apply(direction)
            step = np.float32(size / _dot(direction, image))
            self._modes += step * direction
            residual -= step * image
            scaled = inverse * residual
            size, before = _dot(residual, scaled), size
            direction = scaled + np.float32(size / before) * direction
            self.iterations += 1
        self.converged = size <= goal
        self._result = self._to_rows(self._modes)
        return self._result

    def start_from(self, drift: Floats) -> None:
        """Begin the next solve near this drift on [block, row], in place of the last result."""
        self._modes += self._to_modes(drift - self._result)

    def _to_rows(self, modes: Floats) -> Floats:
        return self._lines.to_rows(fft.idctn(modes, norm="ortho", workers=fft_threads(modes))[: self._blocks])

    def _to_modes(self, on_rows: Floats) -> Floats:
        on_lines = self._lines.to_lines(on_rows)
        modes: Floats = fft.dctn(
            on_lines, s=self._modes.shape, norm="ortho", workers=fft_threads(on_lines), overwrite_x=True
        )
        return modes


def _dot(one: Floats, other: Floats) -> float:
    return float(np.einsum("ij,ij->i", one, other).sum(dtype=np.float64))


@kernel
def _add_normal(start: int, stop: int, drift: Floats, weight: Floats, stride: int, out: Floats) -> None:
    """out += D weight D drift."""
    rows, half = drift.shape[1], np.float32(0.5)
    weighted = np.zeros(rows + 2 * stride, np.float32)
    for block in range(start, stop):
        above, here, below = drift[block], drift[block, stride:], drift[block, 2 * stride :]
        trust, inner = weight[block, stride:], weighted[2 * stride :]
        for row in range(rows - 2 * stride):
            inner[row] = trust[row] * (here[row] - half * (above[row] + below[row]))
        centre = weighted[stride:]
        for row in range(rows):
            out[block, row] += centre[row] - half * (weighted[row] + inner[row])
