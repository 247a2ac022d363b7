"""Lines that drift or jump more than the others: all those of one detector, or a burst of adjacent ones.

A line's drift shows as the covariance of its ripple a few blocks apart. One line measures that poorly, so it is
pooled in two ways: over the neighbouring lines of the same detector, and over adjacent lines. Only a clear departure
counts. Otherwise all lines get the same variance, which is the best estimate for a healthy instrument.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.stripes.persistence import lagged_products
from destripe_core.stripes.ripple import WHITE_GAIN

# In blocks. The first is that of the drift's measured variance; cloud has faded at the second.
_LAGS = (2, 6)
_POOLED_SWEEPS, _POOLED_LINES = 81, 9
# No scene favours one detector, so such a difference needs only to be certain, in standard errors, and worth having.
_DETECTOR_SIGNIFICANCE, _DETECTOR_RATIO = 4.5, 1.8
# A burst has this many times the covariance of the calm lines, and this share of its ripple persists to each lag.
_BURST_RATIO, _PERSISTENCE = 5.0, (0.35, 0.15)
# The share of a line's covariance that its two neighbours' ripple has too.
_SHARED = 0.3
# Resampling, and lines that miss the instrument's by a fraction, pass a little on to the next two.
_FAR_SHARED = 0.015
# In the field's units squared. Less drift than this is lost in the noise of single pixels.
_LEAST_VARIANCE = 1.0
_FEWEST_BLOCKS = 24
# The ripple of independent lines correlates with that of the next by -2/3, or -1/2 once resampled. A burst must reach
# this, and spread its power over so many lines.
_ADJACENT_CORRELATION, _FEWEST_LINES = -0.25, 5.5


def line_variances(
    ripple: Floats, weight: Floats, detectors: int, kept_power: float, faulty: Mask
) -> tuple[Doubles, Mask]:
    """Each line's drift variance and whether it is restless, from the ripple and its weight on [block, line].

    A line that is known to be `faulty` needs no pooling to be believed.
    """
    lines = ripple.shape[1]
    known = np.count_nonzero(weight, axis=0) >= min(_FEWEST_BLOCKS, 0.75 * len(weight))
    if len(ripple) < 2 * _LAGS[1] or known.sum() < _POOLED_LINES:
        return np.zeros(lines), np.zeros(lines, bool)
    sums = np.stack([lagged_products(part, (0, *_LAGS)) for part in (weight * ripple, weight)])
    index = np.flatnonzero(known)
    square, near, far = (sums[0] / np.maximum(sums[1], 1e-30)).astype(np.float64)
    calm = max(float(np.median(near[known])), 0.0)
    filled = np.where(known, [square, near, far], np.median([square[index], near[index], far[index]], axis=1)[:, None])

    def restless(moments: Doubles) -> Mask:
        strong = moments[1] > max(_BURST_RATIO * calm, WHITE_GAIN * _LEAST_VARIANCE)
        return np.asarray(known & strong & (moments[1:] > np.outer(_PERSISTENCE, moments[0])).all(axis=0))

    variance = _by_detector(filled[1], filled[0], known, detectors) / kept_power
    pooled = np.stack([ndimage.median_filter(moment, _POOLED_LINES, mode="mirror") for moment in filled])
    burst = _long_runs(restless(pooled))
    burst = ndimage.binary_dilation(burst, iterations=2 * _POOLED_LINES, mask=burst | (pooled[1] > 2.5 * calm))
    for (run,) in ndimage.find_objects(ndimage.label(burst)[0]):
        burst[run] = _is_independent(ripple[:, run], weight[:, run], filled[1, run])
    level = np.maximum(ndimage.uniform_filter1d(np.maximum(filled[1], 0), _POOLED_LINES), filled[1] / 2)
    variance = np.where(burst, np.maximum(variance, level / (WHITE_GAIN * kept_power)), variance)
    # What the fit of a fault has left on and beside its lines is treated as their drift.
    misfit = ndimage.binary_dilation(faulty) & known & (near > max(_BURST_RATIO * calm, _LEAST_VARIANCE))
    misfit &= near > _PERSISTENCE[0] * square
    variance = np.where(misfit, np.maximum(variance, near / kept_power), variance)
    found = variance > 0

    # The others' ripple is partly that of their restless neighbours.
    own = near / kept_power - np.convolve(variance, [_FAR_SHARED, _SHARED, 0, _SHARED, _FAR_SHARED], "same")
    trust = (known & ~found) * (sums[1, 1] + 1e-30) / (1 + np.convolve(found, [9, 0, 9], "same"))
    usual = float(np.average(own, weights=trust)) / WHITE_GAIN if trust.any() else 0.0
    return np.where(found, variance, max(usual, 0)), found


def _is_independent(ripple: Floats, weight: Floats, covariance: Doubles) -> bool:
    """Whether a run of lines drifts each on its own. Cloud streets are smooth across the lines, and a front is thin."""
    power = np.maximum(covariance, 0)
    if power.sum() ** 2 <= _FEWEST_LINES * np.square(power).sum():
        return False
    scaled = ripple * np.sqrt(weight)
    one, other = scaled[: -_LAGS[0]], scaled[_LAGS[0] :]
    adjacent = float((one[:, 1:] * other[:, :-1]).sum() + (one[:, :-1] * other[:, 1:]).sum()) / 2
    return adjacent < _ADJACENT_CORRELATION * float((one * other).sum())


def _long_runs(lines: Mask) -> Mask:
    return np.asarray(ndimage.binary_opening(lines, np.ones(_POOLED_LINES // 2, bool)))


def _by_detector(near: Doubles, square: Doubles, known: Mask, detectors: int) -> Doubles:
    """The variance of the lines whose detector drifts more than the others; 0 on the rest."""
    if detectors < 3:
        return np.zeros(len(near))

    def pooled(values: Doubles) -> Doubles:
        """Summed over the nearby lines of the same detector."""
        padded = np.append(values * known, np.zeros(-len(values) % detectors)).reshape(-1, detectors)
        means = ndimage.uniform_filter1d(padded, _POOLED_SWEEPS, axis=0, mode="constant")
        return np.asarray(_POOLED_SWEEPS * means.ravel()[: len(values)])

    # Each line is measured against the ripple around it, so that quiet and cloudy latitudes count alike.
    scale = ndimage.uniform_filter1d(square, 4 * detectors) + 1e-12
    relative = np.clip(near / scale, -1, 4)
    contrast = relative - ndimage.uniform_filter1d(relative, detectors)
    scatter = pooled(contrast**2) - pooled(contrast) ** 2 / pooled(known.astype(float)).clip(1)
    significance = pooled(contrast) / np.sqrt(np.maximum(scatter, 1e-12))
    mean = pooled(relative) / np.maximum(pooled(1 / scale), 1e-30)
    own = (mean - _SHARED * np.convolve(mean, [1, 0, 1], "same")) / (1 - 2 * _SHARED**2)
    found = known & (significance > _DETECTOR_SIGNIFICANCE) & (own > _LEAST_VARIANCE)
    found &= mean > _DETECTOR_RATIO * ndimage.minimum_filter1d(mean, detectors)
    return np.where(found, own, 0)
