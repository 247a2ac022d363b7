"""Fitting the period, the tilt and the curvature of the scan to one or more bands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Doubles
from destripe_core.geometry import ScanGeometry, whole_columns
from destripe_core.parallel.threads import parallel_map
from destripe_core.stripes.lines import block_scan_rows
from destripe_core.stripes.ripple import Ripple
from destripe_core.stripes.spectrum import Spectrum, harmonics, measure_evened, measure_spectrum

# A peak is this many times the local median. Noise does that with a chance of at most 2 ** -25 a frequency.
PEAK_RATIO = 25.0
# Where the period is known to a few per cent there are few frequencies to try, and less will do.
EXPECTED_PEAK_RATIO = 12.0
# A wave that goes along the whole scan line has this ratio in most groups of columns.
_EVERYWHERE_RATIO = 4.0
LONGEST_PERIOD = 48.0
_FEWEST_SWEEPS = 6
_NOMINAL_TOLERANCE = 0.03
# What each harmonic must earn, in amplitude over the floor. Otherwise twice the true period would fit as well.
_HARMONIC_COST = 3.0
_CLEARLY = 1.1
# A peak this tall gives the tilt by itself.
_SHARP_PEAK_RATIO = 100.0
# To overrule a peak, the ripple must add up along the lines to this many times what cloud alone would.
_COHERENT = 2.0
_TILTS = np.linspace(-0.003, 0.003, 241)


@dataclass(frozen=True)
class _Fit:
    geometry: ScanGeometry
    strength: float
    peak_ratio: float = 0.0


def fit_geometry(ripples: Sequence[Ripple], shape: tuple[int, ...], nominal: ScanGeometry) -> ScanGeometry:
    """The geometry that the bands' spectral peaks show, strong bands counting most."""
    candidates = [replace(nominal, tilt=0.0)]
    if nominal.curved:
        candidates.append(nominal.straightened())
    scan_rows = [block_scan_rows(candidate, shape) for candidate in candidates]

    def peaks(
        given: Iterable[Ripple], measure: Callable[[Ripple, Doubles, int], Spectrum] = measure_spectrum
    ) -> tuple[list[list[Spectrum]], list[_Fit]]:
        spectra = parallel_map(lambda ripple: [measure(ripple, rows, shape[1]) for rows in scan_rows], given)
        fits = [_fit(bands, candidate) for candidate, *bands in zip(candidates, *spectra, strict=True) if bands]
        return spectra, [fit for fit in fits if fit]

    spectra, found = peaks(ripples)
    # One restless detector makes a peak there too, with the wrong tilt, so a plain peak that is certain prevails.
    if nominal.period and (tallest := _highest_peak(found)) < PEAK_RATIO:
        of_gain = peaks(ripple.as_gain() for ripple in ripples)[1]
        found = of_gain if _highest_peak(of_gain) > tallest else found
    if (tallest := _highest_peak(found)) < (PEAK_RATIO if nominal.period else _SHARP_PEAK_RATIO):
        evened = peaks(ripples, measure_evened)[1]
        # Its floor is higher, and may hide all but one harmonic.
        if _highest_peak(evened) > tallest and _most_detectors(evened) >= _most_detectors(found):
            found = evened
    if not found:
        return _follow_drift(candidates, spectra, nominal)
    best = max(found, key=lambda fit: fit.strength / _shape_penalty(fit.geometry))
    if best.peak_ratio > _SHARP_PEAK_RATIO:
        return best.geometry
    # A weak peak gives the period, but strong drift or faults may show the lines' shape better.
    shapes = [replace(candidate, period=best.geometry.period) for candidate in candidates]
    return _follow_drift(shapes, spectra, best.geometry, _COHERENT) if nominal.curved else best.geometry


def _highest_peak(fits: Sequence[_Fit]) -> float:
    return max((fit.peak_ratio for fit in fits), default=0.0)


def _most_detectors(fits: Sequence[_Fit]) -> int:
    return max((fit.geometry.detectors for fit in fits), default=0)


def _shape_penalty(geometry: ScanGeometry) -> float:
    """Near the equator both shapes fit alike, and in a narrow image a tilt mimics the curve. So they must do better."""
    if geometry.curved:
        return 1.0
    return 1.3 if geometry.tilt else 1.05


def _follow_drift(
    candidates: Sequence[ScanGeometry],
    spectra: Sequence[Sequence[Spectrum]],
    given: ScanGeometry,
    coherence: float = 0.0,
) -> ScanGeometry:
    """The shape and tilt along which the ripple of all frequencies adds up best, if it clearly beats the `given`.

    It must also add up to `coherence` times the power of its parts.
    """
    if not candidates[0].curved or not spectra:
        return given
    tilts, fits = np.append(given.tilt, _TILTS[60:-60:2]), []
    for candidate, bands in zip(candidates, zip(*spectra, strict=True), strict=True):
        high = _drift_frequencies(bands[0])
        turn = np.exp(
            -2j
            * np.pi
            * np.einsum("t,g,f->tgf", tilts, whole_columns(candidate, bands[0].columns), bands[0].frequency[high])
        )
        strength = sum((np.abs((turn * band.amplitude[:, high]).sum(axis=1)) ** 2).sum(axis=1) for band in bands)
        fits += [
            _Fit(replace(candidate, tilt=round(float(tilt), 7)), value)
            for tilt, value in zip(tilts, np.ravel(strength), strict=True)
        ]
    best = max(fits, key=lambda fit: fit.strength / _shape_penalty(fit.geometry))
    parts = sum(float(np.square(np.abs(band[0].amplitude[:, _drift_frequencies(band[0])])).sum()) for band in spectra)
    to_beat = fits[0 if given.curved else len(tilts)].strength
    return best.geometry if best.strength > max(_CLEARLY * to_beat, coherence * parts) else given


