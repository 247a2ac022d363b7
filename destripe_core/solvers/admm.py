"""One solver for all the total-variation models. Over the stripe layer s of an image f, it minimises

    Σ along · |∇x s|  +  Σ across · |∇y (f − s)|  +  Σ presence · (sparsity · |s| + fidelity · s² / 2)

where x runs along the lines. With `smooth_along` the first term is |∇x (f − s)|, which smooths the scene both ways.

This is ADMM, which for these models is the same as split Bregman, with over-relaxation. Each of the three terms keeps
one array: its argument before shrinking, from which both the split variable and the multiplier follow. The linear
step is exact: a cosine transform along the lines, which reflects at the edges, and a tridiagonal solve across them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import fft

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.kernels import in_parallel, inline, kernel, threads
from destripe_core.methods.base import Estimate
from destripe_core.models import Model

_RELAXATION = np.float32(1.7)
# Fixed, so that the order of additions does not depend on the number of threads.
_STRIP_ROWS = 16


Scale = Annotated[
    float | None,
    Field(gt=0, description="The unit of the weights, in the image's own units. Unset: the stripes' detected rms."),
]


class Stopping(Model):
    max_iterations: int = Field(300, ge=1, le=100_000, description="The most ADMM steps.")
    tolerance: float = Field(0.015, gt=0, lt=1, description="Stop when a step changes the stripe layer by this share.")


@dataclass(frozen=True)
class Problem:
    """`along[r, c]` weighs the step from column c to c + 1, and `across[r, c]` that from row r to r + 1.

    `penalties` are ADMM's, for the three terms. They set the speed and not the answer.
    """

    image: Floats
    along: Floats | float
    across: Floats
    presence: Floats | Mask
    penalties: tuple[float, float, float]
    sparsity: float = 0.0
    fidelity: float = 0.0
    smooth_along: bool = False


def pair_weights(valid: Mask, axis: int, weight: float | Floats) -> Floats:
    """`weight` for each step along an axis that has data at both ends, and 0 for the others."""
    both = valid & np.roll(valid, -1, axis)
    np.moveaxis(both, axis, 0)[-1] = False
    return np.multiply(both, weight, dtype=np.float32)


def solve(problem: Problem, stopping: Stopping) -> Estimate:
    rows, columns = problem.image.shape
    # The padding has no weight in any term, so it leaves the minimum where it is.
    shape = rows, fft.next_fast_len(columns, real=True)
    image, along, across, presence = (np.zeros(shape, np.float32) for _ in range(4))
    image[:, :columns], along[:, :columns] = problem.image, problem.along
    across[:, :columns], presence[:, :columns] = problem.across, problem.presence
    along[:, columns - 1 :] = across[-1] = 0
    along *= np.float32(1 / problem.penalties[0])
    across *= np.float32(1 / problem.penalties[1])
    numbers = np.array([*problem.penalties, problem.sparsity, problem.fidelity, problem.smooth_along], np.float32)
    pivots = _pivots(shape, *problem.penalties)
    stripes, other, held_along, held_across, held_self = (np.zeros(shape, np.float32) for _ in range(5))
    strips = -(-rows // _STRIP_ROWS)
    handed_on, squares = np.zeros((strips, shape[1]), np.float32), np.zeros((strips, 2))
    state = (image, along, across, presence, held_along, held_across, held_self, numbers, handed_on, squares)
    for iteration in range(stopping.max_iterations + 1):
        in_parallel(_shrink, strips, stripes, other, iteration == 0, *state)
        change, size = squares.sum(axis=0)
        converged = bool(iteration > 2 and change <= stopping.tolerance**2 * size)
        if converged or iteration == stopping.max_iterations:
            break
        other[_STRIP_ROWS::_STRIP_ROWS] += handed_on[:-1]
        modes = fft.dct(other, overwrite_x=True, workers=threads())
        in_parallel(_substitute, -(-shape[1] // 64), modes, pivots, numbers[1])
        stripes, other = fft.idct(modes, overwrite_x=True, workers=threads()), stripes
    return Estimate(np.ascontiguousarray(stripes[:, :columns]), iteration, converged)


def _pivots(shape: tuple[int, int], along: float, across: float, own: float) -> Floats:
    """The reciprocal pivots of the tridiagonal system of each cosine mode."""
    rows, columns = shape
    diagonal = own + along * (2 - 2 * np.cos(np.pi * np.arange(columns) / columns))
    pivots, previous = np.empty(shape, np.float32), np.zeros(columns)
    for row in range(rows):
        pivots[row] = previous = 1 / (diagonal + across * ((row > 0) + (row < rows - 1)) - across**2 * previous)
    return pivots


@kernel
def _substitute(start: int, stop: int, modes: Floats, pivots: Floats, across: np.float32) -> None:
    span = slice(64 * start, 64 * stop)
    for row in range(len(modes)):
        here, above, pivot = modes[row, span], modes[max(row - 1, 0), span], pivots[row, span]
        coupling = across if row else np.float32(0)
        for column in range(len(here)):
            here[column] = (here[column] + coupling * above[column]) * pivot[column]
    for row in range(len(modes) - 2, -1, -1):
        here, below, pivot = modes[row, span], modes[row + 1, span], pivots[row, span]
        for column in range(len(here)):
            here[column] += across * pivot[column] * below[column]


@inline
def _step(held: np.float32, argument: np.float32, threshold: np.float32, fresh: bool) -> tuple[np.float32, np.float32]:
    """The new held value of an absolute-value term, and its split variable less its multiplier."""
    if fresh:
        held = argument
    else:
        held += _RELAXATION * (argument - held + min(max(held, -threshold), threshold))
    return held, held - np.float32(2) * min(max(held, -threshold), threshold)


@kernel
def _shrink(
    start: int, stop: int, stripes: Floats, other: Floats, fresh: bool, image: Floats, along: Floats, across: Floats,
    presence: Floats, held_along: Floats, held_across: Floats, held_self: Floats, numbers: Floats, handed_on: Floats,
    squares: Doubles,
) -> None:  # fmt: skip
    """Update all three terms, and replace the previous layer in `other` by the next right-hand side."""
    rows, columns = stripes.shape
    beta_along, beta_across, beta_self, sparsity, fidelity, smooth = numbers
    sideways, downward = np.zeros(columns + 1, np.float32), np.zeros(columns, np.float32)
    for strip in range(start, stop):
        from_above = handed_on[strip]
        from_above[:] = 0
        squares[strip] = 0
        for row in range(strip * _STRIP_ROWS, min(rows, (strip + 1) * _STRIP_ROWS)):
            s, f, held, threshold = stripes[row], image[row], held_along[row], along[row]
            for column in range(columns - 1):
                target = smooth * (f[column + 1] - f[column])
                held[column], pull = _step(held[column], s[column + 1] - s[column] - target, threshold[column], fresh)
                sideways[column + 1] = beta_along * (pull + target)
            below = min(row + 1, rows - 1)
            s_below, f_below, held, threshold = stripes[below], image[below], held_across[row], across[row]
            for column in range(columns):
                target = f_below[column] - f[column]
                held[column], pull = _step(held[column], s_below[column] - s[column] - target, threshold[column], fresh)
                downward[column] = beta_across * (pull + target)
            held, present, out = held_self[row], presence[row], other[row]
            change = size = np.float32(0)
            for column in range(columns):
                change += present[column] * (s[column] - out[column]) ** 2
                size += present[column] * s[column] ** 2
                limit, scale = (
                    present[column] * sparsity / beta_self,
                    beta_self / (beta_self + present[column] * fidelity),
                )
                value = held[column]
                value += _RELAXATION * (s[column] - scale * (value - min(max(value, -limit), limit)))
                held[column] = value
                pull = np.float32(2) * scale * (value - min(max(value, -limit), limit)) - value
                out[column] = (
                    beta_self * pull + sideways[column] - sideways[column + 1] + from_above[column] - downward[column]
                )
            for column in range(columns):
                from_above[column] = downward[column]
            squares[strip, 0] += change
            squares[strip, 1] += size
