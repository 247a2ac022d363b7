"""Each detector's offset, gain and noise in one band, read from what the analysis has fitted.

A file shows in what order the detectors follow each other, but not which of them begins a sweep. Its rows do not tell
either, since the scan may start anywhere and its period varies. So the pattern itself is the landmark: detector 1 is
the one with the highest offset, and the others follow from north to south.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Field
from destripe_core.detection import Analysis
from destripe_core.faults.roughness import measure_roughness
from destripe_core.records import Detectors
from destripe_core.stripes.gaps import Bridged
from destripe_core.stripes.pattern import sweep_level
from destripe_core.stripes.response import Response, fit_response
from destripe_core.stripes.ripple import Ripple
from destripe_core.stripes.spectrum import harmonics

# An offset is a landmark from so many standard errors. Without one, the noisiest detector comes first.
_LANDMARK_ERRORS = 3.0
# Drift tells where the lines lie if it has this share of the pattern's size. Less may be the pattern's own misfit.
_LEAST_DRIFT = 0.5
# Noise is measured in this share of the blocks, the quietest.
_QUIET_SHARE = 0.1
# A large image has blocks to spare.
_ENOUGH_BLOCKS = 200_000
_FEWEST_SWEEPS = 6
# The rms error of a line that could be anywhere.
_UNKNOWN_LINE = 12**-0.5
# Runs of so many rows drift independently of each other.
_RUN_ROWS = 8


def measure_detectors(analysis: Analysis, kelvin_per_count: float | None) -> Detectors | None:
    """None if the band has too few rows, or so many missing that some detector's stripe is only a guess."""
    field, geometry, found = analysis.field, analysis.geometry, analysis.detection
    if not geometry.period or isinstance(field, Bridged) or field.shape[0] < _FEWEST_SWEEPS * geometry.detectors:
        return None
    response = analysis.pattern.response or _faint_response(analysis)
    shares = response.shares(field.sample)

    # Find where the detectors' own lines lie, between which resampling has mixed them.
    some = np.s_[:: 1 + analysis.lines.position.size // _ENOUGH_BLOCKS]
    lines = analysis.pattern.scan_rows[some] / geometry.line_spacing
    evidence = _lines_by_pattern(response, shares, geometry.detectors)
    if found.drifting and found.drift_amplitude > _LEAST_DRIFT * found.pattern_amplitude:
        evidence += _lines_by_drift(analysis.remainder, lines, some)
    first_line = float(np.angle(evidence)) / (2 * np.pi)
    line_error = min(1 / (2 * np.pi * np.sqrt(abs(evidence) + 1e-9)), _UNKNOWN_LINE)

    if not (measured := _noise(field, lines - first_line, some, geometry.detectors)):
        return None
    noise, noise_error = measured
    places = first_line + np.arange(geometry.detectors, dtype=np.float64)
    offsets, gains, offset_error, gain_error = _straight_lines(response, shares, places, line_error)
    first = int((offsets if offsets.max() > _LANDMARK_ERRORS * offset_error else noise).argmax())

    def listed(values: Doubles, digits: int) -> tuple[float, ...]:
        return tuple((np.roll(values, -first).round(digits) + 0.0).tolist())  # The sum turns -0.0 into 0.0.

    return Detectors(
        offset_counts=listed(field.unit * offsets, 2),
        gain_percent=listed(100 * gains, 3),
        noise_counts=listed(field.unit * noise, 2),
        offset_error_counts=round(field.unit * offset_error, 3),
        gain_error_percent=round(100 * gain_error, 4),
        noise_error_counts=round(field.unit * noise_error, 3),
        level_counts=round(field.offset + field.unit * field.level[0]),
        kelvin_per_count=None if kelvin_per_count is None else round(kelvin_per_count, 4),
    )


def _lines_by_pattern(response: Response, shares: Doubles, detectors: int) -> complex:
    """Where the lines lie, as a turn for each line. Its length is the inverse variance of its angle.

    Resampling gives harmonic h an image at `detectors` - h, and their product turns once from line to line.
    """
    waves = dict(zip(response.orders, response.by_level[:, 0] + 1j * response.by_level[:, 1], strict=True))
    pairs = [(wave, waves[detectors - order]) for order, wave in waves.items() if detectors - order in waves]
    product = complex(sum(wave * image for wave, image in pairs) @ shares) if pairs else 0j
    power = sum(np.square(np.abs(wave)) @ shares for wave, _ in pairs)
    variance = response.variance_by_level @ shares / len(waves)
    return complex(product * abs(product) / (4 * power * variance + 1e-30))


def _lines_by_drift(remainder: Ripple, lines: Doubles, some: slice) -> complex:
    """The same from the drift, which is strongest on a line, and weakened between two."""
    mean, weight = remainder.mean, remainder.weight
    trust = np.minimum(weight[some], np.roll(weight, 1, axis=0)[some])
    products = trust * mean[some] * np.roll(mean, 1, axis=0)[some]
    products -= trust * (products.sum() / max(trust.sum(), 1e-30))
    by_row = (products * np.exp(2j * np.pi * (lines % 1).astype(np.float32))).sum(axis=0, dtype=complex)
    runs = np.add.reduceat(by_row, np.arange(0, len(by_row), _RUN_ROWS))
    total = complex(runs.sum())
    across = (runs * np.exp(-1j * np.angle(total))).imag
    return total * abs(total) / (float(np.square(across).sum()) + 1e-30)


def _noise(field: Field, lines: Doubles, some: slice, detectors: int) -> tuple[Doubles, float] | None:
    """Each detector's, with its error, in `some` blocks where they lie on whole `lines`. None if one has no block."""
    roughness = measure_roughness(field.values, field.valid).T
    # Judged by itself, a block would be chosen for its low noise. So those on its two sides decide.
    beside = (np.roll(roughness, 1, axis=0) + np.roll(roughness, -1, axis=0))[some]
    known = np.isfinite(beside + roughness[some])
    around = ndimage.uniform_filter1d(np.where(known, beside, 1e6).astype(float), 2 * detectors)
    # Only the half that is nearest to a line counts. In the rest, resampling has mixed in the next detector.
    distance = np.abs(lines - np.rint(lines))
    known &= distance <= np.median(distance[:, ::7])
    if not known.any():
        return None
    chosen = known & (around <= np.quantile(around[known], _QUIET_SHARE))
    detector = np.rint(lines[chosen]).astype(np.intp) % detectors
    blocks = np.bincount(detector, minlength=detectors)
    if not blocks.all():
        return None
    # The mean absolute step of Gaussian noise is 2 / √π of its rms.
    rms = roughness[some][chosen] * np.sqrt(np.pi) / 2
    noise = np.bincount(detector, rms) / blocks
    return np.asarray(noise, np.float64), float(np.std(rms - noise[detector]) / np.sqrt(blocks.mean()))


def _faint_response(analysis: Analysis) -> Response:
    """That of a band in which no pattern was certain. A detector begins to drift from nothing."""
    period = analysis.geometry.period
    assert period is not None
    level, _ = sweep_level(analysis.ripple, analysis.geometry.detectors)
    return fit_response(analysis.remainder, analysis.pattern.scan_rows, level, period, tuple(harmonics(period)))


def _straight_lines(
    response: Response, shares: Doubles, places: Doubles, place_error: float
) -> tuple[Doubles, Doubles, float, float]:
    """The response at each detector's place, as a line through the scene's levels: means, slopes and their errors."""
    levels = np.linspace(response.lowest, response.highest, len(shares))
    levels -= levels @ shares
    spread = max(float(np.sqrt(np.square(levels) @ shares)), 1.0)

    def at(places: Doubles) -> Doubles:
        angle = 2 * np.pi * np.outer(response.orders, places) / len(places)
        stripes = np.einsum("hcd,hcl->dl", np.stack([np.cos(angle), np.sin(angle)], axis=1), response.by_level)
        stripes -= stripes.mean(axis=0)
        return np.stack([stripes @ shares, stripes @ (shares * levels) / spread**2])

    offsets, gains = found = at(places)
    misplaced = (at(places + place_error) - found).std(axis=1)
    error = np.sqrt(response.variance_by_level @ shares)
    return offsets, gains, float(np.hypot(error, misplaced[0])), float(np.hypot(error / spread, misplaced[1]))