def _drift_frequencies(spectrum: Spectrum) -> NDArray[np.intp]:
    """The frequencies at which drift outweighs the scene."""
    return np.flatnonzero((spectrum.frequency > 0.15) & (spectrum.frequency < 0.52))[::2]


def _fit(spectra: Sequence[Spectrum], candidate: ScanGeometry) -> _Fit | None:
    ratios = np.array([spectrum.ratio for spectrum in spectra])
    period = _best_period(spectra, ratios.max(axis=0), candidate.period)
    if period is None:
        return None
    frequency, resolution = spectra[0].frequency, spectra[0].resolution
    strength = np.zeros(len(_TILTS))
    centroids, weights = [], []
    for harmonic in harmonics(period):
        peak = spectra[0].near(harmonic / period, bins=2)
        turn = np.exp(-2j * np.pi * harmonic / period * np.outer(_TILTS, whole_columns(candidate, spectra[0].columns)))
        for spectrum, ratio in zip(spectra, ratios, strict=True):
            if ratio[peak].max() < EXPECTED_PEAK_RATIO:
                continue
            coherent = np.abs(np.einsum("tg,gf->tf", turn, spectrum.amplitude[:, peak])) ** 2
            strength += coherent.sum(axis=1)
            # At half a cycle a row a peak merges with its own alias, which pulls it off its place.
            mirrored = abs(harmonic / period - 0.5) < 2 * resolution
            centroid = np.average(frequency[peak], weights=spectrum.power[peak] ** 2)
            centroids.append(1 / period if mirrored else centroid / harmonic)
            weights.append(ratio[peak].max() * (1e-3 if mirrored else 1))
    if not weights:
        return None
    period = 1 / float(np.average(centroids, weights=weights))
    if not candidate.curved and abs(1 / period - 1 / round(period)) < resolution / 4:
        period = float(round(period))
    level = strength[len(_TILTS) // 2]
    best = int(strength.argmax())
    tilt = float(_TILTS[best]) if strength[best] > (1.001 if candidate.curved else 1.05) * level else 0.0
    geometry = replace(candidate, period=round(max(period, 1.9), 6), tilt=round(tilt, 7))
    return _Fit(geometry, float(strength[best]), float(ratios.max()))


def _best_period(spectra: Sequence[Spectrum], ratio: Doubles, nominal: float | None) -> float | None:
    """The period whose harmonics collect the most peaks, near the nominal one if that does about as well."""
    spectrum = spectra[0]
    lowest = max(1 / LONGEST_PERIOD, _FEWEST_SWEEPS * spectrum.resolution)
    fundamental = np.arange(lowest, 0.52, spectrum.resolution / 16)
    most = np.maximum(1, np.rint(1 / fundamental) // 2)
    score, tallest, peaks = np.zeros((3, len(fundamental)))
    for harmonic in range(1, int(most.max(initial=0)) + 1):
        held = slice(0, int(np.count_nonzero(most >= harmonic)))
        height = np.interp(harmonic * fundamental[held], spectrum.frequency, ratio)
        score[held] += np.sqrt(height) - _HARMONIC_COST
        tallest[held] = np.maximum(tallest[held], height)
        peaks[held] += height >= EXPECTED_PEAK_RATIO
    near = np.abs(fundamental * (nominal or 0) - 1) < _NOMINAL_TOLERANCE
    score[tallest < np.where(near, EXPECTED_PEAK_RATIO, PEAK_RATIO)] = -np.inf
    expected = np.where(near, score, -np.inf)

    def as_expected() -> bool:
        earned = expected.max(initial=-np.inf) + _HARMONIC_COST * len(harmonics(nominal or 1))
        return bool(nominal and earned >= 0.75 * score.max(initial=-np.inf))

    # More detectors than expected would make several peaks. One long wave alone, and in one part, is the scene's.
    if nominal and not as_expected() and (alone := (fundamental * nominal < 1) & ~near & (peaks < 2)).any():
        everywhere = np.max([band.ratio_everywhere() for band in spectra], axis=0)
        score[alone & (np.interp(fundamental, spectrum.frequency, everywhere) < _EVERYWHERE_RATIO)] = -np.inf
    if not np.isfinite(score).any():
        return None
    return float(1 / fundamental[(expected if as_expected() else score).argmax()])
