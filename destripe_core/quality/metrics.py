"""All the metrics of one correction."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from destripe_core.arrays import Counts, Field
from destripe_core.band import Band
from destripe_core.detection import Analysis, measure_noise
from destripe_core.faults.noise import Noise
from destripe_core.quality import windows
from destripe_core.quality.error import INPUT_ROUNDING, Expectation, mean_variance, untouched_error, untouched_terms
from destripe_core.quality.leak import Sums, scene_leak
from destripe_core.quality.neighbour import Neighbour
from destripe_core.quality.steps import Steps
from destripe_core.quality.windows import Calibrate, Windows, ratio
from destripe_core.quality.worst import WorstStripe, worst_stripe
from destripe_core.records import Metrics
from destripe_core.stripes.geometry_fit import EXPECTED_PEAK_RATIO
from destripe_core.stripes.persistence import Persistence, measure_persistence
from destripe_core.stripes.ripple import Ripple, measure_ripple
from destripe_core.stripes.spectrum import harmonics, measure_spectrum

# Drift has no peak. Above this many cycles a row it outweighs the scene in long averages along the line.
_DRIFT_FREQUENCY = 0.15
# With less ripple persisting in the input than this, the share of it that is left is mostly cloud.
_MEASURABLE_SIGNIFICANCE, _MEASURABLE_CORRELATION = 4.0, 0.2
# Below this NR, removing stripes takes away less than half of the power at their frequencies.
_FAINT_NOISE_REDUCTION = 2.0


@dataclass(frozen=True)
class Baseline:
    """An image before its correction, and all that is measured on it once for every method that is tried."""

    analysis: Analysis
    expectation: Expectation
    neighbour: Neighbour | None = None

    @classmethod
    def of(cls, analysis: Analysis, noise: Noise | None = None, neighbour: Band | None = None) -> Baseline:
        """`neighbour` is another band of the same granule, as it came."""
        expectation = Expectation.of(analysis, noise or measure_noise(analysis))
        return cls(analysis, expectation, Neighbour.of(analysis, neighbour.field()) if neighbour else None)

    @cached_property
    def persistence(self) -> Persistence:
        return measure_persistence(self.analysis.ripple.mean, self.analysis.ripple.weight, self.analysis.lines)

    @cached_property
    def waived(self) -> tuple[str, ...]:
        """The metrics that cannot be measured on this band."""
        return self._unmeasurable if self.neighbour else (*self._unmeasurable, "scene_removed")

    @property
    def _unmeasurable(self) -> tuple[str, ...]:
        """The metrics of steady stripes say nothing where those are too faint to measure, as beside a few faults."""
        found, seen = self.analysis.detection, self.persistence
        if 2 * self.analysis.faults.power * self.analysis.field.unit**2 > found.amplitude**2:
            return "noise_reduction", "stripes_left"
        if seen.significance < _MEASURABLE_SIGNIFICANCE or seen.correlation < _MEASURABLE_CORRELATION:
            return ("stripes_left",)
        return ()


def measure(baseline: Baseline, after: Field, calibrate: Calibrate = np.asarray, quantum: float = 0.0) -> Metrics:
    """Compare the analysed field with `after`. The bias is left to the caller, who knows its unit.

    Args:
        calibrate: From the image's values to physical ones, for the window metrics.
        quantum: The step to which `after` was rounded, in the image's units.
    """
    analysis, expectation = baseline.analysis, baseline.expectation
    before = analysis.field
    ranked = Windows.ranked(analysis.ripple, before.shape[1])
    if not len(ranked.corners):
        return Metrics()
    rounding = (quantum / before.unit) ** 2 / 12
    leak, missed, expected = _against_expectation(baseline, after, rounding)
    left, noise_reduction = _by_the_ripple(baseline, after, rounding)
    worst, stray = _by_the_steps(analysis, after, expectation.hidden)
    # Most of the gross stripes that another method leaves are among those that it missed.
    unremoved = expectation.hidden + expectation.unexpected + max(stray - missed, 0)
    left_variance = missed + INPUT_ROUNDING * (quantum / before.unit) ** 2 + unremoved
    return Metrics(
        noise_reduction=noise_reduction,
        **_in_windows(ranked, before, after, calibrate),
        stripes_left=left,
        scene_leak=leak,
        scene_removed=baseline.neighbour.scene_removed(after) if baseline.neighbour else None,
        error_before=before.unit * (expected + unremoved) ** 0.5,
        error_left=before.unit * left_variance**0.5,
        patchiness=analysis.pattern.patchiness,
        **worst.as_metrics(before.unit),
    )


def _against_expectation(baseline: Baseline, after: Field, rounding: float) -> tuple[float | None, float, float]:
    """The leak, and the mean squares of what was missed and of what was expected."""
    sums = Sums.of(baseline.analysis.field, after, baseline.expectation)
    return scene_leak(baseline.analysis, sums, rounding), sums.mean(sums.missed), sums.mean(sums.expected)


def _by_the_ripple(baseline: Baseline, after: Field, rounding: float) -> tuple[float | None, float | None]:
    """The stripes left, and NR."""
    ripple = measure_ripple(after, like=baseline.analysis.ripple)
    return _stripes_left(baseline, ripple, rounding), _noise_reduction(baseline.analysis, ripple)


def _by_the_steps(analysis: Analysis, field: Field, variance: float) -> tuple[WorstStripe, float]:
    """The worst stripe, and the mean square of the gross stripes, which show as two steps."""
    worst = worst_stripe(Steps.of(field, analysis.lines), variance)
    return worst, worst.power


def _in_windows(ranked: Windows, before: Field, after: Field, calibrate: Calibrate) -> dict[str, Any]:
    uniform, sharp, typical = (
        (chosen.cut(before, calibrate), chosen.cut(after, calibrate))
        for chosen in (ranked.uniform(), ranked.sharp(), ranked.typical())
    )
    icv_before, icv_after = map(windows.inverse_variation, uniform)
    return {
        "relative_deviation_percent": windows.relative_deviation_percent(*sharp),
        "image_distortion": windows.image_distortion(*typical),
        "improvement_factor_db": windows.improvement_factor_db(*uniform),
        "icv_before": icv_before,
        "icv_after": icv_after,
        "enl_before": None if icv_before is None else icv_before**2,
        "enl_after": None if icv_after is None else icv_after**2,
    }


def measure_band(baseline: Baseline, band: Band, corrected: Counts) -> Metrics:
    """Judge the rounded counts that would be written."""
    analysis, unit = baseline.analysis, baseline.analysis.field.unit
    metrics = measure(baseline, analysis.field.holding(corrected), band.calibrate, quantum=1)
    bias, due = band.bias(corrected), 0.0
    if analysis.faults.layer is not None or analysis.drift.restless.any():
        # Unlike steady stripes, a few faults need not average to nothing.
        due = band.bias(band.without(baseline.expectation.estimate.stripes, unit))
    metrics = metrics.changed(fault_bias=due)
    if not band.channel.infrared:
        return metrics.changed(bias_reflectance=bias)
    # Stripes that follow the level may be strongest just where the table is most curved.
    most = 1.5 * band.curvature_bias(analysis.detection.amplitude)
    explained = min(max(bias, min(most, due, 0)), max(most, due, 0))
    return metrics.changed(bias_kelvin=bias, unexplained_bias_kelvin=bias - explained)


def is_faint(baseline: Baseline, band: Band) -> bool:
    """Whether the stripes leave little to gain.

    They are below the usual step between pixels, and the scene or rounding keeps most of the power at their
    frequencies even when all that was fitted is taken out.
    """
    analysis, field = baseline.analysis, baseline.analysis.field
    if analysis.detection.amplitude > field.unit:
        return False
    best = field.holding(band.without(baseline.expectation.estimate.stripes, field.unit))
    reduction = _noise_reduction(analysis, measure_ripple(best, like=analysis.ripple))
    return reduction is not None and reduction < _FAINT_NOISE_REDUCTION


def measure_untouched(analysis: Analysis, noise: Noise) -> Metrics:
    """The error and the worst stripe of a band that is not corrected."""
    unit, variance = analysis.field.unit, mean_variance(untouched_terms(analysis))
    worst, stray = _by_the_steps(analysis, analysis.field, variance)
    error = untouched_error(analysis, noise, variance + stray)
    return Metrics(error_before=error, error_left=error, **worst.as_metrics(unit))


def _noise_reduction(analysis: Analysis, after: Ripple) -> float | None:
    """NR: the power at the pattern's harmonics, or without a pattern at all high frequencies, before over after."""
    old, period, columns = analysis.spectrum, analysis.detection.period, analysis.field.shape[1]
    stripes = np.zeros(len(old.frequency), bool)
    if period:
        for order in harmonics(period):
            stripes[old.near(order / period, bins=3)] = True
        # With the weights by which the pattern was found.
        plain = after
        for weighted in (partial(Ripple.as_gain, like=analysis.ripple), Ripple.evened):
            if old.ratio[stripes].max() < EXPECTED_PEAK_RATIO:
                old, after = measure_spectrum(weighted(analysis.ripple), analysis.scan_rows, columns), weighted(plain)
    else:
        stripes[(old.frequency >= _DRIFT_FREQUENCY) & (old.frequency <= 0.5)] = True
    power, new = old.power[stripes].sum(), measure_spectrum(after, analysis.scan_rows, columns)
    return ratio(power, max(new.power[stripes].sum(), 1e-12 * power))


def _stripes_left(baseline: Baseline, after: Ripple, rounding: float) -> float | None:
    """The rms of the ripple that persists along the lines, after over before. Overshoot counts as stripes."""
    old, new = baseline.persistence, measure_persistence(after.mean, after.weight, baseline.analysis.lines)
    if old.near is None or new.near is None:
        return None
    power = ratio(_beyond_scene(new, rounding), old.near)
    return None if power is None else power**0.5


def _beyond_scene(persistence: Persistence, rounding: float) -> float:
    near = persistence.near or 0.0
    return max(near - persistence.scene_share - rounding, -near, 0.0)
