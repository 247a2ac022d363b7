"""The stripe error that is left in a band, whichever method corrected it.

The default method's fit is the mean of what the stripes may be, given the image. So the expected square error of any
correction is a sum of three parts:

    (the correction - that fit)²  +  what the scene hides from the fit  +  what the fit's model does not expect

The first includes the rounding to whole counts. The second is the variance of the fit, mostly drift that is smooth
across the lines. The third is measured apart from the model: noise, interference and gross stripes that remain.
All are mean squares over the valid pixels, in the field's units. The bare factors below were fitted to the truth
on cases of `tests/benchmarks/gate.py`, which reports on other seeds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from destripe_core.analysis.lines import LineMap
from destripe_core.analysis.ripple import Ripple, response
from destripe_core.analysis.spectrum import harmonics, measure_spectrum
from destripe_core.arrays import Doubles
from destripe_core.detection import Analysis
from destripe_core.faults.noise import Noise
from destripe_core.methods import scanline
from destripe_core.methods.base import Estimate
from destripe_core.solvers.boxes import box_maximum, box_mean

# The weights are averaged over this many samples along and across the lines: 240 columns by 9 rows.
_REACH = (5, 3)
# Drift under about a tenth of the ripple's rms passes unseen.
_UNSEEN = 0.008
# From this peak ratio on, the lines' shape is certain.
_WELL_FITTED = 100.0
_INFORMATION = np.geomspace(1e-4, 1e5, 19)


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
        return cls(estimate, _hidden(analysis, estimate), unexpected_variance(noise))


def unexpected_variance(noise: Noise) -> float:
    """The first two are measured on the grid, at the highest frequencies across the lines, which resampling damps."""
    return 1.25 * noise.detector_variance + 1.35 * noise.interference_variance + noise.sweep_variance


def uncorrected_variance(analysis: Analysis) -> float:
    """Of the stripes in an image that is left alone, including what shows too faintly to count as detected."""
    found, unit = analysis.detection, analysis.field.unit
    variance = (found.pattern_amplitude / unit) ** 2
    if analysis.drift.is_worth_fitting or analysis.faults.layer is not None:
        variance += (found.drift_amplitude / unit) ** 2
    return variance + _unfitted_pattern(analysis) + _UNSEEN * analysis.drift.persistence.variance


def _unfitted_pattern(analysis: Analysis) -> float:
    """What the spectrum still shows of a pattern that was too faint to detect, or to fit well."""
    period, ripple, field = analysis.geometry.period, analysis.remainder, analysis.field
    if not period or analysis.detection.peak_ratio > _WELL_FITTED or not (as_gain := ripple.as_gain()).weight.any():
        return 0.0
    # Without a peak, a pattern as tall as the floor is as likely as none.
    least = 0.0 if analysis.detection.periodic else 0.3

    def power_in(seen: Ripple) -> float:
        spectrum = measure_spectrum(seen, analysis.scan_rows, field.values.shape[1])
        # The tallest of a few frequencies is about twice the floor by chance.
        excess = np.maximum(spectrum.power - 2.5 * spectrum.floor, least * spectrum.floor)
        return 2 * sum(
            float(excess[spectrum.near(n / period)].max() / response(n / period) ** 2) for n in harmonics(period)
        )

    # A gain is seen at the levels that the weights favour, and is worth more at those of the other pixels.
    seen_at = float(np.average(np.abs(ripple.level - ripple.quiet_level), weights=as_gain.weight))
    worth = float(np.square(field.sample - ripple.quiet_level).mean()) / seen_at**2
    return max(power_in(ripple), power_in(as_gain) * worth)


def _hidden(analysis: Analysis, estimate: Estimate) -> float:
    model = analysis.drift
    variance = _UNSEEN * model.persistence.variance + _pattern_error(analysis) + _fault_error(analysis)
    # The fit of the drift takes most of a pattern along.
    variance += _unfitted_pattern(analysis) * (0.2 if estimate.observed else 1)
    if not estimate.observed:
        return variance + 0.8 * model.power
    # The drift's own variance was measured through the scene's ripple, and is uncertain by a share of that.
    uncertainty = 0.1 * float(np.sqrt(ndimage.median_filter(model.variance, 5).mean() * model.persistence.variance))
    return variance + _hidden_drift(analysis, estimate.observed) + uncertainty


def _pattern_error(analysis: Analysis) -> float:
    pattern, response = analysis.pattern, analysis.pattern.response
    if response is None:
        return 0.0
    powers = np.square(pattern.amplitudes)
    fit = float(response.variance_by_level @ response.shares(analysis.field.sample))
    # The lines' places err too, more so the weaker the fit, and that costs in proportion to the pattern.
    misplaced = 0.12 * float(np.sqrt(fit * powers.sum()))
    # The images that resampling makes go on beyond those that were fitted.
    unfitted_images = 0.43 * float(powers[len(harmonics(response.period)) :].sum())
    return fit + misplaced + unfitted_images + pattern.local_power


def _fault_error(analysis: Analysis) -> float:
    """From the ripple that persists on and beside the faults after their fit."""
    if analysis.faults.layer is None:
        return 0.0
    ripple = analysis.remainder
    near = (analysis.lines.nearest(ndimage.binary_dilation(analysis.faults.touched)) > 0) & (ripple.quietness > 0)
    near &= box_maximum(np.abs(analysis.faults.layer), 3, 3) > 1
    if not near.any():
        return 0.0
    trust = np.sqrt(ripple.quietness[near] / (1 + ripple.quietness[near]))
    persistent = float(np.average((ripple.mean * np.roll(ripple.mean, 1, axis=0))[near], weights=trust))
    share = float(np.count_nonzero(near) / np.count_nonzero(ripple.quietness))
    # What is smooth across a thick fault leaves no ripple.
    return 0.3 * max(persistent, 0) * share + 0.001 * analysis.faults.power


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
    information = np.log(np.maximum(box_mean(weights[0], *_REACH)[present] * variance, _INFORMATION[0]))

    def hidden_share(seen: Doubles) -> Doubles:
        modes = model.spectrum[:, None]
        shares = [(modes / (1 + level * modes * seen)).mean() for level in _INFORMATION]
        return np.asarray(np.exp(np.interp(information, np.log(_INFORMATION), np.log(shares))))

    share = hidden_share(np.asarray(seen))
    if model.restless.any():
        # A restless line between calm ones is seen against them at every frequency.
        alone = lines.nearest(model.variance > 3 * ndimage.median_filter(model.variance, 5))[present]
        share = np.where(alone, hidden_share(0.1 * np.asarray(seen) + 0.15), share)
    # The scene is less white than the filter assumes, which matters most where the drift is weak.
    return float(np.mean(variance * share * lines.nearest(np.where(model.restless, 0.85, 1.17))[present]))
