"""The model of `tv`, with weights that fall from 1 in flat areas to 0 at the strongest detail. Liu Yamei."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Floats, Mask
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.methods.tv import Parameters, smoothed
from destripe_core.solvers.scan_view import ScanView


def curvature_weights(values: Floats, valid: Mask) -> Floats:
    """Equation 8, from the difference curvature, which counts as 0 next to missing data."""
    curvature = np.zeros_like(values)
    curvature[1:-1, 1:-1] = _difference_curvature(values)
    curvature *= ndimage.minimum_filter(valid, 3)
    curvature /= max(float(curvature.max()), 1e-12)
    return np.subtract(1, curvature, out=curvature)


def _difference_curvature(u: Floats) -> Floats:
    """How far the second derivatives along and across the gradient differ in size, for all but the border's pixels."""
    here, above, below, left, right = u[1:-1, 1:-1], u[:-2, 1:-1], u[2:, 1:-1], u[1:-1, :-2], u[1:-1, 2:]
    x, y = (right - left) / 2, (below - above) / 2
    xx, yy = right - 2 * here + left, below - 2 * here + above
    cross = x * y * (u[2:, 2:] - u[2:, :-2] - u[:-2, 2:] + u[:-2, :-2]) / 2
    along, across = x * x * xx + cross + y * y * yy, y * y * xx - cross + x * x * yy
    return np.asarray(np.abs(np.abs(along) - np.abs(across)) / (x * x + y * y + 1e-4))


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    return smoothed(view, parameters, curvature_weights)


METHOD = on_scan_lines(Parameters, estimate)
