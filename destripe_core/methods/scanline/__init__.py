"""The default method: a statistical fit of the detector pattern, the faults of single lines and each line's drift.

Detection has fitted the pattern and the faults. The drift is solved here, on block means of the ripple, twice. The
first pass trusts pixels that are quiet along the row. The second judges them from the image as the first corrected
it, so edges that run along the rows lose their weight too, and it takes out what a guide band shows to be cloud.
Last, waves that stand far above the drift are given back to the scene.
Only the stripe layer is interpolated; the scene is never resampled.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field
from scipy import ndimage

from destripe_core.arrays import Floats
from destripe_core.detection import Analysis
from destripe_core.geometry import stride_of
from destripe_core.methods.base import Estimate, Method
from destripe_core.methods.scanline.drift import DriftSolver
from destripe_core.methods.scanline.guide import fit_guide
from destripe_core.methods.scanline.layer import Layer
from destripe_core.methods.scanline.scene_waves import scene_in
from destripe_core.models import Model
from destripe_core.solvers.estimate import FittedStripes
from destripe_core.stripes.ripple import Ripple, measure_ripple, second_difference

# The precision of a block mean for each unit of pixel weight, by the stride of its second difference.
_FIRST_PASS = 0.25
_SECOND_PASS = {1: 0.45, 3: 0.12}
# Restless lines must be nearly gone after the first pass, or the second would take them for cloud.
_FIRST_PASS_STEPS, _FIRST_PASS_STEPS_IF_RESTLESS = 3, 15
# A block's weight falls off where its ripple is this many times the rms that its lines are expected to have.
_OUTLIER = 4.0


class Parameters(Model):
    strength: float = Field(
        1.0,
        ge=0,
        le=100,
        description="Scales the drift's measured variance. Higher removes more; 0 fits the pattern only.",
    )
    gain_reach: float = Field(
        1000.0,
        ge=0,
        description="Hold the response beyond this many standard deviations of the quiet pixels' levels. "
        "By default it is followed to the brightest cloud and the hottest land.",
    )
    use_guide: bool = Field(True, description="In a granule, let its 12 or 10.8 µm band tell cloud from stripe.")
    max_iterations: int = Field(40, ge=1, le=1000, description="The most conjugate-gradient steps in the second pass.")
    tolerance: float = Field(
        0.017, gt=0, lt=1, description="Stop when the residual is this share of the right-hand side."
    )


def estimate(analysis: Analysis, parameters: Parameters) -> Estimate:
    field, model, lines = analysis.field, analysis.drift, analysis.lines
    if not analysis.detection.striped:
        return Estimate(np.zeros(field.shape, np.float32))
    layer, steady = Layer.of(analysis, parameters.gain_reach), analysis.steady
    if not model.is_worth_fitting or not parameters.strength:
        return Estimate(layer.stripes(steady), fitted=_fitted(analysis, layer, steady))

    solver = DriftSolver(lines, parameters.strength * model.spectrum, model.variance)
    first = _without_outliers(analysis, _excess_variance(analysis))
    steps = _FIRST_PASS_STEPS_IF_RESTLESS if model.restless.any() else _FIRST_PASS_STEPS
    drift = lines.to_rows(solver.solve([(first, _FIRST_PASS)], steps, parameters.tolerance))

    corrected = replace(field, values=layer.remainder(steady + drift))
    guide = fit_guide(corrected, analysis.guide) if analysis.guide and parameters.use_guide else None
    observed = []
    for stride, trust in _SECOND_PASS.items():
        ripple = measure_ripple(corrected, stride=stride, destriped=True, guide=guide, like=analysis.ripple)
        # The first pass's drift is put back, so that the second estimates all of it afresh.
        observed.append((replace(ripple, mean=ripple.mean + second_difference(drift, stride)), trust))
    on_lines = solver.solve(observed, parameters.max_iterations, parameters.tolerance)
    present = lines.to_lines((analysis.ripple.quietness > 0).astype(np.float32)) > 0.3
    drift = lines.to_rows(on_lines - scene_in(on_lines, model.variance, present))
    offset = steady + drift
    return Estimate(
        layer.stripes(offset, out=corrected.values),
        solver.iterations,
        solver.converged,
        observed=tuple(observed),
        drift=drift,
        fitted=_fitted(analysis, layer, offset),
    )


def _fitted(analysis: Analysis, layer: Layer, offset: Floats) -> FittedStripes:
    return partial(layer.on_whole_rows, offset, stride=stride_of(analysis.geometry))


def _excess_variance(analysis: Analysis) -> Floats | np.float32:
    """How many times the calm lines' variance is to be expected at each [block, row]."""
    model = analysis.drift
    if not model.restless.any():
        return np.float32(1)
    return analysis.lines.nearest(ndimage.maximum_filter1d(model.variance, 5) / _calm_variance(analysis)).clip(1)


def _calm_variance(analysis: Analysis) -> float:
    return max(float(analysis.drift.variance.min()), 0.3)


def _without_outliers(analysis: Analysis, excess_variance: Floats | np.float32) -> Ripple:
    """An edge along the rows is quiet along them. Only its size tells it from drift, and keeps it out of a pass."""
    ripple, model = analysis.remainder, analysis.drift
    usual = max(model.persistence.variance, float(model.variance.min())) + _calm_variance(analysis) * (
        excess_variance - 1
    )
    excess = np.minimum(ripple.mean * ripple.mean / np.float32(_OUTLIER**2 * usual), 1e6)
    excess = ndimage.maximum_filter1d(excess, 5, axis=1)
    excess *= excess
    excess += 1
    return replace(ripple, weight=ripple.weight / excess)


METHOD = Method(Parameters, estimate)
