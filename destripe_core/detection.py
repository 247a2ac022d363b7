"""Whether an image has stripes, of which kind and how strong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.analysis.bad_lines import BadLines, fit_bad_lines
from destripe_core.analysis.geometry_fit import EXPECTED_PEAK_RATIO, fit_geometry
from destripe_core.analysis.lines import LineMap, block_scan_rows
from destripe_core.analysis.pattern import Pattern, fit_pattern, standard_level
from destripe_core.analysis.persistence import Persistence, measure_persistence
from destripe_core.analysis.ripple import Ripple, measure_ripple
from destripe_core.analysis.spectrum import Spectrum, harmonics, measure_spectrum
from destripe_core.arrays import Doubles, Field, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.records import Detection, Harmonic

# A large scene makes the faintest streakiness certain. So drift must also be a real share of the ripple, and not
# vanish in the noise of single pixels, which is about one unit of the field.
_DRIFT_SIGNIFICANCE = 4.0
_DRIFT_CORRELATION = 0.1
_DRIFT_UNITS = 0.35


@dataclass(frozen=True)
class Analysis:
    """A field with all that detection measured on it, which the methods and the metrics build on.

    `guide` is a band of the same scene with few stripes left, for a method that can use one.
    """

    field: Field
    geometry: ScanGeometry
    scan_rows: Doubles
    lines: LineMap
    ripple: Ripple
    level: Floats
    spectrum: Spectrum
    pattern: Pattern
    bad_lines: BadLines
    drift: Persistence
    detection: Detection
    guide: Field | None = None


def analyse(
    field: Field,
    geometry: ScanGeometry,
    *,
    fitted: bool = False,
    guide: Field | None = None,
    ripple: Ripple | None = None,
) -> Analysis:
    """Run the checks. A `fitted` geometry, such as one shared by a granule's bands, is used as it is."""
    shape = field.values.shape
    ripple = ripple or measure_ripple(field)
    if not fitted:
        geometry = fit_geometry([ripple], shape, geometry)
    scan_rows = block_scan_rows(geometry, shape)
    spectrum = measure_spectrum(ripple, scan_rows, shape[1])
    ratios = _peak_ratios(spectrum, geometry.period)
    periodic = max(ratios, default=0) >= EXPECTED_PEAK_RATIO
    level = standard_level(ripple, geometry.detectors, *field.level())
    pattern = fit_pattern(ripple, scan_rows, geometry, level) if periodic else Pattern.absent(ripple)
    lines = LineMap.of(scan_rows, geometry.line_spacing)
    bad = fit_bad_lines(pattern.residual, ripple.weight, lines)
    drift = measure_persistence(bad.residual, ripple.weight, lines)
    pattern_rms = field.unit * float(np.linalg.norm(pattern.amplitudes))
    drift_rms = field.unit * float(np.sqrt(drift.drift_spectrum(len(ripple.mean)).mean()))
    drifting = (
        drift.significance >= _DRIFT_SIGNIFICANCE
        and drift.correlation >= _DRIFT_CORRELATION
        and drift_rms >= _DRIFT_UNITS * field.unit
    )
    drift_rms = float(np.hypot(drift_rms, field.unit * bad.amplitude))
    detection = Detection(
        striped=periodic or drifting or bad.count > 0,
        bad_lines=bad.count,
        periodic=periodic,
        drifting=drifting,
        period=geometry.period if periodic else None,
        amplitude=float(np.hypot(pattern_rms, drift_rms)),
        pattern_amplitude=pattern_rms,
        drift_amplitude=drift_rms,
        peak_ratio=max(ratios, default=0.0),
        drift_significance=drift.significance,
        drift_correlation=drift.correlation,
        harmonics=tuple(
            Harmonic(order=order, amplitude=field.unit * amplitude, peak_ratio=ratio)
            for order, (amplitude, ratio) in enumerate(zip(pattern.amplitudes, ratios, strict=False), start=1)
        ),
    )
    return Analysis(field, geometry, scan_rows, lines, ripple, level, spectrum, pattern, bad, drift, detection, guide)


def _peak_ratios(spectrum: Spectrum, period: float | None) -> list[float]:
    if period is None:
        return []
    ratio = spectrum.power / spectrum.floor
    return [float(ratio[spectrum.near(order / period)].max()) for order in harmonics(period)]
