"""Whether an image has stripes, of which kind and how strong.

The stripes are taken to be a detector pattern, plus faults of single lines, plus a drift of every line. Each is
measured on what those before it leave.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.faults.lines import LineFaults, find_line_faults
from destripe_core.faults.noise import Noise, drift_of_sweeps, interference, noisy_detector
from destripe_core.geometry import ScanGeometry
from destripe_core.records import Detection, Harmonic
from destripe_core.stripes.drift import Drift, measure_drift
from destripe_core.stripes.gaps import Bridged
from destripe_core.stripes.geometry_fit import EXPECTED_PEAK_RATIO, LONGEST_PERIOD, fit_geometry
from destripe_core.stripes.lines import LineMap, block_scan_rows
from destripe_core.stripes.pattern import Pattern, fit_pattern
from destripe_core.stripes.ripple import Ripple, block_width, measure_ripple
from destripe_core.stripes.spectrum import Spectrum, harmonics, measure_evened, measure_spectrum

# The pattern in a field's gaps is settled when a round changes it by this share, or after so many rounds.
_SETTLED, _MOST_ROUNDS = 0.005, 16
# Each round goes on by this share of the last one's change, which about halves their number.
_MOMENTUM = 0.6


@dataclass(frozen=True)
class Analysis:
    """A field with all that detection measured on it, which the methods and the metrics build on.

    Attributes:
        ripple: The field's own.
        remainder: The ripple without the faults and the pattern.
        guide: A band of the same scene with few stripes left, for a method that can use one.
    """

    field: Field
    geometry: ScanGeometry
    scan_rows: Doubles
    lines: LineMap
    ripple: Ripple
    remainder: Ripple
    spectrum: Spectrum
    pattern: Pattern
    faults: LineFaults
    drift: Drift
    detection: Detection
    guide: Field | None = None

    @property
    def steady(self) -> Floats:
        """The offsets on [block, row] that need no solve: the tiles' own pattern, and the faults."""
        return self.pattern.offset if self.faults.layer is None else self.pattern.offset + self.faults.layer


def analyse(
    field: Field,
    geometry: ScanGeometry,
    *,
    fitted: bool = False,
    guide: Field | None = None,
) -> Analysis:
    """Run the checks. A `fitted` geometry, such as one shared by a granule's bands, is used as it is."""
    shape, nominal = field.shape, geometry
    ripple = measure_ripple(field)
    geometry = nominal if fitted else fit_geometry([ripple], shape, nominal)
    spectrum, ratios, pattern = _find_pattern(field, ripple, geometry)
    if pattern.response and not nominal.period and (longer := _longer_period(field, ripple, pattern, geometry)):
        geometry = longer
        spectrum, ratios, pattern = _find_pattern(field, ripple, geometry)
    if isinstance(field, Bridged) and pattern.response:
        field = _with_pattern_in_gaps(field, pattern, geometry)
        ripple = measure_ripple(field)
        spectrum, ratios, pattern = _find_pattern(field, ripple, geometry)
    lines = LineMap.of(pattern.scan_rows, geometry.line_spacing).aligned(ripple)
    sound, faults = ripple, find_line_faults(field, ripple, pattern, lines, geometry.detectors)
    if faults.layer is not None:
        # Faults disturb the pattern's fit, and may have hidden its peak. So each is fitted again without the other.
        sound = ripple.without(faults.layer)
        if not pattern.response and (revealed := fit_geometry([sound], shape, geometry)).period != geometry.period:
            geometry = revealed
            spectrum = measure_spectrum(ripple, block_scan_rows(geometry, shape), shape[1])
        _, ratios, pattern = _find_pattern(field, sound, geometry, faults.layer)
        if pattern.response:
            lines = LineMap.of(pattern.scan_rows, geometry.line_spacing).aligned(ripple)
            faults = find_line_faults(field, ripple, pattern, lines, geometry.detectors)
            sound = ripple if faults.layer is None else ripple.without(faults.layer)
            _, ratios, pattern = _find_pattern(field, sound, geometry, faults.layer)
    remainder = Ripple(pattern.residual, sound.weight, sound.level, sound.quietness)
    if isinstance(field, Bridged):
        pattern = _centred(pattern, field.live)
    measured = field.on_live_rows(remainder) if isinstance(field, Bridged) else remainder
    drift = measure_drift(measured, lines, geometry.detectors, faults.touched)
    detection = _verdict(field, geometry, ratios, pattern, faults, drift)
    scan_rows = block_scan_rows(geometry, shape)
    return Analysis(
        field, geometry, scan_rows, lines, ripple, remainder, spectrum, pattern, faults, drift, detection, guide
    )


def measure_noise(analysis: Analysis) -> Noise:
    """The errors that no method can subtract. They enter only the findings and the stated error."""
    field, lines, detectors = analysis.field, analysis.lines, analysis.geometry.detectors
    noise = Noise(*noisy_detector(field, lines, detectors), *interference(field))
    if isinstance(field, Bridged):
        # An interpolated row shares its neighbours' drift, so the drift of sweeps cannot be measured here.
        found = analysis.detection
        share = field.unknown_mean(analysis.pattern.scan_rows, found.period) if found.period else 0.0
        return replace(noise, dead_variance=share * (found.pattern_amplitude / field.unit) ** 2)
    if not analysis.drift.is_worth_fitting:
        return noise
    known = analysis.pattern.stripe
    if analysis.faults.layer is not None:
        known = known + analysis.faults.layer
    return replace(noise, sweep_variance=drift_of_sweeps(field, known, analysis.remainder, lines, detectors))


