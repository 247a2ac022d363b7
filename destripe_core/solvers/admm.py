"""One solver for all the total-variation models. Over the stripe layer s of an image f, it minimises

    Σ along · |∇x s|  +  Σ across · |∇y (f − s)|  +  Σ presence · (sparsity · |s| + fidelity · s² / 2)

where x runs along the lines. With `smooth_along` the first term is |∇x (f − s)|, which smooths the scene both ways.

This is ADMM, which for these models is the same as split Bregman, with over-relaxation. Each of the three terms keeps
one array: its argument before shrinking, from which both the split variable and the multiplier follow. The linear
step is exact: a cosine transform along the lines, which reflects at the edges, and a tridiagonal solve across them.

With `bin_columns` over 1 the same sum is minimised over layers that are level within each bin. Every pixel's step
across still counts, and all the other work shrinks by that factor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import fft

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.kernels import fft_threads, in_parallel, inline, kernel
from destripe_core.models import Model
from destripe_core.solvers.estimate import Estimate
from destripe_core.upsampling import upsample_columns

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


class Binned(Stopping):
    bin_columns: int | None = Field(
        None,
        ge=1,
        le=256,
        description="The layer has one value for this many columns. Unset: 8, or fewer if it is narrow.",
    )

    def width(self, columns: int) -> int:
        return self.bin_columns or min(8, max(1, columns // 32))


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
    bin_columns: int = 1


def pair_weights(valid: Mask, axis: int, weight: float | Floats) -> Floats:
    """`weight` for each step along an axis that has data at both ends, and 0 for the others."""
    both = valid & np.roll(valid, -1, axis)
    np.moveaxis(both, axis, 0)[-1] = False
    return np.multiply(both, weight, dtype=np.float32)


def solve(problem: Problem, stopping: Stopping) -> Estimate:
    (rows, columns), width = problem.image.shape, problem.bin_columns
    bins = -(-columns // width)
    # The padding has no weight in any term, so it leaves the minimum where it is.
    shape = rows, fft.next_fast_len(bins, real=True)
    beta_along, beta_across, beta_self = problem.penalties
    steps = _in_bins(np.diff(problem.image, axis=0), width, shape)
    across = _in_bins(problem.across[:-1], width, shape)
    across /= beta_across
    presence = _in_bins(problem.presence, width, shape).mean(axis=1)
    along, slopes, stripes, other, held_along, held_self = (np.zeros(shape, np.float32) for _ in range(6))
    held_across = np.zeros_like(steps)
    along[:, : bins - 1] = np.broadcast_to(problem.along, (rows, columns))[:, width - 1 :: width][:, : bins - 1]
    if problem.smooth_along:
        slopes[:, : bins - 1] = np.diff(problem.image, axis=1)
    # A step between bins spans more of the line than one between pixels.
    beta_along /= width
    along /= beta_along
    numbers = np.array(
        [beta_along, beta_across, beta_self * width, problem.sparsity / beta_self, problem.fidelity / beta_self],
        np.float32,
    )
    pivots = _pivots(beta_along, beta_across * width, beta_self * width, shape)
    strips = -(-rows // _STRIP_ROWS)
    handed_on, squares = np.zeros((strips, shape[1]), np.float32), np.zeros((strips, 2))
    terms = (slopes, along, held_along, steps, across, held_across, presence, held_self)
    for iteration in range(stopping.max_iterations + 1):
        in_parallel(_shrink, strips, stripes, other, iteration == 0, *terms, numbers, handed_on, squares)
        change, size = squares.sum(axis=0)
        converged = bool(iteration > 2 and change <= stopping.tolerance**2 * size)
        if converged or iteration == stopping.max_iterations:
            break
        other[_STRIP_ROWS::_STRIP_ROWS] += np.float32(beta_across) * handed_on[:-1]
        modes = fft.dct(other, overwrite_x=True, workers=fft_threads(other))
        _substitute(modes, pivots, np.float32(beta_across * width))
        stripes, other = fft.idct(modes, overwrite_x=True, workers=fft_threads(other)), stripes
    return Estimate(upsample_columns(stripes[:, :bins], width, columns), iteration, converged)


def _in_bins(values: Floats | Mask, width: int, shape: tuple[int, int]) -> Floats:
    """[row, place in the bin, bin], padded with 0 to `shape` rows and bins. Loops over the bins then vectorise."""
    out = np.zeros((shape[0], width, shape[1]), np.float32)
    for place in range(width):
        part = values[:, place::width]
        out[: len(part), place, : part.shape[1]] = part
    return out


def _pivots(along: float, across: float, own: float, shape: tuple[int, int]) -> Floats:
    """The reciprocal pivots of the tridiagonal system of each cosine mode."""
    rows, columns = shape
    diagonal = own + along * (2 - 2 * np.cos(np.pi * np.arange(columns) / columns))
    pivots, previous = np.empty(shape, np.float32), np.zeros(columns)
    for row in range(rows):
        neighbours = int(row > 0) + int(row < rows - 1)
        pivots[row] = previous = 1 / (diagonal + across * neighbours - across**2 * previous)
    return pivots


@kernel
def _substitute(modes: Floats, pivots: Floats, across: np.float32) -> None:
    """Solve each mode's tridiagonal system in place."""
    modes[0] *= pivots[0]
    for row in range(1, len(modes)):
        here, above, pivot = modes[row], modes[row - 1], pivots[row]
        for column in range(len(here)):
            here[column] = (here[column] + across * above[column]) * pivot[column]
    for row in range(len(modes) - 2, -1, -1):
        here, below, pivot = modes[row], modes[row + 1], pivots[row]
        for column in range(len(here)):
            here[column] += across * pivot[column] * below[column]


