"""The most probable drift of each scan line, given the ripple and the drift's variance.

With x on [block, line], L the map to rows and D a second difference, this minimises

    sum of trust * weight * (ripple - D L x)²  +  sum of (cosine mode of x along the line)² / (spectrum * variance)

by conjugate gradients. The spectrum belongs to the mode, and the variance to the line. The unknowns are held on
[mode, line], where the prior is diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.methods.scanline.preconditioner import Preconditioner
from destripe_core.solvers.cosines import from_cosines, to_cosines
from destripe_core.stripes.lines import LineMap, gather, scatter
from destripe_core.stripes.ripple import Ripple, second_difference

# The modes are padded to a multiple of this, for which the transform is quick.
_MULTIPLE = 4


class DriftSolver:
    """Each solve starts from the one before."""

    def __init__(self, lines: LineMap, spectrum: Doubles, variance: Doubles) -> None:
        self._lines = lines
        self._blocks = len(spectrum)
        padded = _MULTIPLE * fft.next_fast_len(-(-self._blocks // _MULTIPLE), real=True)
        spectrum = np.interp(np.arange(padded) / padded, np.arange(self._blocks) / self._blocks, spectrum)
        self._by_mode = (1 / np.maximum(spectrum, 1e-7 * spectrum.max())).astype(np.float32)
        self._by_line = (1 / np.maximum(variance, 1e-5 * variance.max())).astype(np.float32)
        self._modes = np.zeros((padded, lines.lines), np.float32)
        self.iterations = 0
        self.converged = False

    def solve(self, observed: Sequence[tuple[Ripple, float]], most_steps: int, tolerance: float) -> Floats:
        """The drift on [block, line], from ripples and the trust in each."""
        weights = np.stack([ripple.weight * np.float32(trust) for ripple, trust in observed])
        pull = np.zeros(self._lines.position.shape, np.float32)
        for weight, (ripple, _) in zip(weights, observed, strict=True):
            pull += second_difference(weight * ripple.mean, ripple.stride)
        strides = np.array([ripple.stride for ripple, _ in observed])
        preconditioner = Preconditioner(weights, strides, self._by_mode, self._by_line)
        residual, (direction, smoothed) = self._to_modes(pull), np.zeros((2, *self._modes.shape), np.float32)
        size = preconditioner.after_step(residual, 0, direction, smoothed)
        goal = tolerance**2 * size
        if self.iterations:
            image, _ = self._apply(self._modes.copy(), self._modes, weights, strides)
            size = preconditioner.after_step(residual, 1, image, smoothed)
        before, step = np.inf, 0.0
        for _ in range(most_steps):
            if size <= goal:
                break
            _turn(self._modes.ravel(), np.float32(step), direction.ravel(), np.float32(size / before), smoothed.ravel())
            image, curvature = self._apply(smoothed, direction, weights, strides)
            step = size / curvature
            size, before = preconditioner.after_step(residual, step, image, smoothed), size
            self.iterations += 1
        self._modes += np.float32(step) * direction
        self.converged = size <= goal
        return from_cosines(self._modes.copy())[: self._blocks]

    def _apply(self, copy: Floats, modes: Floats, weights: Floats, strides: NDArray[np.intp]) -> tuple[Floats, float]:
        """The normal matrix times `modes`, worked out in their `copy`, and the scalar product of that with them."""
        on_lines = from_cosines(copy)
        in_parallel(_through_the_data, self._blocks, on_lines, self._lines.position, weights, strides)
        on_lines[self._blocks :] = 0
        image = to_cosines(on_lines)
        return image, _add_prior(image, self._by_mode, self._by_line, modes)

    def _to_modes(self, on_rows: Floats) -> Floats:
        return to_cosines(self._lines.to_lines(on_rows, add_to=np.zeros_like(self._modes)))


@kernel
def _turn(modes: Floats, step: np.float32, direction: Floats, kept: np.float32, smoothed: Floats) -> None:
    """Take the last step, and leave the next direction in both `direction` and `smoothed`."""
    for at in range(len(direction)):
        modes[at] += step * direction[at]
        smoothed[at] = direction[at] = smoothed[at] + kept * direction[at]


@kernel
def _add_prior(image: Floats, by_mode: Floats, by_line: Floats, modes: Floats) -> float:
    """Returns the scalar product of the new `image` and `modes`."""
    product = 0.0
    for mode in range(len(modes)):
        stiffness, values, out, of_this_mode = by_mode[mode], modes[mode], image[mode], np.float32(0)
        for line in range(len(by_line)):
            out[line] += stiffness * by_line[line] * values[line]
            of_this_mode += out[line] * values[line]
        product += float(of_this_mode)
    return product


@kernel
def _through_the_data(
    start: int, stop: int, on_lines: Floats, position: NDArray[np.uint32], weights: Floats, strides: NDArray[np.intp]
) -> None:
    """x = Lᵀ (sum of D weight D) L x, in place. Rows beyond a block's data add nothing, and are passed over."""
    rows, reach = position.shape[1], 1
    for stride in strides:
        reach = max(reach, stride)
    drift, pull, weighted = (
        np.empty(rows, np.float32),
        np.empty(rows, np.float32),
        np.empty(rows + 2 * reach, np.float32),
    )
    for block in range(start, stop):
        first, end = rows, 0
        for weight in weights:
            first, end = _widened_to_hold(weight[block], first, end)
        first, end = max(first - reach, 0), min(end + reach, rows)
        places = position[block, first:end]
        gather(on_lines[block], places, drift)
        pull[:], on_lines[block] = 0, 0
        for term in range(len(strides)):
            _add_normal(drift[: len(places)], weights[term, block, first:end], strides[term], weighted, pull)
        scatter(pull, places, on_lines[block])


@inline
def _widened_to_hold(weight: Floats, first: int, end: int) -> tuple[int, int]:
    """A run of rows, with every row that has a weight."""
    low, high = 0, len(weight)
    while low < first and not weight[low]:
        low += 1
    while high > end and not weight[high - 1]:
        high -= 1
    return low, high


@inline
def _add_normal(drift: Floats, weight: Floats, stride: int, weighted: Floats, out: Floats) -> None:
    """out += D weight D drift. `weighted` is room to work in."""
    weighted[:], half = 0, np.float32(0.5)
    here, below, trust = drift[stride:], drift[2 * stride :], weight[stride:]
    centre, inner = weighted[stride:], weighted[2 * stride :]
    for row in range(len(below)):
        inner[row] = trust[row] * (here[row] - half * (drift[row] + below[row]))
    for row in range(len(drift)):
        out[row] += centre[row] - half * (weighted[row] + inner[row])
