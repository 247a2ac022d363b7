"""Statistical linear destriping: one offset o for each line, min Σ √(δ² + (∇y (f − o))²) + λ ‖o‖² / 2.

Carfantan and Idier, 2010. Solved by reweighted least squares, each step of which is tridiagonal.
"""

from __future__ import annotations

import numpy as np
from pydantic import Field
from scipy import linalg

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.kernels import in_parallel, kernel
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.models import Model
from destripe_core.solvers.scan_view import ScanView


class Parameters(Model):
    weight: float = Field(0.02, gt=0, description="λ, for each column and stripe amplitude. Higher removes less.")
    delta: float = Field(0.25, gt=0, description="δ, in mean steps along a line. Larger steps across count as edges.")
    max_iterations: int = Field(100, ge=1, le=10_000, description="The most reweightings.")
    tolerance: float = Field(0.003, gt=0, lt=1, description="Stop when a step changes the offsets by this share.")


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    lines, columns = view.values.shape
    prior = parameters.weight * columns / view.amplitude
    offsets, iteration, converged = np.zeros(lines), 0, lines < 2
    while iteration < parameters.max_iterations and not converged:
        sums = np.zeros((2, lines + 1))
        in_parallel(_reweight, lines - 1, view.values, view.valid, offsets, parameters.delta * view.texture, sums)
        weight, pull = sums
        system = np.array([-weight[:-1], prior + weight[:-1] + weight[1:]])
        offsets, before = linalg.solveh_banded(system, pull[:-1] - pull[1:], check_finite=False), offsets
        iteration += 1
        converged = bool(np.square(offsets - before).sum() <= parameters.tolerance**2 * np.square(offsets).sum())
    return Estimate(np.repeat(offsets.astype(np.float32)[:, None], columns, axis=1), iteration, converged)


@kernel
def _reweight(
    start: int, stop: int, values: Floats, valid: Mask, offsets: Doubles, delta: float, sums: Doubles
) -> None:
    """For the step into each line: the sum of the weights, and of the weighted steps."""
    for line in range(start, stop):
        known, floor = np.float32(offsets[line + 1] - offsets[line]), np.float32(delta * delta)
        total = pull = np.float32(0)
        for column in range(values.shape[1]):
            step = values[line + 1, column] - values[line, column]
            weight = np.float32(valid[line, column] & valid[line + 1, column]) / np.sqrt(floor + (step - known) ** 2)
            total += weight
            pull += weight * step
        sums[0, line + 1], sums[1, line + 1] = total, pull


METHOD = on_scan_lines(Parameters, estimate)
