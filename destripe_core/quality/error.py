"""The stripe error that is left in a band, whichever method corrected it.

The default method's fit is the mean of what the stripes may be, given the image. So the expected square error of any
correction is a sum of three parts:

    (the correction - that fit)²  +  the variance of that fit  +  the noise that no method subtracts

The first is measured in `metrics`, and includes the rounding to whole counts. The other two are sums of a few `Term`s.
Each term keeps where it lies and how it correlates, and the band's one number is the root of the sum of their means.
Variances are in the field's units squared.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.faults.noise import Noise
from destripe_core.methods import scanline
from destripe_core.methods.base import Estimate
from destripe_core.stripes.ripple import Ripple, response
from destripe_core.stripes.spectrum import harmonics, measure_spectrum

# The six fitted factors, each explained in its term. They were chosen against the true error in about 1,000 cases like
# those of `gate.py` and `errors.py` in `tests/benchmarks`, which report on others.
_HIDDEN_DRIFT, _FAST_DRIFT, _FAST_IN_BURSTS = 0.73, 1.1, 0.2
_LINES_MISPLACED, _IMAGES_UNFITTED, _FAULT_RIPPLE = 0.05, 0.5, 0.6

# In counts squared. The input was rounded too, which the truth shows by about half of the 1/12 that rounding makes.
INPUT_ROUNDING = 1 / 24
# The drift at one place is fitted from about so many blocks and rows around it.
_REACH = (15, 9)
# The ratios of drift to scene at which the filter's error is tabulated.
_INFORMATION = np.geomspace(1e-4, 1e5, 19)
# From this peak ratio on, the pattern is fitted too well to leave a peak.
_WELL_FITTED = 100.0
# The tallest of a few frequencies reaches about this many times the spectrum's floor by chance.
_CHANCE_PEAK = 2.5


class Correlation(Enum):
    """How an error is shared between pixels, and so what becomes of it in a mean over many."""

    WHITE = auto()  # It averages out in both directions.
    ALONG_LINES = auto()  # It lasts along a line. It is new on the next, unless the term's `lasting` says otherwise.
    PERIODIC = auto()  # It lasts along a line, and cancels over the lines of a sweep.


@dataclass(frozen=True)
class Term:
    """One source of error.

    Attributes:
        variance: A map on [block, row], a table over the levels of the pattern's `Response`, or one number for all.
        pixels: For a map or a table: how much of the image each entry stands for.
        lasting: `rows` times the variance of its mean over many `rows`, if its correlation alone does not tell that.
    """

    name: str
    correlation: Correlation
    variance: Floats | Doubles | float
    pixels: Mask | Doubles | None = None
    lasting: Floats | Doubles | float | None = None

    @property
    def lasting_variance(self) -> Floats | Doubles | float:
        if self.lasting is not None:
            return self.lasting
        return self.variance if self.correlation is Correlation.ALONG_LINES else 0.0

    @cached_property
    def mean(self) -> float:
        if self.pixels is not None and not self.pixels.any():
            return 0.0
        return float(np.average(np.asarray(self.variance, np.float64), weights=self.pixels))


def mean_variance(terms: Iterable[Term]) -> float:
    return sum(term.mean for term in terms)


@dataclass(frozen=True)
class Expectation:
    """What the stripes are expected to be.

    Attributes:
        estimate: The default method's, with its default parameters.
        hidden: The variance about that estimate.
        unexpected: The variance of noise and interference.
        terms: Those of both.
    """

    estimate: Estimate
    hidden: float
    unexpected: float
    terms: list[Term]

    @classmethod
    def of(cls, analysis: Analysis, noise: Noise) -> Expectation:
        estimate = scanline.estimate(analysis, scanline.Parameters())
        of_fit, of_noise = fit_terms(analysis, estimate), noise_terms(analysis, noise)
        return cls(replace(estimate, observed=()), mean_variance(of_fit), mean_variance(of_noise), of_fit + of_noise)


def fit_terms(analysis: Analysis, estimate: Estimate) -> list[Term]:
    """The error of the default method's `estimate`."""
    terms = _undetected(analysis) + _pattern_fit(analysis) + _fault_fit(analysis)
    if not estimate.observed:
        return [*terms, _whole_drift(analysis)]
    hidden = _hidden_drift(analysis, estimate.observed)
    return [*terms, hidden, _fast_drift(analysis, hidden)]


def untouched_terms(analysis: Analysis) -> list[Term]:
    """The stripes of an image that is left alone: all that was measured, and what the evidence leaves possible."""
    pattern = (analysis.detection.pattern_amplitude / analysis.field.unit) ** 2
    terms = [_like_the_pattern(analysis, "pattern", pattern), _whole_drift(analysis), *_undetected(analysis)]
    if analysis.faults.layer is not None:
        terms.append(_map(analysis, "faults", Correlation.ALONG_LINES, np.square(analysis.faults.layer)))
    return terms + _uncertain_stretches(analysis)


