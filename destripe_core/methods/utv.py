"""Unidirectional total variation: min ‖∇x s‖₁ + λ ‖∇y (f − s)‖₁. Bouali and Ladjal, 2011.

Nothing in the model holds a line's mean in place, so its minimum takes the scene's north-south gradient along with the
stripes. The part of the layer that is smooth across the lines is therefore given back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy import ndimage

from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.methods.l1 import sparse_problem
from destripe_core.solvers.admm import Binned, solve
from destripe_core.solvers.scan_view import ScanView


class Parameters(Binned):
    weight: float | None = Field(
        None, gt=0, le=1e3, description="λ: higher follows shorter stripes. Unset: from the stripes' strength."
    )
    restore_lines: float = Field(
        2.5, ge=0, le=1e3, description="The Gaussian width of what is given back. 0 leaves the model's own minimum."
    )


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    weight = parameters.weight or 0.07 * view.contrast**0.5
    width = parameters.width(view.values.shape[1])
    found = solve(sparse_problem(view, 0.0, weight, 1.0, width), parameters)
    stripes = found.stripes
    if parameters.restore_lines:
        smooth, present = (
            ndimage.gaussian_filter1d(part, parameters.restore_lines, axis=0, output=np.float32, mode="constant")
            for part in (stripes * view.valid, view.valid)
        )
        stripes = (stripes - smooth / np.maximum(present, np.float32(1e-6))) * view.valid
    return replace(found, stripes=stripes, chosen={"weight": weight, "bin_columns": width})


METHOD = on_scan_lines(Parameters, estimate)
