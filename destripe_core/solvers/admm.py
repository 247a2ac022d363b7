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
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy import fft

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import fft_threads, kernel
from destripe_core.models import Model
from destripe_core.solvers.estimate import Estimate
from destripe_core.upsampling import upsample_columns

_RELAXATION = np.float32(1.7)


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


class _Steps(NamedTuple):
    """A term Σ weight · |step − target|. `limit` is the weight over the penalty, and `held` is the solver's state."""

    target: Floats
    limit: Floats
    held: Floats
    penalty: np.float32


class _Size(NamedTuple):
    """The term on the layer's own size. `sparsity` and `fidelity` are over the penalty."""

    presence: Floats
    sparsity: np.float32
    fidelity: np.float32
    held: Floats
    penalty: np.float32


def solve(problem: Problem, stopping: Stopping) -> Estimate:
    (rows, columns), width = problem.image.shape, problem.bin_columns
    bins = -(-columns // width)
    # The padding has no weight in any term, so it leaves the minimum where it is.
    shape = rows, fft.next_fast_len(bins, real=True)
    along, across, size = _along_term(problem, shape), _across_term(problem, shape), _size_term(problem, shape)
    coupling = across.penalty * np.float32(width)
    pivots = _pivots(float(along.penalty), float(coupling), float(size.penalty), shape)
    stripes, other = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for iteration in range(stopping.max_iterations + 1):
        change, power = _shrink(stripes, other, along, across, size, iteration == 0)
        converged = bool(iteration > 2 and change <= stopping.tolerance**2 * power)
        if converged or iteration == stopping.max_iterations:
            break
        modes = fft.dct(other, overwrite_x=True, workers=fft_threads(other))
        _substitute(modes, pivots, coupling)
        stripes, other = fft.idct(modes, overwrite_x=True, workers=fft_threads(other)), stripes
    return Estimate(upsample_columns(stripes[:, :bins], width, columns), iteration, converged)


def _along_term(problem: Problem, shape: tuple[int, int]) -> _Steps:
    """On [row, bin]. A step between bins spans more of the line than one between pixels, and has a lower penalty."""
    width, penalty = problem.bin_columns, problem.penalties[0] / problem.bin_columns
    target, limit, held = (np.zeros(shape, np.float32) for _ in range(3))
    weights = np.broadcast_to(problem.along, problem.image.shape)[:, width - 1 : -1 : width]
    limit[:, : weights.shape[1]] = weights / penalty
    if problem.smooth_along:
        target[:, : weights.shape[1]] = np.diff(problem.image, axis=1)
    return _Steps(target, limit, held, np.float32(penalty))


def _across_term(problem: Problem, shape: tuple[int, int]) -> _Steps:
    width, penalty = problem.bin_columns, problem.penalties[1]
    target = _in_bins(np.diff(problem.image, axis=0), width, shape)
    limit = _in_bins(problem.across[:-1], width, shape)
    limit /= penalty
    return _Steps(target, limit, np.zeros_like(target), np.float32(penalty))


def _size_term(problem: Problem, shape: tuple[int, int]) -> _Size:
    width, penalty = problem.bin_columns, problem.penalties[2]
    presence = _in_bins(problem.presence, width, shape).mean(axis=1)
    sparsity, fidelity = np.float32(problem.sparsity / penalty), np.float32(problem.fidelity / penalty)
    return _Size(presence, sparsity, fidelity, np.zeros_like(presence), np.float32(penalty * width))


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


@kernel
def _shrink(
    stripes: Floats, other: Floats, along: _Steps, across: _Steps, size: _Size, fresh: bool
) -> tuple[float, float]:
    """Update all three terms, and replace the previous layer in `other` by the linear step's right-hand side.

    Returns the sums of the squares of the layer's change, and of the layer.
    """
    rows, columns = stripes.shape
    steps, sideways = np.zeros(columns, np.float32), np.zeros(columns + 1, np.float32)
    downward, from_above = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    change = power = 0.0
    for row in range(rows):
        here, below, present, out = stripes[row], stripes[min(row + 1, rows - 1)], size.presence[row], other[row]
        for at in range(columns):
            change += present[at] * (here[at] - out[at]) ** 2
            power += present[at] * here[at] ** 2

        for at in range(columns - 1):
            steps[at], sideways[at + 1] = here[at + 1] - here[at], 0
        _shrink_steps(steps[:-1], along.target[row], along.limit[row], along.held[row], fresh, sideways[1:])

        for at in range(columns):
            steps[at], downward[at] = below[at] - here[at], 0
        target, limit, held = across.target[row], across.limit[row], across.held[row]
        for place in range(len(target)):
            _shrink_steps(steps, target[place], limit[place], held[place], fresh, downward)

        _shrink_size(here, present, size.sparsity, size.fidelity, size.held[row], out)
        for at in range(columns):
            out[at] *= size.penalty
            out[at] += along.penalty * (sideways[at] - sideways[at + 1])
            out[at] += across.penalty * (from_above[at] - downward[at])
        from_above, downward = downward, from_above
    return change, power


@kernel
def _shrink_steps(given: Floats, target: Floats, limit: Floats, held: Floats, fresh: bool, out: Floats) -> None:
    """One row of a `_Steps`: update `held`, and add what the linear step should aim for to `out`."""
    relaxation = np.float32(1) if fresh else _RELAXATION
    for at in range(len(given)):
        value, most = held[at], limit[at]
        value += relaxation * (given[at] - target[at] - value + min(max(value, -most), most))
        held[at] = value
        out[at] += target[at] + value - np.float32(2) * min(max(value, -most), most)


@kernel
def _shrink_size(
    given: Floats, presence: Floats, sparsity: np.float32, fidelity: np.float32, held: Floats, out: Floats
) -> None:
    """One row of a `_Size`: update `held`, and put what the linear step should aim for into `out`."""
    for at in range(len(given)):
        value, most = held[at], presence[at] * sparsity
        scale = np.float32(1) / (np.float32(1) + presence[at] * fidelity)
        value += _RELAXATION * (given[at] - scale * (value - min(max(value, -most), most)))
        held[at] = value
        out[at] = np.float32(2) * scale * (value - min(max(value, -most), most)) - value
