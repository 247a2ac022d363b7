"""The most probable drift of each scan line, given the ripple and the drift's variance.

With x on [block, line], L the map to rows and D a second difference, this minimises

    sum of trust * weight * (ripple - D L x)²  +  sum of (cosine mode of x along the line)² / (spectrum * variance)

by conjugate gradients. The spectrum belongs to the mode, and the variance to the line. The unknowns are held on
[mode, line], where the prior is diagonal. With the weights averaged, the data tie a line only to its near
neighbours in the same mode, and that banded system is the preconditioner.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import Ripple, second_difference
from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import fft_threads, in_parallel, kernel

# For the preconditioner, a second difference over more than one row is stood in for by a squared first difference
# of this many times its weight. From 6 to 20 the solver takes the same number of steps on a disk.
_AS_FIRST_DIFFERENCE = 8.0
# Modes are solved so many at a time, so that their recurrences overlap.
_BUNDLE = 4


class DriftSolver:
    """Each solve starts from the one before."""

    def __init__(self, lines: LineMap, spectrum: Doubles, variance: Doubles) -> None:
        self._lines = lines
        self._blocks = len(spectrum)
        padded = _BUNDLE * fft.next_fast_len(-(-self._blocks // _BUNDLE), real=True)
        spectrum = np.interp(np.arange(padded) / padded, np.arange(self._blocks) / self._blocks, spectrum)
        self._by_mode = (1 / np.maximum(spectrum, 1e-7 * spectrum.max())).astype(np.float32)
        self._by_line = (1 / np.maximum(variance, 1e-5 * variance.max())).astype(np.float32)
        # Arrays that are kept from step to step spare many page faults.
        held = np.zeros((8, padded, lines.lines), np.float32)
        self._modes, self._on_lines, self._residual, self._direction, self._smoothed = held[:5]
        self._factors = held[5:].reshape(padded // _BUNDLE, lines.lines, 3, _BUNDLE)
        self._drift, self._pull = np.zeros((2, *lines.position.shape), np.float32)
        self._result = np.zeros_like(self._drift)
        self.iterations = 0
        self.converged = False

    def solve(self, observed: Sequence[tuple[Ripple, float]], most_steps: int, tolerance: float) -> Floats:
        """The drift on [block, row], from ripples and the trust in each."""
        terms = [(ripple.weight * np.float32(trust), ripple.stride) for ripple, trust in observed]
        self._factorise(terms)
        result = np.zeros(self._result.shape, np.float32)
        self._pull[:] = 0
        for (weight, stride), (ripple, _) in zip(terms, observed, strict=True):
            self._pull += second_difference(weight * ripple.mean, stride)
        residual, direction = self._residual, self._direction
        residual[:] = self._to_modes(self._pull)
        size = self._precondition()
        goal = tolerance**2 * size
        if self.iterations:
            residual -= self._apply(self._modes, terms)
            result += self._drift
            size = self._precondition()
        before = np.inf
        for _ in range(most_steps):
            if size <= goal:
                break
            _turn(direction.ravel(), np.float32(size / before), self._smoothed.ravel())
            image = self._apply(direction, terms)
            step = np.float32(size / float(np.einsum("ij,ij->i", direction, image).sum(dtype=np.float64)))
            for total, part, sign in ((self._modes, direction, 1), (result, self._drift, 1), (residual, image, -1)):
                _add_multiple(total.ravel(), np.float32(sign * step), part.ravel())
            size, before = self._precondition(), size
            self.iterations += 1
        self.converged, self._result = size <= goal, result
        return result

    def start_from(self, drift: Floats) -> None:
        """Begin the next solve near this drift on [block, row], in place of the last result."""
        self._modes += self._to_modes(drift - self._result)

    def _factorise(self, terms: Sequence[tuple[Floats, int]]) -> None:
        second = sum(float(weight[::3].mean()) for weight, stride in terms if stride == 1)
        first = _AS_FIRST_DIFFERENCE * sum(float(weight[::3].mean()) for weight, stride in terms if stride > 1)
        bands = np.array([2 * first + 1.5 * second, -first - second, second / 4])
        in_parallel(_factorise, len(self._factors), bands, self._by_mode, self._by_line, self._factors)

    def _precondition(self) -> float:
        """Leaves the preconditioned residual in `_smoothed`, and returns the residual's squared norm under it."""
        sizes = np.zeros(len(self._factors))
        in_parallel(_substitute, len(sizes), self._factors, self._residual, self._smoothed, sizes)
        return float(sizes.sum())

    def _apply(self, modes: Floats, terms: Sequence[tuple[Floats, int]]) -> Floats:
        """The normal matrix times `modes`, valid until the next transform. Leaves their drift in `_drift`."""
        self._on_lines[:], self._pull[:] = modes, 0
        on_lines = fft.idct(self._on_lines, axis=0, norm="ortho", workers=fft_threads(modes), overwrite_x=True)
        self._lines.to_rows(on_lines[: self._blocks], out=self._drift)
        for weight, stride in terms:
            in_parallel(_add_normal, self._blocks, self._drift, weight, stride, self._pull)
        image = self._to_modes(self._pull)
        _add_prior(image, self._by_mode, self._by_line, modes)
        return image

    def _to_modes(self, on_rows: Floats) -> Floats:
        self._on_lines[:] = 0
        self._lines.to_lines(on_rows, add_to=self._on_lines)
        return np.asarray(fft.dct(self._on_lines, axis=0, norm="ortho", workers=fft_threads(on_rows), overwrite_x=True))


