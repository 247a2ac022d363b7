"""Errors that can be measured but not subtracted: a noisy detector, interference, and drift shared by a sweep.

Each is locked to the scan or to one wavelength, which no scene is. Variances are means over the whole image, in the
field's units squared.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from destripe_core.arrays import Doubles, Field, Floats
from destripe_core.faults.roughness import measure_roughness
from destripe_core.stripes.gaps import Bridged
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.ripple import WHITE_GAIN, Ripple, capped, measure_steps

# A peak at the sweep's frequency counts from this many times the median power around it.
_PEAK_RATIO = 20.0
# Without a pattern the period is nominal, and may be wrong by this share.
_PERIOD_ERROR = 0.008
# A noisy detector adds at least this share to the variance in the quiet parts. An error of gain adds a little too.
_LEAST_SHARE = 0.08
# A rough scene dilutes that share. Less will do if the peak is this much taller than an error of gain makes it.
_TALL_PEAK_RATIO, _LEAST_SHARE_IF_TALL = 150.0, 0.03
# How far adjacent steps are opposed is under the first for sweeps, and over the second for single detectors.
_OPPOSED = (0.05, 0.3)
# Patches for the spectrum along the rows, and how far a peak must stand above it to be interference.
_PATCH_ROWS, _PATCH_COLUMNS, _MOST_STRIPS, _TONE_RATIO = 8, 256, 32, 1.6
_FADING_COLUMNS = 15
# Drift keeps over half of its covariance across so many blocks. The seams of the real disk keep under a fifth.
_LASTING_BLOCKS, _LASTING_SHARE = 6, 0.35
_PADDING, _ENOUGH_BLOCKS = 4, 200_000


@dataclass(frozen=True)
class Noise:
    """`noisy_row` is a row on which the noisy detector crosses the image's middle column.

    `noisy_lines` is by line: 1 on that detector's, and 0 on the others.

    `dead_variance` is that of the offset which the live detectors share, unseen, if others are dead.
    """

    detector_variance: float = 0.0
    noisy_row: int | None = None
    noisy_lines: Doubles | None = None
    interference_variance: float = 0.0
    interference_columns: float | None = None
    sweep_variance: float = 0.0
    dead_variance: float = 0.0


@dataclass(frozen=True)
class _Peak:
    """The part of a quantity that repeats with each sweep.

    Attributes:
        half: Half of its amplitude, with its phase on line 0.
        frequency: Cycles a line.
        ratio: Its power over that of the frequencies around.
    """

    half: complex
    frequency: float
    ratio: float


def _locked_to_the_scan(values: Floats, weight: Floats, detectors: int, like: _Peak | None = None) -> _Peak:
    """Of values on [block, line]: the tallest near the sweep's frequency, or else at that of `like`."""
    sums, weights = np.einsum("bl,bl->l", values, weight).astype(float), weight.sum(axis=0, dtype=float)
    around = ndimage.uniform_filter1d(sums, detectors) / np.maximum(ndimage.uniform_filter1d(weights, detectors), 1e-30)
    length = fft.next_fast_len(_PADDING * len(sums))
    amplitude = fft.fft(sums - weights * around, length) / max(weights.sum(), 1e-30)
    power, distance = np.square(np.abs(amplitude)), np.abs(np.arange(length) / length - 1 / detectors)
    near = distance <= 1 / len(sums) + _PERIOD_ERROR / detectors
    at = round(like.frequency * length) if like else int(np.argmax(power * near))
    floor = np.median(power[distance <= max(20 / len(sums), 0.04)])
    return _Peak(complex(amplitude[at]), at / length, float(power[at] / (floor + 1e-30)))


