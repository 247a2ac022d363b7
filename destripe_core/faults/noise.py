"""Errors that can be measured but not subtracted: a noisy detector, interference, and drift shared by a sweep.

Each is locked to the scan or to one wavelength, which no scene is. Variances are means over the whole image, in the
field's units squared.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from destripe_core.analysis.ripple import WHITE_GAIN, Ripple, measure_steps
from destripe_core.analysis.spectrum import measure_spectrum
from destripe_core.arrays import Field, Floats
from destripe_core.detection import Analysis
from destripe_core.faults.roughness import measure_roughness

# A peak at the sweep's frequency counts from this many times the median power around it.
_PEAK_RATIO = 20.0
# Without a pattern the period is nominal, and may be wrong by this share.
_PERIOD_ERROR = 0.008
# A noisy detector adds at least this share to the variance in the quiet parts. An error of gain adds a little too.
_LEAST_SHARE = 0.08
# How far adjacent steps are opposed is under the first for sweeps, and over the second for single detectors.
_OPPOSED = (0.05, 0.3)
# Patches for the spectrum along the rows, and how far a peak must stand above it to be interference.
_PATCH_ROWS, _PATCH_COLUMNS, _MOST_STRIPS, _TONE_RATIO = 8, 256, 32, 1.6
_FADING_COLUMNS = 15


@dataclass(frozen=True)
class Noise:
    """`noisy_row` is a row on which the noisy detector crosses the image's middle column."""

    detector_variance: float = 0.0
    noisy_row: int | None = None
    interference_variance: float = 0.0
    interference_columns: float | None = None
    sweep_variance: float = 0.0


def measure_noise(analysis: Analysis) -> Noise:
    return Noise(*_noisy_detector(analysis), *_interference(analysis.field), _drift_of_sweeps(analysis))


@dataclass(frozen=True)
class _Peak:
    """The part of a quantity that repeats with each sweep.

    Attributes:
        half: Half of its amplitude, with its phase.
        frequency: Cycles a scan row.
        ratio: Its power over that of the frequencies around.
    """

    half: complex
    frequency: float
    ratio: float


def _locked_to_the_scan(values: Floats, weight: Floats, analysis: Analysis, like: _Peak | None = None) -> _Peak:
    """Of values on [block, row]: the tallest near the sweep's frequency, or else at that of `like`."""
    period, columns = analysis.geometry.period or 1, analysis.field.values.shape[1]
    total = np.maximum(ndimage.uniform_filter1d(weight, round(period), axis=1), 1e-30)
    centred = values - ndimage.uniform_filter1d(values * weight, round(period), axis=1) / total
    spectrum = measure_spectrum(Ripple(centred, weight, weight, weight), analysis.pattern.scan_rows, columns)
    whole = np.square(np.abs(spectrum.amplitude.sum(axis=0)))
    near = spectrum.near(1 / period, bins=1 + _PERIOD_ERROR / period / spectrum.resolution)
    at = int(np.searchsorted(spectrum.frequency, like.frequency)) if like else near.start + int(whole[near].argmax())
    floor = np.median(whole[spectrum.near(1 / period, bins=max(20, 0.04 / spectrum.resolution))])
    ratio = float(whole[at] / (floor + 1e-30))
    return _Peak(complex(spectrum.amplitude[:, at].sum()), float(spectrum.frequency[at]), ratio)


