"""Statistical linear destriping: one offset o for each line, min Σ √(δ² + (∇y (f − o))²) + λ ‖o‖² / 2.

Carfantan and Idier, 2010. Solved by reweighted least squares, each step of which is tridiagonal.
"""

from __future__ import annotations

import numpy as np
from pydantic import Field
from scipy import linalg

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
    steps, paired = np.diff(view.values, axis=0), view.valid[1:] & view.valid[:-1]
    floor = np.float32(parameters.delta * view.texture) ** 2
    offsets, iteration, converged = np.zeros(lines), 0, lines < 2
    while iteration < parameters.max_iterations and not converged:
        weights = paired / np.sqrt(floor + np.square(steps - np.diff(offsets).astype(np.float32)[:, None]))
        # For the step into each line, and a last one out of the image: the sum of the weights, and of weighted steps.
        weight = np.pad(weights.sum(axis=1).astype(np.float64), 1)
        pull = np.pad((weights * steps).sum(axis=1).astype(np.float64), 1)
        system = np.array([-weight[:-1], prior + weight[:-1] + weight[1:]])
        offsets, before = linalg.solveh_banded(system, pull[:-1] - pull[1:], check_finite=False), offsets
        iteration += 1
        converged = bool(np.square(offsets - before).sum() <= parameters.tolerance**2 * np.square(offsets).sum())
    return Estimate(np.repeat(offsets.astype(np.float32)[:, None], columns, axis=1), iteration, converged)


METHOD = on_scan_lines(Parameters, estimate)
