"""The orthonormal cosine transform down the columns of a short, wide array, in place.

SciPy's takes four columns at a time and copies each out and back, which made it the largest cost of the drift's solver.
Here the transform is a chain of sparse complex matrices: the stages of a Fourier transform of the same length, and
Makhoul's step from that to the cosines. A *bundle* of columns stays in the cache through the whole chain. Half of
them are the real parts and half the imaginary, which the chain as a whole keeps apart, since its product is real.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Floats
from destripe_core.kernels import in_parallel, kernel
from destripe_core.vectors import LANES, aligned_zeros, load, load_whole, spread, store, store_whole

_BUNDLE = 2 * LANES
# A sparse matrix with the same number of terms in each row: their columns and their values, on [row, term].
_Stage = tuple[NDArray[np.intp], NDArray[np.complex128]]


def to_cosines(values: Floats) -> Floats:
    """`values` are contiguous, and are overwritten. A height with small prime factors is quickest."""
    return _transformed(values, inverse=False)


def from_cosines(modes: Floats) -> Floats:
    """The inverse of `to_cosines`, and so its adjoint."""
    return _transformed(modes, inverse=True)


def _transformed(values: Floats, *, inverse: bool) -> Floats:
    in_parallel(_through_the_chain, -(-values.shape[1] // _BUNDLE), values, *_chain(len(values), inverse))
    return values


@lru_cache(maxsize=16)
def _chain(length: int, inverse: bool) -> tuple[NDArray[np.uint32], NDArray[np.uint32], Floats]:
    """Each stage's number of terms, and for all terms in turn their place in a bundle and their two parts."""
    stages = _stages(length)
    if inverse:
        stages = [_transposed(stage) for stage in reversed(stages)]
    columns, values = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*stages, strict=True))
    terms = np.array([stage[0].shape[1] for stage in stages], np.uint32)
    return terms, (columns * _BUNDLE).astype(np.uint32), values.astype(np.complex64).view(np.float32)


def _stages(length: int) -> list[_Stage]:
    rows = np.arange(length)
    # The even samples and then the odd ones, backwards.
    order, done, stages = np.concatenate([rows[::2], rows[1::2][::-1]]), 1, []
    for radix in _radices(length):
        # Stockham's order: row `frequency * left + start` is a transform of every `left`-th sample from `start`.
        done, term = done * radix, np.arange(radix)
        left = length // done
        frequency, start = np.divmod(rows[:, None], left)
        columns = (frequency % (done // radix) * radix + term) * left + start
        stages.append((order[columns], np.exp(-2j * np.pi * frequency * term / done)))
        order = rows
    turn = np.exp(-0.5j * np.pi * rows / length) / np.sqrt(np.where(rows, 2, 4) * length)
    return [*stages, (np.stack([rows, -rows % length], axis=1), np.stack([turn, turn.conj()], axis=1))]


def _radices(length: int) -> list[int]:
    """Factors whose product is `length`. A four costs as much as two twos, in one stage less.

    >>> _radices(360)
    [4, 2, 3, 3, 5]
    """
    if length == 1:
        return []
    radix = next(factor for factor in (4, *range(2, length + 1)) if length % factor == 0)
    return [radix, *_radices(length // radix)]


def _transposed(stage: _Stage) -> _Stage:
    """Every column has as many terms as every row."""
    columns, values = stage
    order = np.argsort(columns, axis=None, kind="stable").reshape(columns.shape)
    return order // columns.shape[1], values.ravel()[order]


@kernel
def _through_the_chain(
    start: int, stop: int, values: Floats, terms: NDArray[np.uint32], places: NDArray[np.uint32], parts: Floats
) -> None:
    size = len(values) * _BUNDLE
    work = aligned_zeros(2 * size)
    for first in range(start * _BUNDLE, stop * _BUNDLE, _BUNDLE):
        for row in range(len(values)):
            store_whole(work, row * _BUNDLE, load(values[row], first))
            store_whole(work, row * _BUNDLE + LANES, load(values[row], first + LANES))
        source, term = 0, np.uint64(0)
        for count in terms:
            target = size - source
            for out in range(target, target + size, _BUNDLE):
                real = imaginary = spread(0)
                for _ in range(count):
                    at, cosine, sine = source + places[term], parts[term + term], parts[term + term + np.uint64(1)]
                    one, other = load_whole(work, at), load_whole(work, at + LANES)
                    real, imaginary = real + cosine * one - sine * other, imaginary + cosine * other + sine * one
                    term += np.uint64(1)
                store_whole(work, out, real)
                store_whole(work, out + LANES, imaginary)
            source = target
        for row in range(len(values)):
            store(values[row], first, load_whole(work, source + row * _BUNDLE))
            store(values[row], first + LANES, load_whole(work, source + row * _BUNDLE + LANES))
