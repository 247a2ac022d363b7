"""The default method: a statistical fit of the detector pattern and of each scan line's drift.

It runs on block means of the ripple, twice. The first pass trusts pixels that are quiet along the row. The second
judges them from the image as the first corrected it, so edges that run along the rows lose their weight too. Only the
stripe layer is interpolated; the scene is never resampled or smoothed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field

from destripe_core.analysis.ripple import Ripple, measure_ripple
from destripe_core.arrays import Floats
from destripe_core.detection import Analysis
from destripe_core.methods.base import Estimate, Method
from destripe_core.methods.scanline.drift import DriftSolver, second_difference
from destripe_core.methods.scanline.layer import Levels, full_width
from destripe_core.models import Model

# The precision of a block mean for each unit of pixel weight, by the stride of its second difference.
_FIRST_PASS = 0.25
_SECOND_PASS = {1: 0.35, 2: 0.12}
_FIRST_PASS_STEPS = 6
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
    max_iterations: int = Field(40, ge=1, le=1000, description="The most conjugate-gradient steps in the second pass.")
    tolerance: float = Field(
        0.01, gt=0, lt=1, description="Stop when the residual is this share of the right-hand side."
    )


def estimate(analysis: Analysis, parameters: Parameters) -> Estimate:
    field, pattern = analysis.field, analysis.pattern
    if not analysis.detection.striped:
        return Estimate(np.zeros_like(field.values))
    level = Levels.measured(analysis, parameters.gain_reach)
    spectrum = parameters.strength * analysis.drift.drift_spectrum(len(pattern.offset))
    if analysis.drift.significance < _DRIFT_SIGNIFICANCE or not spectrum.any():
        return Estimate(full_width(field, pattern.offset, pattern.gain, level))

    solver = DriftSolver(analysis.lines, spectrum)
    first = replace(analysis.ripple, mean=pattern.residual)
    drift = solver.solve([(first, _FIRST_PASS)], _FIRST_PASS_STEPS, parameters.tolerance)

    layer = full_width(field, pattern.offset + drift, pattern.gain, level, subtracted=True)
    corrected = replace(field, values=layer)
    ripples = {stride: measure_ripple(corrected, stride=stride, destriped=True) for stride in _SECOND_PASS}
    observed = [(_with_drift(ripples[stride], drift), trust) for stride, trust in _SECOND_PASS.items()]
    drift = solver.solve(observed, parameters.max_iterations, parameters.tolerance)
    stripes = full_width(field, pattern.offset + drift, pattern.gain, level, out=layer)
    return Estimate(stripes, solver.iterations, solver.converged)


def _with_drift(ripple: Ripple, drift: Floats) -> Ripple:
    """Put the first pass's drift back, so that the second estimates all of it afresh."""
    return replace(ripple, mean=ripple.mean + second_difference(drift, ripple.stride))


METHOD = Method(Parameters, estimate)