def noisy_detector(field: Field, all_lines: LineMap, detectors: int) -> tuple[float, int | None, Doubles | None]:
    """The variance that a noisy detector adds, a row on which it crosses the middle column, and its lines.

    One noisy line in a sweep raises the mean variance by half the amplitude that it gives the variance.
    """
    if detectors < 2:
        return 0.0, None, None
    # A large image has blocks to spare.
    some = np.s_[:: 1 + all_lines.position.size // _ENOUGH_BLOCKS]
    lines = LineMap(np.ascontiguousarray(all_lines.position[some]), all_lines.lines)
    # The mean absolute step of Gaussian noise is 2 / √π of its rms.
    roughness = measure_roughness(field.values, field.valid).T[some]
    variance = np.float32(np.pi / 4) * np.square(roughness, order="C")
    known = np.isfinite(variance)
    around = ndimage.uniform_filter1d(np.where(known, variance, np.float32(1e9)), 3 * detectors, axis=1)
    variance[~known] = 0
    weight = np.asarray(known / np.square(np.maximum(around, 0) + 1), np.float32)
    if isinstance(field, Bridged):  # Interpolated rows are smoother than any detector's.
        weight *= field.live[some]
    # Beside a hole the interpolation rings, and leaves lines a weight of next to nothing, or less.
    weights = lines.to_lines(weight).clip(0)
    means = lines.to_lines(variance * weight) / np.maximum(weights, 1e-30) * (weights > 0)
    peak = _locked_to_the_scan(means, weights, detectors)
    least = _LEAST_SHARE_IF_TALL if peak.ratio > _TALL_PEAK_RATIO else _LEAST_SHARE
    if peak.ratio < _PEAK_RATIO or abs(peak.half) < least * float((variance * weight).sum() / weight.sum()):
        return 0.0, None, None
    turns = peak.frequency * np.arange(lines.lines) + np.angle(peak.half) / (2 * np.pi)
    own = np.maximum(1 - detectors * np.abs(turns - np.rint(turns)), 0)
    line = lines.lines // 2 + int(own[lines.lines // 2 :][:detectors].argmax())
    return abs(peak.half), all_lines.row_of(len(all_lines.position) // 2, line), own


def interference(field: Field) -> tuple[float, float | None]:
    """The variance and the wavelength of the narrow peaks in the ripple's spectrum along the rows."""
    rows, columns = field.shape
    tops = np.arange(0, rows - _PATCH_ROWS - 1, max(_PATCH_ROWS, rows // _MOST_STRIPS))
    if columns < _PATCH_COLUMNS or not tops.size:
        return 0.0, None
    chosen = tops[:, None] + np.arange(_PATCH_ROWS + 2), slice(columns % _PATCH_COLUMNS, None)
    shape = (len(tops), _PATCH_ROWS + 2, -1, _PATCH_COLUMNS)
    pixels, valid = (part[chosen].reshape(shape).swapaxes(1, 2) for part in (field.values, field.valid))
    patches = pixels[valid.all(axis=(2, 3))]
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


def drift_of_sweeps(field: Field, known: Floats, remainder: Ripple, lines: LineMap, detectors: int) -> float:
    """The variance of the drift that all the lines of a sweep share.

    It makes one lasting step between lines in each sweep. One detector's drift makes two, which are opposite.
    Real sweeps also meet in seams, where cloud edges do not quite join up. Those steps fade within a few blocks.

    Args:
        known: The pattern and the faults of lines, on [block, row].
        remainder: The field's ripple without those.
    """
    if detectors < 3 or len(remainder.mean) < 2 * _LASTING_BLOCKS:
        return 0.0
    weight = ndimage.uniform_filter1d(capped(remainder.weight, 1), detectors, axis=1).clip(0) * (remainder.weight > 0)
    ripple, trust = lines.sampled(remainder.mean, weight)

    def shared(values: Floats, blocks: int, lines_apart: int = 0, like: _Peak | None = None) -> _Peak:
        products = values[:-blocks] * np.roll(values[blocks:], lines_apart, axis=1)
        return _locked_to_the_scan(products, trust[:-blocks] * trust[blocks:], detectors, like)

    def lasts(values: Floats, near: _Peak) -> bool:
        return (shared(values, _LASTING_BLOCKS, like=near).half / near.half).real > _LASTING_SHARE

    if (seen := shared(ripple, 1)).ratio < _PEAK_RATIO / 4 or not lasts(ripple, seen):
        return 0.0
    steps = measure_steps(field)[0]
    steps[:, 1:] -= np.diff(known, axis=1)
    steps = lines.to_lines(steps)
    if (own := shared(steps, 1)).ratio < _PEAK_RATIO * 0.6 or not lasts(steps, own):
        return 0.0
    # Adjacent steps are centred half a line higher.
    opposed = -(shared(steps, 1, 1, own).half / own.half * np.exp(1j * np.pi * own.frequency)).real
    return float(np.interp(opposed, _OPPOSED, [1, 0]) * abs(own.half) * detectors / 2)