def noise_terms(analysis: Analysis, noise: Noise) -> list[Term]:
    """What is measured, but no method subtracts."""
    sweeps, dead = noise.sweep_variance, noise.dead_variance
    return [
        _noisy_detector(analysis, noise),
        Term("interference", Correlation.WHITE, noise.interference_variance),
        Term("drift of sweeps", Correlation.ALONG_LINES, sweeps, lasting=sweeps * analysis.geometry.detectors),
        Term("offset of the live detectors", Correlation.ALONG_LINES, dead, lasting=dead * analysis.field.shape[0]),
    ]


def _noisy_detector(analysis: Analysis, noise: Noise) -> Term:
    if noise.noisy_lines is None:
        return Term("noisy detector", Correlation.WHITE, 0.0)
    own = analysis.lines.to_rows(np.tile(noise.noisy_lines, (len(analysis.lines.position), 1))).clip(0)
    return _map(analysis, "noisy detector", Correlation.WHITE, own * (noise.detector_variance / own.mean()))


def untouched_error(analysis: Analysis, noise: Noise, variance: float) -> float:
    """The rms in counts of a band that is left alone, given the `variance` of its stripes."""
    # Nothing is rounded anew. But whole counts turn a stripe of a fraction of one into a larger error, if there is one.
    rounding = min(analysis.detection.amplitude**2, 1 / 12)
    return float((analysis.field.unit**2 * (variance + mean_variance(noise_terms(analysis, noise))) + rounding) ** 0.5)


def _map(analysis: Analysis, name: str, correlation: Correlation, variance: Floats | Doubles) -> Term:
    return Term(name, correlation, np.asarray(variance, np.float32), analysis.ripple.quietness > 0)


def _like_the_pattern(analysis: Analysis, name: str, variance: float) -> Term:
    """With this mean, and largest at the levels where the pattern is: for errors of gain, in the brightest pixels."""
    fitted = analysis.pattern.response
    if fitted is None:
        return Term(name, Correlation.PERIODIC, variance)
    power, shares = np.square(fitted.by_level).sum(axis=(0, 1)) + 1e-30, fitted.shares(analysis.field.sample)
    return Term(name, Correlation.PERIODIC, variance * power / np.average(power, weights=shares), shares)


def _undetected(analysis: Analysis) -> list[Term]:
    """Drift of one standard error of its measurement, and peaks that the spectrum still shows."""
    weight = analysis.remainder.weight.astype(np.float64)
    independent_blocks = max(weight.sum() ** 2 / max(np.square(weight).sum(), 1e-30), 1)
    standard_error = float(analysis.drift.persistence.variance / np.sqrt(independent_blocks))
    return [
        Term("undetected drift", Correlation.ALONG_LINES, standard_error),
        _like_the_pattern(analysis, "unfitted pattern", _unfitted_pattern(analysis)),
    ]


def _unfitted_pattern(analysis: Analysis) -> float:
    """The power that is left at the harmonics beyond chance: as an offset or as a gain, whichever is more."""
    period, ripple, field = analysis.geometry.period, analysis.remainder, analysis.field
    if not period or analysis.detection.peak_ratio > _WELL_FITTED:
        return 0.0
    as_gain = ripple.as_gain()
    if not as_gain.weight.any():
        return 0.0

    def beyond_chance(seen: Ripple) -> float:
        spectrum = measure_spectrum(seen, analysis.scan_rows, field.shape[1])
        excess = np.maximum(spectrum.power - _CHANCE_PEAK * spectrum.floor, 0)
        frequencies = (order / period for order in harmonics(period))
        return float(sum(2 * excess[spectrum.near(at)].max() / response(at) ** 2 for at in frequencies))

    # A gain is seen at the levels that the weights favour, and is worth more at those of the other pixels.
    seen_at = float(np.average(np.abs(ripple.level - ripple.quiet_level), weights=as_gain.weight))
    worth = float(np.square(field.sample - ripple.quiet_level).mean()) / seen_at**2
    return max(beyond_chance(ripple), worth * beyond_chance(as_gain))


