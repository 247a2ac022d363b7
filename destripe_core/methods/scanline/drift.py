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
        self._prior = (1 / np.maximum(spectrum, 1e-7 * spectrum.max())).astype(np.float32)
        # Arrays that are kept, and large enough together for NumPy to ask for huge pages, spare many page faults.
        self._modes, self._on_lines, self._residual, self._direction = np.zeros((4, padded, lines.lines), np.float32)
        self._result, self._drift, self._pull = np.zeros((3, *lines.position.shape), np.float32)
        self.iterations = 0
        self.converged = False

    def solve(self, observed: Sequence[tuple[Ripple, float]], most_steps: int, tolerance: float) -> Floats:
        """The drift on [block, row], from ripples and the trust in each."""
        terms = [(ripple.weight * np.float32(trust), ripple.stride) for ripple, trust in observed]
        frequency = np.arange(self._lines.lines) / (2 * self._lines.lines)
        average = np.asarray(sum(w.mean() * response(frequency, stride) ** 2 for w, stride in terms), np.float32)
        prior, result = self._prior, np.zeros(self._result.shape, np.float32)

        self._pull[:] = 0
        for (weight, stride), (ripple, _) in zip(terms, observed, strict=True):
            self._pull += second_difference(weight * ripple.mean, stride)
        residual, direction = self._residual, self._direction
        residual[:] = self._to_modes(self._pull)
        size = _size(residual, average, prior)
        goal = tolerance**2 * size
        if self.iterations:
            residual -= self._apply(self._modes, terms)
            result += self._drift
            size = _size(residual, average, prior)
        before = np.inf
        for _ in range(most_steps):
            if size <= goal:
                break
            _turn(direction, np.float32(size / before), residual, average, prior)
            image = self._apply(direction, terms)
            step = np.float32(size / float(np.einsum("ij,ij->i", direction, image).sum(dtype=np.float64)))
            for total, part, sign in ((self._modes, direction, 1), (result, self._drift, 1), (residual, image, -1)):
                _add_multiple(total.ravel(), np.float32(sign * step), part.ravel())
            size, before = _size(residual, average, prior), size
            self.iterations += 1
        self.converged, self._result = size <= goal, result
        return result

    def start_from(self, drift: Floats) -> None:
        """Begin the next solve near this drift on [block, row], in place of the last result."""
        self._modes += self._to_modes(drift - self._result)

    def _apply(self, modes: Floats, terms: Sequence[tuple[Floats, int]]) -> Floats:
        """The normal matrix times `modes`, valid until the next transform. Leaves their drift in `_drift`."""
        self._on_lines[:], self._pull[:] = modes, 0
        on_lines = fft.idctn(self._on_lines, norm="ortho", workers=fft_threads(modes), overwrite_x=True)
        self._lines.to_rows(on_lines[: self._blocks], out=self._drift)
        for weight, stride in terms:
            in_parallel(_add_normal, self._blocks, self._drift, weight, stride, self._pull)
        image = self._to_modes(self._pull)
        _add_prior(image, self._prior, modes)
        return image

    def _to_modes(self, on_rows: Floats) -> Floats:
        self._on_lines[:] = 0
        self._lines.to_lines(on_rows, add_to=self._on_lines)
        return np.asarray(fft.dctn(self._on_lines, norm="ortho", workers=fft_threads(on_rows), overwrite_x=True))


@kernel
def _size(residual: Floats, average: Floats, prior: Floats) -> float:
    """The residual's squared norm under the preconditioner."""
    total = 0.0
    for mode in range(len(residual)):
        values, stiffness, part = residual[mode], prior[mode], np.float32(0)
        for line in range(len(values)):
            part += values[line] * values[line] / (average[line] + stiffness)
        total += float(part)
    return total


@kernel
def _turn(direction: Floats, kept: np.float32, residual: Floats, average: Floats, prior: Floats) -> None:
    for mode in range(len(residual)):
        values, stiffness, out = residual[mode], prior[mode], direction[mode]
        for line in range(len(values)):
            out[line] = values[line] / (average[line] + stiffness) + kept * out[line]


@kernel
def _add_prior(image: Floats, prior: Floats, modes: Floats) -> None:
    for mode in range(len(modes)):
        _add_multiple(image[mode], prior[mode], modes[mode])


@kernel
def _add_multiple(total: Floats, factor: np.float32, part: Floats) -> None:
    for at in range(len(total)):
        total[at] += factor * part[at]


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