@inline
def _absolute_term(given: Floats, target: Floats, limit: Floats, held: Floats, fresh: bool, out: Floats) -> None:
    """One row of Σ weight · |given − target|: update `held`, and add what the linear step should aim for to `out`."""
    relaxation = np.float32(1) if fresh else _RELAXATION
    for at in range(len(given)):
        value, most = held[at], limit[at]
        value += relaxation * (given[at] - target[at] - value + min(max(value, -most), most))
        held[at] = value
        out[at] += target[at] + value - np.float32(2) * min(max(value, -most), most)


@inline
def _own_term(
    given: Floats, presence: Floats, sparsity: np.float32, fidelity: np.float32, held: Floats, out: Floats
) -> None:
    for at in range(len(given)):
        value, most, scale = (
            held[at],
            presence[at] * sparsity,
            np.float32(1) / (np.float32(1) + presence[at] * fidelity),
        )
        value += _RELAXATION * (given[at] - scale * (value - min(max(value, -most), most)))
        held[at] = value
        out[at] = np.float32(2) * scale * (value - min(max(value, -most), most)) - value


@kernel
def _shrink(
    start: int, stop: int, stripes: Floats, other: Floats, fresh: bool, slopes: Floats, along: Floats,
    held_along: Floats, steps: Floats, across: Floats, held_across: Floats, presence: Floats, held_self: Floats,
    numbers: Floats, handed_on: Floats, squares: Doubles,
) -> None:  # fmt: skip
    """Update all three terms, and replace the previous layer in `other` by the next right-hand side."""
    rows, columns = stripes.shape
    beta_along, beta_across, beta_self, sparsity, fidelity = numbers
    sideways, downward, given = (
        np.zeros(columns + 1, np.float32),
        np.zeros(columns, np.float32),
        np.zeros(columns, np.float32),
    )
    for strip in range(start, stop):
        from_above = handed_on[strip]
        from_above[:] = 0
        squares[strip] = 0
        for row in range(strip * _STRIP_ROWS, min(rows, (strip + 1) * _STRIP_ROWS)):
            here, below, present, out = stripes[row], stripes[min(row + 1, rows - 1)], presence[row], other[row]
            change = size = np.float32(0)
            for at in range(columns):
                change += present[at] * (here[at] - out[at]) * (here[at] - out[at])
                size += present[at] * here[at] * here[at]
            squares[strip, 0] += change
            squares[strip, 1] += size
            for at in range(columns - 1):
                given[at], sideways[at + 1] = here[at + 1] - here[at], 0
            _absolute_term(given[:-1], slopes[row], along[row], held_along[row], fresh, sideways[1:])
            for at in range(columns):
                given[at], downward[at] = below[at] - here[at], 0
            for phase in range(steps.shape[1]):
                _absolute_term(given, steps[row, phase], across[row, phase], held_across[row, phase], fresh, downward)
            _own_term(here, present, sparsity, fidelity, held_self[row], out)
            for at in range(columns):
                out[at] = beta_self * out[at] + beta_along * (sideways[at] - sideways[at + 1])
            for at in range(columns):
                out[at] += beta_across * (from_above[at] - downward[at])
                from_above[at] = downward[at]
