"""A matrix that is close to the drift's normal matrix, and quick to solve.

With the weights averaged over the image, the data tie a line only to its two neighbours on either side, in the same
cosine mode. Each mode is then a banded system, which is factorised as L D Lᵀ. Sixteen modes, a *bundle*, are solved at
once.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import in_parallel, kernel
from destripe_core.vectors import LANES, aligned_zeros, load, spread, store, total, transpose_square

# A second difference over more than one row is stood in for by a squared first difference of this many times its
# weight. From 6 to 20 the solver takes the same number of steps on a disk.
_AS_FIRST_DIFFERENCE = 8.0
_BUNDLE = LANES


class Preconditioner:
    """`weights` are on [term, block, row], and each term has its stride. The prior is `by_mode` times `by_line`."""

    def __init__(self, weights: Floats, strides: NDArray[np.intp], by_mode: Floats, by_line: Floats) -> None:
        means = np.array([weight[::3].mean() for weight in weights], np.float64)
        second, first = means[strides == 1].sum(), _AS_FIRST_DIFFERENCE * means[strides > 1].sum()
        bands = np.array([2 * first + 1.5 * second, -first - second, second / 4])
        bundles = np.pad(by_mode, (0, -len(by_mode) % _BUNDLE), "edge").reshape(-1, _BUNDLE)
        self._factors = np.empty((len(bundles), 3, len(by_line) * _BUNDLE), np.float32)
        in_parallel(_factorise, len(bundles), bands, bundles, by_line, self._factors)

    def after_step(self, residual: Floats, step: float, image: Floats, out: Floats) -> float:
        """Take `step * image` from the residual, and solve for what is left into `out`, which may be `image`.

        All are contiguous, on [mode, line]. Returns the scalar product of the residual and the solution.
        """
        sizes = np.zeros(len(self._factors))
        in_parallel(_solve, len(sizes), self._factors, residual, np.float32(step), image, out, sizes)
        return float(sizes.sum())


@kernel
def _factorise(start: int, stop: int, bands: Doubles, bundles: Floats, by_line: Floats, factors: Floats) -> None:
    """1 / D and the two diagonals of L, on [bundle, those three, line and mode].

    `bands` is the data's part of the main diagonal, and of the two beside it.
    """
    for bundle in range(start, stop):
        inverse, earlier, near = np.zeros(_BUNDLE), np.zeros(_BUNDLE), np.zeros(_BUNDLE)
        for line in range(len(by_line)):
            for at in range(_BUNDLE):
                tie, prior = bands[1] - bands[2] * near[at], bundles[bundle, at] * by_line[line]
                far, near[at] = bands[2] * earlier[at], tie * inverse[at]
                pivot = bands[0] + prior - far * bands[2] - near[at] * tie
                earlier[at], inverse[at] = inverse[at], 1 / max(pivot, prior)
                place = np.uint64(line * _BUNDLE + at)
                factors[bundle, 0, place], factors[bundle, 1, place] = inverse[at], near[at]
                factors[bundle, 2, place] = far


@kernel
def _solve(
    start: int,
    stop: int,
    factors: Floats,
    residual: Floats,
    step: np.float32,
    image: Floats,
    out: Floats,
    sizes: Doubles,
) -> None:
    lines, all_left, all_out = residual.shape[1], residual.ravel(), out.ravel()
    work = aligned_zeros(lines * _BUNDLE)  # On [line, mode].
    for bundle in range(start, stop):
        inverse, near, far, first = factors[bundle, 0], factors[bundle, 1], factors[bundle, 2], bundle * _BUNDLE
        modes = min(_BUNDLE, len(residual) - first)
        for mode in range(first, first + modes):
            left, taken = residual[mode], image[mode]
            for line in range(lines):
                left[line] -= step * taken[line]
        if modes < _BUNDLE:
            work[:] = 0
        squared = lines - lines % LANES if modes == _BUNDLE else 0
        for line in range(0, squared, LANES):
            transpose_square(all_left, first * lines + line, lines, work, line * _BUNDLE, _BUNDLE)
        for line in range(squared, lines):
            for mode in range(modes):
                work[np.uint64(line * _BUNDLE + mode)] = residual[np.uint64(first + mode), line]
        last = before = size = spread(0)
        for at in range(0, len(work), _BUNDLE):
            last, before = load(work, at) - load(far, at) * before - load(near, at) * last, last
            store(work, at, last * load(inverse, at))
            size = size + last * load(work, at)
        last = before = spread(0)
        for at in range(len(work) - _BUNDLE, -1, -_BUNDLE):
            last, before = load(work, at) - load(far, at + 2 * _BUNDLE) * before - load(near, at + _BUNDLE) * last, last
            store(work, at, last)
        sizes[bundle] = total(size)
        for line in range(0, squared, LANES):
            transpose_square(work, line * _BUNDLE, _BUNDLE, all_out, first * lines + line, lines)
        for line in range(squared, lines):
            for mode in range(modes):
                out[np.uint64(first + mode), line] = work[np.uint64(line * _BUNDLE + mode)]
