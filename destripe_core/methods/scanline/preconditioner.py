"""A matrix that is close to the drift's normal matrix, and quick to solve.

With the weights averaged over the image, the data tie a line only to its two neighbours on either side, in the same
cosine mode. Each mode is then a banded system, which is factorised as L D Lᵀ. The kernels take all the modes at once,
which is many times quicker than LAPACK's banded solver on one after the other.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import in_parallel, kernel

# A second difference over more than one row is stood in for by a squared first difference of this many times its
# weight. From 6 to 20 the solver takes the same number of steps on a disk.
_AS_FIRST_DIFFERENCE = 8.0


class Preconditioner:
    """`terms` are weights on [block, row], each with its stride. The `prior` is on [line, mode]."""

    def __init__(self, terms: Sequence[tuple[Floats, int]], prior: Floats) -> None:
        second = sum(float(weight[::3].mean()) for weight, stride in terms if stride == 1)
        first = _AS_FIRST_DIFFERENCE * sum(float(weight[::3].mean()) for weight, stride in terms if stride > 1)
        bands = np.array([2 * first + 1.5 * second, -first - second, second / 4])
        # Two empty lines at each end spare the kernels a special case there.
        self._factors = np.zeros((3, len(prior) + 4, prior.shape[1]), np.float32)
        _factorise(bands, prior, np.zeros((3, prior.shape[1])), *self._factors)

    def solve(self, residual: Floats) -> Floats:
        """Both are on [line, mode]."""
        out = np.zeros(self._factors.shape[1:], np.float32)
        in_parallel(_substitute, residual.shape[1], *self._factors, residual, out)
        return out[2:-2]


@kernel
def _factorise(bands: Doubles, prior: Floats, last: Doubles, inverse: Floats, near: Floats, far: Floats) -> None:
    """1 / D and the two diagonals of L. `bands` is the data's part of the main diagonal, and of the two beside it.

    `last` carries, in double precision, 1 / D of the two lines before and the near diagonal of the one before.
    """
    main, beside, beyond = bands[0], bands[1], bands[2]
    for line in range(len(prior)):
        for mode in range(prior.shape[1]):
            tie, own = beside - beyond * last[2, mode], np.float64(prior[line, mode])
            to_near, to_far = tie * last[0, mode], beyond * last[1, mode]
            pivot = max(main + own - to_far * beyond - to_near * tie, own)
            last[0, mode], last[1, mode], last[2, mode] = 1 / pivot, last[0, mode], to_near
            inverse[line + 2, mode], near[line + 2, mode], far[line + 2, mode] = 1 / pivot, to_near, to_far


@kernel
def _substitute(
    start: int, stop: int, inverse: Floats, near: Floats, far: Floats, residual: Floats, out: Floats
) -> None:
    lines, first, end = len(residual), np.uint64(start), np.uint64(stop)
    for line in range(2, lines + 2):
        for mode in range(first, end):
            earlier = near[line, mode] * out[line - 1, mode] + far[line, mode] * out[line - 2, mode]
            out[line, mode] = residual[line - 2, mode] - earlier
    for line in range(lines + 1, 1, -1):
        for mode in range(first, end):
            later = near[line + 1, mode] * out[line + 1, mode] + far[line + 2, mode] * out[line + 2, mode]
            out[line, mode] = inverse[line, mode] * out[line, mode] - later
