"""The model of `tv`, with weights that fall from 1 in flat areas to 0 at the strongest detail. Liu Yamei."""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import in_parallel, kernel
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.methods.tv import Parameters, smoothed
from destripe_core.solvers.scan_view import ScanView


def curvature_weights(values: Floats, valid: Mask) -> Floats:
    """Equation 8, from the difference curvature."""
    curvature = np.zeros_like(values)
    in_parallel(_difference_curvature, len(values), values, valid, curvature)
    curvature /= max(float(curvature.max()), 1e-12)
    return np.subtract(1, curvature, out=curvature)


@kernel
def _difference_curvature(start: int, stop: int, u: Floats, valid: Mask, out: Floats) -> None:
    """How far the second derivatives along and across the gradient differ in size; 0 next to missing data."""
    for r in range(max(start, 1), min(stop, len(u) - 1)):
        for c in range(1, u.shape[1] - 1):
            whole = True
            for row in range(r - 1, r + 2):
                whole &= valid[row, c - 1] & valid[row, c] & valid[row, c + 1]
            x, y = (u[r, c + 1] - u[r, c - 1]) / 2, (u[r + 1, c] - u[r - 1, c]) / 2
            xx, yy = u[r, c + 1] - 2 * u[r, c] + u[r, c - 1], u[r + 1, c] - 2 * u[r, c] + u[r - 1, c]
            xy = (u[r + 1, c + 1] - u[r + 1, c - 1] - u[r - 1, c + 1] + u[r - 1, c - 1]) / 4
            along, across = x * x * xx + 2 * x * y * xy + y * y * yy, y * y * xx - 2 * x * y * xy + x * x * yy
            out[r, c] = whole * abs(abs(along) - abs(across)) / (x * x + y * y + 1e-4)


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    return smoothed(view, parameters, curvature_weights)


METHOD = on_scan_lines(Parameters, estimate)