def _find_pattern(
    field: Field, ripple: Ripple, geometry: ScanGeometry, faults: Floats | None = None
) -> tuple[Spectrum, list[float], Pattern]:
    scan_rows = block_scan_rows(geometry, field.shape)
    spectrum = measure_spectrum(ripple, scan_rows, field.shape[1])
    ratios = _peak_ratios(spectrum, geometry.period)
    if geometry.period and max(ratios) < EXPECTED_PEAK_RATIO:
        of_gain = _peak_ratios(measure_spectrum(ripple.as_gain(), scan_rows, field.shape[1]), geometry.period)
        ratios = max(ratios, of_gain, key=max)
    if geometry.period and max(ratios) < EXPECTED_PEAK_RATIO:
        evened = _peak_ratios(measure_evened(ripple, scan_rows, field.shape[1]), geometry.period)
        ratios = max(ratios, evened, key=max)
    if max(ratios, default=0) < EXPECTED_PEAK_RATIO:
        return spectrum, ratios, Pattern.absent(ripple, scan_rows)
    return spectrum, ratios, fit_pattern(ripple, scan_rows, geometry, field, faults)


def _with_pattern_in_gaps(field: Bridged, pattern: Pattern, geometry: ScanGeometry) -> Bridged:
    """Interpolated rows lack the pattern, and so weaken its fit. They are given it, and it is fitted again, in turn."""
    columns, given = field.shape[1], pattern.stripe
    steadiest, least_change = field, np.inf
    for _ in range(_MOST_ROUNDS):
        before = pattern.stripe
        field = field.with_stripes(np.repeat(given.T, block_width(columns), axis=1)[:, :columns])
        pattern = _find_pattern(field, measure_ripple(field), geometry)[2]
        change = pattern.stripe - before
        if np.std(change) <= _SETTLED * np.std(before):
            return field
        if np.std(change) < least_change:
            steadiest, least_change = field, float(np.std(change))
        given = pattern.stripe + _MOMENTUM * change
    return steadiest  # In an image of a few columns the rounds may swing ever further.


def _centred(pattern: Pattern, live: Mask) -> Pattern:
    """The fit has only guessed the stripes of dead detectors, so those must not move the mean of the live ones."""
    mean = np.float32(pattern.stripe.sum(where=live, dtype=np.float64) / max(np.count_nonzero(live), 1))
    return replace(pattern, offset=pattern.offset - mean, stripe=pattern.stripe - mean)


def _longer_period(field: Field, ripple: Ripple, pattern: Pattern, geometry: ScanGeometry) -> ScanGeometry | None:
    """A strong harmonic can pass for the fundamental, and hide the others in its skirts until it is taken out."""
    left = fit_geometry([replace(ripple, mean=pattern.residual)], field.shape, replace(geometry, period=None))
    if left.period is None or geometry.period is None:
        return None
    for times in (2, 3, 4):
        period = times * geometry.period
        order, within_ours = period / left.period, geometry.period / left.period
        if abs(order - round(order)) < 0.02 < abs(within_ours - round(within_ours)) and period <= LONGEST_PERIOD:
            return replace(geometry, period=float(round(period)) if abs(period - round(period)) < 0.01 else period)
    return None


def _verdict(
    field: Field, geometry: ScanGeometry, ratios: list[float], pattern: Pattern, faults: LineFaults, drift: Drift
) -> Detection:
    periodic = pattern.response is not None
    pattern_rms = field.unit * float(np.linalg.norm(pattern.amplitudes))
    drift_rms = field.unit * float(np.sqrt(drift.power + faults.power))
    return Detection(
        striped=periodic or drift.is_certain or faults.layer is not None,
        bad_lines=faults.whole_lines,
        bad_stretches=faults.stretches,
        restless_lines=int(drift.restless.sum()),
        periodic=periodic,
        drifting=drift.is_certain,
        period=geometry.period if periodic else None,
        amplitude=float(np.hypot(pattern_rms, drift_rms)),
        pattern_amplitude=pattern_rms,
        drift_amplitude=drift_rms,
        peak_ratio=max(ratios, default=0.0),
        drift_significance=drift.persistence.significance,
        drift_correlation=drift.persistence.correlation,
        harmonics=tuple(
            Harmonic(order=order, amplitude=field.unit * amplitude, peak_ratio=ratio)
            for order, (amplitude, ratio) in enumerate(zip(pattern.amplitudes, ratios, strict=False), start=1)
        ),
    )


def _peak_ratios(spectrum: Spectrum, period: float | None) -> list[float]:
    if period is None:
        return []
    return [float(spectrum.ratio[spectrum.near(order / period)].max()) for order in harmonics(period)]
