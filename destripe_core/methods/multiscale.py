"""Hierarchical decomposition: at each level, min ‖∂x (u − v)‖² + λ ‖∂y u‖² on the residual v, with λ halved.

Huo, He and Zhou, Optics and Precision Engineering 25(1), 2017. The last residual is the stripe layer. Stopping each
level after a few Gauss-Seidel sweeps is part of the method: solved exactly, it would give every row the same mean.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field
from scipy import fft

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.holes import fill_along
from destripe_core.kernels import in_parallel, kernel
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.models import Model
from destripe_core.solvers.blocks import bin_columns, line_means
from destripe_core.solvers.scan_view import ScanView
from destripe_core.upsampling import upsample_columns

_EPSILON = 1e-6


class Parameters(Model):
    lambda0: float = Field(15.0, gt=0, le=1e6, description="λ at the first level.")
    sweeps: int = Field(10, ge=1, le=10_000, description="Gauss-Seidel sweeps a level. More removes broader stripes.")
    max_levels: int = Field(16, ge=1, le=40, description="Each further level gives more detail back to the scene.")
    stop: Literal["amplitude", "id"] = Field(
        "amplitude", description="End when the residual is no larger than the detected stripes, or when ID is reached."
    )
    target_id: float = Field(0.99, le=1, description='The ID at which `stop = "id"` ends.')
    bin_columns: int | None = Field(
        None, ge=1, description="Work on means over this many columns. Unset: more, the weaker the stripes."
    )


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    columns = view.values.shape[1]
    width = parameters.bin_columns or -(
        -columns // int(np.clip(round(columns * view.contrast / 20), min(2, columns), columns))
    )
    image, valid = bin_columns(view.values, view.valid, width)
    # Of weak stripes only a part can be told from the scene, and a residual as large as they are would be mostly scene.
    goal = 0.8 * view.amplitude * (view.contrast / (view.contrast + 0.02)) ** 0.5
    residual, level, converged = image * valid, 0, False
    while level < parameters.max_levels and not converged:
        coarser, residual = residual, decompose(residual, valid, parameters.lambda0 / 2**level, parameters.sweeps)
        before, size, level = _rms(coarser, valid), _rms(residual, valid), level + 1
        if parameters.stop == "id":
            converged = _image_distortion(image, image - residual, valid) >= parameters.target_id
        elif converged := size <= goal:
            # Late levels halve the residual, so only as much of the last is given back as reaches the goal.
            residual = residual + (coarser - residual) * np.float32((goal - size) / (before - size) if level > 1 else 0)
        converged |= abs(before - size) <= _EPSILON * size
    stripes = upsample_columns(fill_along(residual, valid), width, columns)
    return Estimate(stripes, level * parameters.sweeps, converged, {"bin_columns": width})


def _image_distortion(before: Floats, after: Floats, valid: Mask) -> float:
    """The paper's ID: 1 less the relative change of the power spectrum along the lines."""
    old, new = _power_along(before, valid), _power_along(after, valid)
    return float(1 - np.abs(new - old).sum() / old.sum()) if old.any() else 0.0


def _power_along(values: Floats, valid: Mask) -> Doubles:
    spectra = fft.rfft((values - line_means(values, valid)) * valid)
    return np.asarray(np.square(np.abs(spectra)).sum(axis=0, dtype=np.float64))


def _rms(values: Floats, valid: Mask) -> float:
    """With the largest lines held down, so that the limb does not decide when to stop."""
    power, pixels = np.square(values).sum(axis=1, dtype=np.float64), valid.sum(axis=1)
    each = power[pixels > 0] / pixels[pixels > 0]
    return float(np.sqrt(np.minimum(each, np.quantile(each, 0.9)).mean())) if each.size else 0.0


def decompose(residual: Floats, valid: Mask, weight: float, sweeps: int) -> Floats:
    """One level's new residual, v − u, by red-black sweeps from u = v. A missing neighbour is like the image's edge."""
    present = np.pad(valid, 1).astype(np.float32)
    given, removed = np.pad(residual, 1), np.zeros_like(present)
    for _ in range(sweeps):
        for colour in (0, 1):
            in_parallel(_sweep, len(residual), given, present, np.float32(weight), colour, removed)
    return removed[1:-1, 1:-1]


@kernel
def _sweep(
    start: int, stop: int, given: Floats, present: Floats, weight: np.float32, colour: int, removed: Floats
) -> None:
    """The paper's equation 9, written for v − u, which is small and so keeps its precision in float32."""
    for row in range(start + 1, stop + 1):
        above, here, below = present[row - 1], present[row], present[row + 1]
        for column in range(1 + (row + 1 + colour) % 2, given.shape[1] - 1, 2):
            value = given[row, column]
            down = above[column] * (value - given[row - 1, column] + removed[row - 1, column])
            down += below[column] * (value - given[row + 1, column] + removed[row + 1, column])
            # A pixel alone in its row still has to pay for changing, or no λ would ever give it back.
            neighbours = max(here[column - 1] + here[column + 1], np.float32(1)) + weight * (
                above[column] + below[column]
            )
            total = removed[row, column - 1] + removed[row, column + 1] + weight * down
            removed[row, column] = here[column] * total / neighbours


METHOD = on_scan_lines(Parameters, estimate)
