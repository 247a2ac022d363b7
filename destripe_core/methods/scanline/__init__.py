"""The default method: a statistical fit of the detector pattern and of each scan line's drift.

It runs on block means of the ripple, twice. The first pass trusts pixels that are quiet along the row. The second
judges them from the image as the first corrected it, so edges that run along the rows lose their weight too, and it
takes out what a guide band shows to be cloud. Only the stripe layer is interpolated; the scene is never resampled.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy import ndimage

from destripe_core.analysis.ripple import measure_ripple, second_difference
from destripe_core.arrays import Floats
from destripe_core.detection import Analysis
from destripe_core.methods.base import Estimate, Method
from destripe_core.methods.scanline.drift import DriftSolver
from destripe_core.methods.scanline.guide import fit_guide
from destripe_core.methods.scanline.layer import Levels, full_width
from destripe_core.models import Model
from destripe_core.solvers.boxes import box_maximum

# The precision of a block mean for each unit of pixel weight, by the stride of its second difference.
_FIRST_PASS = 0.25
_SECOND_PASS = {1: 0.45, 3: 0.12}
_FIRST_PASS_STEPS = 3
_OUTLIER = 4.0  # Times the usual ripple.
_IMPLAUSIBLE, _PATCH = 3.5, (3, 17)  # Times the usual rms, over so many blocks and rows.
# Standard errors of drift from which it is worth fitting in a band that is being corrected anyway.
_DRIFT_SIGNIFICANCE = 2.5


class Parameters(Model):
    strength: float = Field(
        1.0,
        ge=0,
        le=100,
        description="Scales the drift's measured variance. Higher removes more; 0 fits the pattern only.",
    )
    gain_reach: float = Field(
        4.0,
        ge=0,
        description="How far the gain is extrapolated, in standard deviations of the levels that it was fitted on.",
    )
    use_guide: bool = Field(True, description="In a granule, let its 12 or 10.8 µm band tell cloud from stripe.")
    max_iterations: int = Field(40, ge=1, le=1000, description="The most conjugate-gradient steps in the second pass.")
    tolerance: float = Field(
        0.017, gt=0, lt=1, description="Stop when the residual is this share of the right-hand side."
    )


def estimate(analysis: Analysis, parameters: Parameters) -> Estimate:
    field, pattern = analysis.field, analysis.pattern
    if not analysis.detection.striped:
        return Estimate(np.zeros_like(field.values))
    level = Levels.measured(analysis, parameters.gain_reach)
    spectrum = parameters.strength * analysis.drift.drift_spectrum(len(pattern.offset))
    steady = pattern.offset + analysis.bad_lines.offset
    if analysis.drift.significance < _DRIFT_SIGNIFICANCE or not spectrum.any():
        return Estimate(full_width(field, steady, pattern.gain, level))

    solver = DriftSolver(analysis.lines, spectrum)
    # An edge along the rows is quiet along them. Only its size tells it from drift, and keeps it out of this pass.
    residual, usual = analysis.bad_lines.residual, max(analysis.drift.variance, float(spectrum.mean()))
    excess = box_maximum(np.minimum(residual * residual / np.float32(_OUTLIER**2 * usual), 1e6), 1, 5)
    excess *= excess
    excess += 1
    first = replace(analysis.ripple, mean=residual, weight=analysis.ripple.weight / excess)
    drift = solver.solve([(first, _FIRST_PASS)], _FIRST_PASS_STEPS, parameters.tolerance)

    corrected = replace(field, values=full_width(field, steady + drift, pattern.gain, level, subtracted=True))
    guide = fit_guide(corrected, analysis.guide) if analysis.guide and parameters.use_guide else None
    plausible, observed = _plausibility(drift, first.weight), []
    for stride, trust in _SECOND_PASS.items():
        ripple = measure_ripple(corrected, stride=stride, destriped=True, guide=guide)
        # The first pass's drift is put back, so that the second estimates all of it afresh.
        observed.append(
            (
                replace(ripple, mean=ripple.mean + second_difference(drift, stride), weight=ripple.weight * plausible),
                trust,
            )
        )
    solver.start_from(drift * plausible)
    drift = solver.solve(observed, parameters.max_iterations, parameters.tolerance)
    stripes = full_width(field, steady + drift, pattern.gain, level, out=corrected.values)
    return Estimate(stripes, solver.iterations, solver.converged)


def _plausibility(drift: Floats, weight: Floats) -> Floats:
    """Near 0 where many lines together have far more drift than is usual. That is a patch of cloud streets."""
    power = ndimage.uniform_filter(drift * drift, _PATCH)
    usual = float(np.median(power[:, ::5][weight[:, ::5] > 0])) if weight[:, ::5].any() else np.inf
    excess = box_maximum(np.minimum(power / np.float32(_IMPLAUSIBLE**2 * usual + 1e-12), 100), *_PATCH)
    return np.asarray(1 / (1 + np.square(np.square(excess))), np.float32)


METHOD = Method(Parameters, estimate)
