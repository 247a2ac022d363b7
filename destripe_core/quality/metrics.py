"""All the metrics of one correction."""

from __future__ import annotations

import numpy as np

from destripe_core.agri.band import Band
from destripe_core.analysis.persistence import Persistence, measure_persistence
from destripe_core.analysis.ripple import Ripple, measure_ripple
from destripe_core.analysis.spectrum import harmonics, measure_spectrum
from destripe_core.arrays import Counts, Field
from destripe_core.detection import Analysis
from destripe_core.quality import windows
from destripe_core.quality.leak import leak_and_unevenness
from destripe_core.quality.windows import Calibrate, Windows, ratio
from destripe_core.records import Metrics

# Drift has no peak. Above this many cycles a row it outweighs the scene in long averages along the line.
_DRIFT_FREQUENCY = 0.15


def measure(analysis: Analysis, after: Field, calibrate: Calibrate = np.asarray, quantum: float = 0.0) -> Metrics:
    """Compare the analysed field with `after`. The bias is left to the caller, who knows its unit.

    Args:
        calibrate: From the image's values to physical ones, for the window metrics.
        quantum: The step to which `after` was rounded, in the image's units.
    """
    before = analysis.field
    ranked = Windows.ranked(analysis.ripple, before.values.shape[1])
    if not len(ranked.corners):
        return Metrics()
    uniform, sharp, typical = (
        (chosen.cut(before, calibrate), chosen.cut(after, calibrate))
        for chosen in (ranked.uniform(), ranked.sharp(), ranked.typical())
    )
    icv_before, icv_after = map(windows.inverse_variation, uniform)
    ripple = measure_ripple(after)
    rounding = (quantum / before.unit) ** 2 / 12
    leak, unevenness = leak_and_unevenness(analysis, after, rounding)
    left = _stripes_left(analysis, ripple, rounding)
    return Metrics(
        noise_reduction=_noise_reduction(analysis, ripple),
        relative_deviation_percent=windows.relative_deviation_percent(*sharp),
        image_distortion=windows.image_distortion(*typical),
        improvement_factor_db=windows.improvement_factor_db(*uniform),
        icv_before=icv_before,
        icv_after=icv_after,
        enl_before=icv_before and icv_before**2,
        enl_after=icv_after and icv_after**2,
        stripes_left=left,
        scene_leak=leak,
        unevenness=unevenness,
        doubt=None if left is None or leak is None or unevenness is None else left + leak + max(unevenness - 1, 0),
    )


def measure_band(analysis: Analysis, band: Band, corrected: Counts) -> Metrics:
    """Judge the rounded counts that would be written."""
    metrics = measure(analysis, analysis.field.holding(corrected), band.calibrate, quantum=1)
    if not band.channel.infrared:
        return metrics.changed(bias_reflectance=band.bias(corrected))
    bias, most = band.bias(corrected), band.curvature_bias(analysis.detection.amplitude)
    explained = min(max(bias, min(most, 0)), max(most, 0))
    return metrics.changed(bias_kelvin=bias, unexplained_bias_kelvin=bias - explained)


def _noise_reduction(analysis: Analysis, after: Ripple) -> float | None:
    """NR: the power at the pattern's harmonics, or without a pattern at all high frequencies, before over after."""
    old, period = analysis.spectrum, analysis.detection.period
    new = measure_spectrum(after, analysis.scan_rows, analysis.field.values.shape[1])
    stripes = np.zeros(len(old.frequency), bool)
    if period:
        for order in harmonics(period):
            stripes[old.near(order / period, bins=3)] = True
    else:
        stripes[(old.frequency >= _DRIFT_FREQUENCY) & (old.frequency <= 0.5)] = True
    power = old.power[stripes].sum()
    return ratio(power, max(new.power[stripes].sum(), 1e-12 * power))


def _stripes_left(analysis: Analysis, after: Ripple, rounding: float) -> float | None:
    """The rms of the ripple that persists along the lines, after over before. Overshoot counts as stripes."""
    old, new = (measure_persistence(ripple.mean, ripple.weight, analysis.lines) for ripple in (analysis.ripple, after))
    if old.near is None or new.near is None:
        return None
    power = ratio(_beyond_scene(new, rounding), old.near)
    return None if power is None else power**0.5


def _beyond_scene(persistence: Persistence, rounding: float) -> float:
    near = persistence.near or 0.0
    return max(near - persistence.scene_share - rounding, -near, 0.0)
