"""The stripe error that is left in a band, whichever method corrected it.

The default method's fit is the mean of what the stripes may be, given the image. So the expected square error of any
correction is a sum of three parts:

    (the correction - that fit)²  +  what the scene hides from the fit  +  what the fit's model does not expect

The first includes the rounding to whole counts. The second is the variance of the fit, mostly drift that is smooth
across the lines. The third is measured apart from the model: noise, interference and gross stripes that remain.
All are mean squares over the valid pixels, in the field's units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles
from destripe_core.detection import Analysis
from destripe_core.faults.noise import Noise
from destripe_core.methods import scanline
from destripe_core.methods.base import Estimate
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.ripple import Ripple, response
from destripe_core.stripes.spectrum import harmonics, measure_spectrum

# The weights are averaged over this many samples along and across the lines: 240 columns by 9 rows.
_REACH = (5, 3)
# From this peak ratio on, the lines' shape is certain.
_WELL_FITTED = 100.0
_INFORMATION = np.geomspace(1e-4, 1e5, 19)
# With more bad lines than this, most of the ripple beside them is the scene's, and not the fit's error.
_FEW_LINES = 12
# So many adjacent restless lines are a burst.
_BURST_LINES = 5

# The factor on each term. They were fitted together to the true error in 2,600 cases of `tests/benchmarks/gate.py`,
# which reports on other seeds.
_UNSEEN_DRIFT = 0.009  # Of the ripple's variance: drift under a tenth of its rms passes unseen.
_UNSEEN_GAIN = 0.35  # Of the spectrum's floor at the harmonics, where no peak is certain.
_UNFITTED_PATTERN, _UNFITTED_PATTERN_AFTER_DRIFT = 0.8, 0.06  # The fit of the drift takes most of a pattern along.
_RESPONSE_VARIANCE, _MISPLACED_LINES, _UNFITTED_IMAGES, _LOCAL_PATTERN = 0.87, 0.1, 0.38, 1.1
_RIPPLE_OF_FEW_FAULTS, _RIPPLE_OF_MANY_FAULTS, _POWER_OF_LINES = 0.66, 0.12, 0.0002
_HIDDEN_DRIFT, _HIDDEN_MISFIT, _UNCERTAIN_DRIFT = 0.94, 0.36, 0.126
_DETECTOR_NOISE, _INTERFERENCE, _SWEEP_DRIFT = 1.17, 1.3, 1.17  # Measured on the grid, where resampling damps them.


@dataclass(frozen=True)
class Expectation:
    """What the stripes are expected to be.

    Attributes:
        estimate: The default method's, with its default parameters.
        hidden: The variance about that estimate.
        unexpected: The variance of noise and interference.
    """

    estimate: Estimate
    hidden: float
    unexpected: float

    @classmethod
    def of(cls, analysis: Analysis, noise: Noise) -> Expectation:
        estimate = scanline.estimate(analysis, scanline.Parameters())
        hidden = _hidden(analysis, estimate)
        return cls(replace(estimate, observed=()), hidden, unexpected_variance(noise))


def unexpected_variance(noise: Noise) -> float:
    return (
        _DETECTOR_NOISE * noise.detector_variance
        + _INTERFERENCE * noise.interference_variance
        + _SWEEP_DRIFT * noise.sweep_variance
        + noise.dead_variance
    )


def untouched_error(analysis: Analysis, noise: Noise, variance: float, stray: float) -> float:
    """The rms in counts of a band that is left alone, from its `uncorrected_variance` and that of `stray` stripes."""
    # Nothing is rounded anew. But whole counts turn a stripe of a fraction of one into a larger error, if there is one.
    rounding = min(analysis.detection.amplitude**2, 1 / 12)
    return float((analysis.field.unit**2 * (variance + unexpected_variance(noise) + stray) + rounding) ** 0.5)


def uncorrected_variance(analysis: Analysis) -> float:
    """Of the stripes in an image that is left alone, including what shows too faintly to count as detected."""
    found, unit = analysis.detection, analysis.field.unit
    variance = (found.pattern_amplitude / unit) ** 2 + analysis.faults.power_left
    if analysis.drift.is_worth_fitting or analysis.faults.layer is not None:
        variance += (found.drift_amplitude / unit) ** 2
    return (
        variance + _unfitted_pattern(analysis, _UNFITTED_PATTERN) + _UNSEEN_DRIFT * analysis.drift.persistence.variance
    )


def _unfitted_pattern(analysis: Analysis, share: float) -> float:
    """A `share` of what the spectrum still shows of a pattern too faint to fit well, and the gain that it may hide."""
    period, ripple, field = analysis.geometry.period, analysis.remainder, analysis.field
    if not period or analysis.detection.peak_ratio > _WELL_FITTED or not (as_gain := ripple.as_gain()).weight.any():
        return 0.0
    # Without a peak, a pattern as tall as the floor is as likely as none.
    least = 0.0 if analysis.detection.periodic else 0.3

    def excess_and_floor(seen: Ripple) -> Doubles:
        spectrum, total = measure_spectrum(seen, analysis.scan_rows, field.shape[1]), np.zeros(2)
        # The tallest of a few frequencies is about twice the floor by chance.
        excess = np.maximum(spectrum.power - 2.5 * spectrum.floor, least * spectrum.floor)
        for order in harmonics(period):
            near = spectrum.near(order / period)
            total += 2 * np.array([excess[near].max(), spectrum.floor[near].mean()]) / response(order / period) ** 2
        return total

    # A gain is seen at the levels that the weights favour, and is worth more at those of the other pixels.
    seen_at = float(np.average(np.abs(ripple.level - ripple.quiet_level), weights=as_gain.weight))
    worth = float(np.square(field.sample - ripple.quiet_level).mean()) / seen_at**2
    gain, floor = excess_and_floor(as_gain) * worth
    return float(share * max(excess_and_floor(ripple)[0], gain) + _UNSEEN_GAIN * floor)


def _hidden(analysis: Analysis, estimate: Estimate) -> float:
    model = analysis.drift
    variance = _UNSEEN_DRIFT * model.persistence.variance + _pattern_error(analysis) + _fault_error(analysis)
    variance += analysis.faults.power_left
    if not estimate.observed:
        return variance + _unfitted_pattern(analysis, _UNFITTED_PATTERN) + model.power
    # The drift's own variance was measured through the scene's ripple, and is uncertain by a share of that.
    uncertainty = float(np.sqrt(ndimage.median_filter(model.variance, 5).mean() * model.persistence.variance))
    variance += _unfitted_pattern(analysis, _UNFITTED_PATTERN_AFTER_DRIFT) + _UNCERTAIN_DRIFT * uncertainty
    return variance + _hidden_drift(analysis, estimate.observed)


def _pattern_error(analysis: Analysis) -> float:
    pattern, response = analysis.pattern, analysis.pattern.response
    if response is None:
        return 0.0
    powers = np.square(pattern.amplitudes)
    fit = float(response.variance_by_level @ response.shares(analysis.field.sample))
    # The lines' places err too, more so the weaker the fit, and that costs in proportion to the pattern.
    misplaced = _MISPLACED_LINES * float(np.sqrt(fit * powers.sum()))
    # The images that resampling makes go on beyond those that were fitted.
    images = powers[len(harmonics(response.period)) :]
    unfitted_images = _UNFITTED_IMAGES * float(images.sum() if analysis.geometry.detectors <= 4 else images[-1:].sum())
    return _RESPONSE_VARIANCE * fit + misplaced + unfitted_images + _LOCAL_PATTERN * pattern.local_power


def _fault_error(analysis: Analysis) -> float:
    """From the ripple that persists on and beside the faults after their fit."""
    if analysis.faults.layer is None:
        return 0.0
    ripple = analysis.remainder
    near = (analysis.lines.nearest(ndimage.binary_dilation(analysis.faults.touched)) > 0) & (ripple.quietness > 0)
    near &= ndimage.maximum_filter(np.abs(analysis.faults.layer), 3) > 1
    if not near.any():
        return 0.0
    trust = np.sqrt(ripple.quietness[near] / (1 + ripple.quietness[near]))
    persistent = float(np.average((ripple.mean * np.roll(ripple.mean, 1, axis=0))[near], weights=trust))
    share = float(np.count_nonzero(near) / np.count_nonzero(ripple.quietness))
    faults = analysis.faults
    seen = (
        max(persistent, 0)
        * share
        * (_RIPPLE_OF_MANY_FAULTS if faults.whole_lines > _FEW_LINES else _RIPPLE_OF_FEW_FAULTS)
    )
    # What is smooth across a thick fault leaves no ripple.
    return seen + faults.power * _POWER_OF_LINES


def _hidden_drift(analysis: Analysis, observed: tuple[tuple[Ripple, float], ...]) -> float:
    """The Wiener filter's error, taken at each place as if that place's weights held everywhere.

    For a line of variance v, it is v times the mean over the modes k and the frequencies f across the lines of
    spectrum[k] / (1 + v * weight * spectrum[k] * seen[f]), where `seen` is the squared response of the ripple.
    """
    model, sample = analysis.drift, np.s_[::3, ::3]
    lines = LineMap(analysis.lines.position[sample], analysis.lines.lines)
    present = analysis.ripple.quietness[sample] > 0
    if not present.any():
        return model.power
    weights = [ripple.weight[sample] * np.float32(trust) for ripple, trust in observed]
    frequency = (np.arange(64) + 0.5) / 128
    seen = sum(
        float(weight.mean()) * response(frequency, ripple.stride) ** 2
        for weight, (ripple, _) in zip(weights, observed, strict=True)
    ) / max(float(weights[0].mean()), 1e-30)
    variance = lines.nearest(model.variance)[present]
    information = np.log(np.maximum(ndimage.uniform_filter(weights[0], _REACH)[present] * variance, _INFORMATION[0]))

    def hidden_share(seen: Doubles) -> Doubles:
        modes = model.spectrum[:, None]
        shares = [(modes / (1 + level * modes * seen)).mean() for level in _INFORMATION]
        return np.asarray(np.exp(np.interp(information, np.log(_INFORMATION), np.log(shares))))

    share = _HIDDEN_DRIFT * hidden_share(np.asarray(seen))
    if model.restless.any():
        # Restless lines that are neither a burst nor alone are mostly what the fit of a fault has left.
        in_a_burst = ndimage.binary_opening(model.restless, np.ones(_BURST_LINES, bool))
        share *= lines.nearest(np.where(model.restless & ~in_a_burst, _HIDDEN_MISFIT / _HIDDEN_DRIFT, 1))[present]
        # A restless line between calm ones is seen against them at every frequency.
        alone = lines.nearest(model.variance > 3 * ndimage.median_filter(model.variance, 5))[present]
        share = np.where(alone, _HIDDEN_DRIFT * hidden_share(0.1 * np.asarray(seen) + 0.15), share)
    return float(np.mean(variance * share))