def _noisy_detector(analysis: Analysis) -> tuple[float, int | None]:
    """One noisy line in a sweep raises the mean variance by half the amplitude that it gives the variance."""
    detectors, field = analysis.geometry.detectors, analysis.field
    if detectors < 2:
        return 0.0, None
    # The mean absolute step of Gaussian noise is 2 / √π of its rms.
    variance = np.float32(np.pi / 4) * np.square(np.ascontiguousarray(measure_roughness(field.values, field.valid).T))
    known = np.isfinite(variance)
    around = ndimage.uniform_filter1d(np.where(known, variance, np.float32(1e9)), 3 * detectors, axis=1)
    variance[~known] = 0
    weight = known / np.square(np.maximum(around, 0) + 1)
    peak = _locked_to_the_scan(variance, weight, analysis)
    if peak.ratio < _PEAK_RATIO or abs(peak.half) < _LEAST_SHARE * float((variance * weight).sum() / weight.sum()):
        return 0.0, None
    scan_rows = analysis.pattern.scan_rows
    phase = 2 * np.pi * peak.frequency * (scan_rows[len(scan_rows) // 2] - scan_rows.min()) + np.angle(peak.half)
    middle = len(phase) // 2
    return abs(peak.half), middle + int(np.cos(phase[middle : middle + detectors]).argmax())


def _interference(field: Field) -> tuple[float, float | None]:
    """The variance and the wavelength of the narrow peaks in the ripple's spectrum along the rows."""
    rows, columns = field.values.shape
    tops = np.arange(0, rows - _PATCH_ROWS - 1, max(_PATCH_ROWS, rows // _MOST_STRIPS))
    if columns < _PATCH_COLUMNS or not tops.size:
        return 0.0, None
    chosen = tops[:, None] + np.arange(_PATCH_ROWS + 2), slice(columns % _PATCH_COLUMNS, None)
    shape = (len(tops), _PATCH_ROWS + 2, -1, _PATCH_COLUMNS)
    values, valid = (part[chosen].reshape(shape).swapaxes(1, 2) for part in (field.values, field.valid))
    patches = values[valid.all(axis=(2, 3))]
    if len(patches) < 12:
        return 0.0, None
    ripple = patches[:, 1:-1] - (patches[:, :-2] + patches[:, 2:]) / 2
    # Cloud is faded out of each patch, which costs a steady wave only some of its length.
    quiet = 1 / (ndimage.uniform_filter1d(np.square(ripple).mean(axis=1, keepdims=True), _FADING_COLUMNS).clip(0) + 1)
    hann = np.hanning(_PATCH_COLUMNS).astype(np.float32)
    window = hann * quiet * hann.sum() / (hann * quiet).sum(axis=2, keepdims=True)
    power = np.square(np.abs(fft.rfft(ripple * window))).mean(axis=1) * 2 / (_PATCH_COLUMNS * np.square(hann).sum())
    spectrum = np.average(power, axis=0, weights=1 / (np.median(power[:, 4:40], axis=1) + 1e-3))
    floor = ndimage.median_filter(spectrum, 11, mode="nearest")
    peaks = spectrum > _TONE_RATIO * floor
    peaks[:4] = False  # Drift lives there.
    if not peaks.any():
        return 0.0, None
    excess = np.maximum(spectrum - floor, 0) * ndimage.binary_dilation(peaks)
    return float(excess.sum() / WHITE_GAIN), _PATCH_COLUMNS / int(excess.argmax())


def _drift_of_sweeps(analysis: Analysis) -> float:
    """It makes one lasting step between rows in each sweep. One detector's drift makes two, which are opposite."""
    detectors, remainder = analysis.geometry.detectors, analysis.remainder
    if detectors < 3 or not analysis.drift.is_worth_fitting:
        return 0.0
    weight = ndimage.uniform_filter1d(remainder.weight / (1 + remainder.weight), detectors, axis=1).clip(0)
    weight *= remainder.weight > 0
    weight *= np.roll(weight, -1, axis=0)

    def lasting(values: Floats, rows_apart: int = 0, like: _Peak | None = None) -> _Peak:
        """Of products with the next block, since a curved line leaves its row within a few."""
        return _locked_to_the_scan(values * np.roll(values, (-1, rows_apart), (0, 1)), weight, analysis, like)

    if lasting(remainder.mean).ratio < _PEAK_RATIO / 4:
        return 0.0
    steps, known = measure_steps(analysis.field)[0], analysis.pattern.stripe
    steps[:, 1:] -= np.diff(known if analysis.faults.layer is None else known + analysis.faults.layer, axis=1)
    if (own := lasting(steps)).ratio < _PEAK_RATIO * 0.6:
        return 0.0
    # Adjacent steps are centred half a row higher.
    opposed = -(lasting(steps, 1, own).half / own.half * np.exp(1j * np.pi * own.frequency)).real
    return float(np.interp(opposed, _OPPOSED, [1, 0]) * abs(own.half) * detectors / 2)