def _pattern_fit(analysis: Analysis) -> list[Term]:
    """The variance of the fitted response at each level, and what the pattern has beyond that response.

    The lines' places err too, more so the weaker the fit, and that costs in proportion to the pattern. The part that
    is fitted tile by tile is as likely to be scene as stripe. The images of the pattern, which resampling onto the
    grid leaves at higher frequencies, go on beyond those that were fitted.
    """
    pattern, fitted = analysis.pattern, analysis.pattern.response
    if fitted is None:
        return []
    images = np.square(pattern.amplitudes[len(harmonics(fitted.period)) :])
    if analysis.geometry.detectors > 4:  # Then they are fitted until they have faded, and only the last one tells.
        images = images[-1:]
    by_level = Term("response", Correlation.PERIODIC, fitted.variance_by_level, fitted.shares(analysis.field.sample))
    misplaced = _LINES_MISPLACED * by_level.mean**0.5 * float(np.linalg.norm(pattern.amplitudes))
    return [
        by_level,
        _like_the_pattern(analysis, "misplaced lines", misplaced),
        _like_the_pattern(analysis, "local pattern", pattern.local_power),
        _like_the_pattern(analysis, "unfitted images", _IMAGES_UNFITTED * float(images.sum())),
    ]


def _fault_fit(analysis: Analysis) -> list[Term]:
    """Where a fault was fitted badly, more ripple persists on and beside it than in the image as a whole."""
    if analysis.faults.layer is None:
        return _uncertain_stretches(analysis)
    ripple = analysis.remainder
    near = ndimage.maximum_filter(np.abs(analysis.faults.layer) > 1, 3) & (ripple.quietness > 0)
    excess = 0.0
    if near.any():
        trust = np.sqrt(ripple.quietness / (1 + ripple.quietness))
        persisting = ripple.mean * np.roll(ripple.mean, 1, axis=0)
        excess = float(np.average(persisting[near], weights=trust[near]) - np.average(persisting, weights=trust))
    misfit = _map(analysis, "misfit of faults", Correlation.ALONG_LINES, near * (_FAULT_RIPPLE * max(excess, 0.0)))
    return [misfit, *_uncertain_stretches(analysis)]


def _uncertain_stretches(analysis: Analysis) -> list[Term]:
    left = analysis.faults.variance_left
    return [] if left is None else [_map(analysis, "uncertain stretches", Correlation.ALONG_LINES, left)]


def _whole_drift(analysis: Analysis) -> Term:
    return _map(analysis, "drift", Correlation.ALONG_LINES, analysis.lines.nearest(analysis.drift.variance))


def _fast_drift(analysis: Analysis, hidden: Term) -> Term:
    """Drift that changes within a few blocks is hardly measured, and so hardly removed.

    The more the covariance still falls where it can be measured, the more of that there is. It costs most where most
    of the slow drift stays `hidden` too. A single restless line stands clear of the scene, and does not count. A burst
    does, but the covariance clips it, so it is given the usual share.
    """
    model = analysis.drift
    shared = _shared_with_neighbours(model.variance)
    measured = _FAST_DRIFT * model.persistence.fall * shared.mean() / model.variance.mean()
    variance = float(max(measured, _FAST_IN_BURSTS * (shared.mean() - shared.min())))
    by_place = hidden.variance * (variance / max(hidden.mean, 1e-30))
    return Term("fast drift", Correlation.ALONG_LINES, by_place, hidden.pixels, lasting=variance)


def _shared_with_neighbours(by_line: Doubles) -> Doubles:
    return np.asarray(ndimage.median_filter(by_line, 5))


def _hidden_drift(analysis: Analysis, observed: tuple[tuple[Ripple, float], ...]) -> Term:
    """The Wiener filter's error, taken at each place as if that place's weights held everywhere.

    For a line of variance v, it is v times the mean over the modes k and the frequencies f across the lines of
    spectrum[k] / (1 + v * weight * spectrum[k] * seen[f]), where `seen` is the squared response of the ripple.
    That is small at low frequencies, so most of what stays is drift that neighbouring lines share. The
    formula overstates it, since the spectrum's fastest modes are assumed and not measured; they are `_fast_drift`.
    """
    weight = observed[0][0].weight * np.float32(observed[0][1])
    frequency = (np.arange(64) + 0.5) / 128
    seen = np.zeros_like(frequency)
    for ripple, trust in observed:
        seen += trust * float(ripple.weight.mean()) * response(frequency, ripple.stride) ** 2
    seen /= max(float(weight.mean()), 1e-30)

    modes = analysis.drift.spectrum[:, None]
    shares = [(modes / (1 + level * modes * seen)).mean() for level in _INFORMATION]
    variance = analysis.lines.nearest(analysis.drift.variance)
    information = np.maximum(ndimage.uniform_filter(weight, _REACH) * variance, np.float32(_INFORMATION[0]))
    share = np.exp(np.interp(np.log(information), np.log(_INFORMATION), np.log(shares)))
    hidden = _map(analysis, "hidden drift", Correlation.ALONG_LINES, _HIDDEN_DRIFT * variance * share)
    # Over many rows, all the drift stays that a line has in common with those around it.
    shared = analysis.lines.nearest(_shared_with_neighbours(analysis.drift.variance))
    return replace(hidden, lasting=np.maximum(shared, hidden.variance))