@kernel
def _factorise(start: int, stop: int, bands: Doubles, by_mode: Floats, by_line: Floats, factors: Floats) -> None:
    """L D Lᵀ of each mode's system: 1 / D, and the two diagonals of L, on [bundle, line, those three, mode].

    `bands` is the data's part of the diagonal, and of the two beside it.
    """
    for bundle in range(start, stop):
        inverse, earlier, near = np.zeros(_BUNDLE), np.zeros(_BUNDLE), np.zeros(_BUNDLE)
        for line in range(len(by_line)):
            for at in range(_BUNDLE):
                tie = bands[1] - bands[2] * near[at]
                far, near[at] = bands[2] * earlier[at], tie * inverse[at]
                prior = by_mode[bundle * _BUNDLE + at] * by_line[line]
                pivot = bands[0] + prior - far * bands[2] - near[at] * tie
                earlier[at], inverse[at] = inverse[at], 1 / max(pivot, prior)
                factors[bundle, line, 0, at], factors[bundle, line, 1, at] = inverse[at], near[at]
                factors[bundle, line, 2, at] = far


@kernel
def _substitute(start: int, stop: int, factors: Floats, residual: Floats, out: Floats, sizes: Doubles) -> None:
    lines = residual.shape[1]
    work = np.zeros((lines + 4, _BUNDLE), np.float32).ravel()
    for bundle in range(start, stop):
        own, first, size = factors[bundle].ravel(), bundle * _BUNDLE, np.float32(0)
        for line in range(lines):
            here, at = np.uint64((line + 2) * _BUNDLE), np.uint64(line * 3 * _BUNDLE)
            for mode in range(_BUNDLE):
                m, b = np.uint64(mode), np.uint64(_BUNDLE)
                known = own[at + b + m] * work[here - b + m] + own[at + b + b + m] * work[here - b - b + m]
                work[here + m] = residual[first + mode, line] - known
        pending = np.zeros((2, _BUNDLE), np.float32)
        for line in range(lines - 1, -1, -1):
            here, at = np.uint64((line + 2) * _BUNDLE), np.uint64(line * 3 * _BUNDLE)
            for mode in range(_BUNDLE):
                m, b = np.uint64(mode), np.uint64(_BUNDLE)
                scaled = work[here + m] * own[at + m]
                size += scaled * work[here + m]
                value = scaled - pending[0, mode]
                pending[0, mode] = pending[1, mode] + own[at + b + m] * value
                pending[1, mode] = own[at + b + b + m] * value
                out[first + mode, np.uint64(line)] = value
        sizes[bundle] = size


@kernel
def _turn(direction: Floats, kept: np.float32, smoothed: Floats) -> None:
    for at in range(len(direction)):
        direction[at] = smoothed[at] + kept * direction[at]


@kernel
def _add_prior(image: Floats, by_mode: Floats, by_line: Floats, modes: Floats) -> None:
    for mode in range(len(modes)):
        stiffness, values, out = by_mode[mode], modes[mode], image[mode]
        for line in range(len(by_line)):
            out[line] += stiffness * by_line[line] * values[line]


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
