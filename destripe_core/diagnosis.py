"""What is wrong with one band, before anything is done about it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel
from destripe_core.agri.sizes import bands_at_once, column_stride, sample_shape
from destripe_core.arrays import Field
from destripe_core.band import Band
from destripe_core.detection import Analysis, analyse, measure_noise
from destripe_core.detectors import measure_detectors
from destripe_core.faults.clipped import Clipped, clipped_counts
from destripe_core.faults.noise import Noise
from destripe_core.flags import DAMAGE, Flag, Flags
from destripe_core.geometry import ScanGeometry, stride_of, with_stride
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map
from destripe_core.recipe import DetectionLimits
from destripe_core.records import BandOutcome, BandRecord, Detection, Detectors, Flagged
from destripe_core.sample import sample_of
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import Ripple, block_width, measure_ripple

# With less than this, no test can tell stripes from the scene.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 16


@dataclass(frozen=True)
class Diagnosis:
    """A band's record so far, and its flag layer if it needs one. An unusable band has no `analysis`.

    `sample` holds the columns that were analysed: all of them, unless the band is large. The `flags` and the `clipped`
    pixels are those of the whole band.
    """

    record: BandRecord
    flags: Flags | None
    sample: Band
    analysis: Analysis | None = None
    noise: Noise | None = None
    clipped: Clipped | None = None


def fit_shared_geometry(
    header: Header, channels: Iterable[Channel], read: Callable[[Channel], Band | None]
) -> ScanGeometry:
    """Fit one scan geometry to some bands of a granule, so that those with strong stripes lend theirs to the weak.

    A band for which `read` gives None is left out.
    """
    nominal = with_stride(header.geometry, column_stride(header.shape))

    def ripple_of(channel: Channel) -> Ripple | None:
        band = read(channel)
        return measure_ripple(sample_of(band, nominal).field()) if band else None

    ripples = [ripple for ripple in parallel_map(ripple_of, channels, bands_at_once(header.shape)) if ripple]
    return with_stride(fit_geometry(ripples, sample_shape(header.shape), nominal), 1)


def diagnose(
    band: Band, geometry: ScanGeometry, limits: DetectionLimits, guide: Band | None = None, stride: int | None = None
) -> Diagnosis:
    """Flag the band's pixels, sample its columns, and fit its stripes.

    Args:
        guide: Another band of the granule, without stripes, that tells cloud from stripe.
        stride: Analyse one column in so many. By default the band's size decides.
    """
    geometry = with_stride(geometry, stride or column_stride(band.counts.shape))
    sample = sample_of(band, geometry)
    field = sample.field()
    if obstacle := _obstacle(sample, field):
        return _unusable(band, sample, obstacle)
    analysis = analyse(field, geometry, fitted=True, guide=sample_of(guide, geometry).field() if guide else None)
    if not analysis.ripple.weight.any():
        return _unusable(band, sample, "no three adjacent rows have data")
    found, noise, clipped = analysis.detection, measure_noise(analysis), _find_clipped(band, analysis)
    flags = _flag_layer(band, clipped)
    has_faults = found.bad_lines or found.bad_stretches or found.restless_lines
    if not found.striped:
        outcome, reason = BandOutcome.CLEAN, "no stripes found"
    elif found.amplitude < limits.min_amplitude_counts and not has_faults:
        outcome, reason = BandOutcome.CLEAN, f"stripes of {found.amplitude:.2f} counts are too weak to correct"
    else:
        outcome, reason = BandOutcome.STRIPED, " and ".join(_kinds(found))
    detectors = measure_detectors(analysis, sample.value_per_count() if band.channel.infrared else None)
    findings = (*_noise_findings(noise, analysis, detectors), *_street_findings(analysis.ripple))
    record = _record(band, flags, outcome, reason, *findings).changed(detection=found, detectors=detectors)
    unit = "amplitude_kelvin" if band.channel.infrared else "amplitude_reflectance"
    record = record.changed(**{unit: found.amplitude * sample.value_per_count()})
    return Diagnosis(record, flags, sample, analysis, noise, clipped)


def _unusable(band: Band, sample: Band, reason: str) -> Diagnosis:
    flags = _flag_layer(band, None)
    return Diagnosis(_record(band, flags, BandOutcome.UNUSABLE, reason), flags, sample)


def _find_clipped(band: Band, analysis: Analysis) -> Clipped | None:
    if analysis.faults.layer is None:
        return None
    offsets = analysis.faults.layer.T * np.float32(analysis.field.unit)
    width, found = stride_of(analysis.geometry) * block_width(analysis.field.shape[1]), []
    for rows, strip in band.strips():
        at, columns, bounds = clipped_counts(
            strip.counts, strip.flags, band.usable_counts, band.saturated_counts, offsets[rows], width
        )
        found.append((at + rows.start, columns, bounds))
    at, columns, bounds = map(np.concatenate, zip(*found, strict=True))
    return Clipped((at, columns), bounds) if len(at) else None


def _flag_layer(band: Band, clipped: Clipped | None) -> Flags | None:
    """One flag for each pixel that holds no measurement."""
    if not clipped and not band.histogram[band.saturated_counts].any():
        return band.flags
    # Zeros take no memory until they are written, which spares a 500 m band half a gigabyte.
    flags, by_count = np.zeros(band.counts.shape, np.uint8), band.saturated_counts * np.uint8(Flag.SATURATED)
    for rows, strip in band.strips():
        saturated = by_count[strip.counts]
        found = saturated if strip.flags is None else np.where(strip.flags, strip.flags, saturated)
        np.copyto(flags[rows], found, where=found > 0)
    if clipped:
        flags[clipped.places] = Flag.CLIPPED  # A long run of them has passed for a stuck value so far.
    return flags


def _obstacle(band: Band, field: Field) -> str | None:
    levels, rows = np.count_nonzero(band.population), np.count_nonzero(field.valid.any(axis=1))
    if levels < 2:
        return "the band is constant" if levels else "the band has no valid pixels"
    if rows < _FEWEST_ROWS or field.valid.shape[1] < _FEWEST_COLUMNS:
        return f"{rows} rows of {field.valid.shape[1]} pixels are too few to judge"
    return None


def _record(band: Band, flags: Flags | None, outcome: BandOutcome, reason: str, *findings: str) -> BandRecord:
    flagged = None
    if flags is not None:
        parts = [flags[rows] for rows in strips(flags.shape)]
        kinds = {kind.meaning: sum(int(np.count_nonzero(part & np.uint8(kind))) for part in parts) for kind in Flag}
        rows = int(np.count_nonzero(np.bitwise_or.reduce(flags, axis=1) & np.uint8(DAMAGE)))
        share = band.share_of(flags)
        flagged = Flagged(**kinds, rows=rows, share=share, sha256=hashlib.sha256(flags.data).hexdigest())
        damage = {kind.meaning: kinds[kind.meaning] for kind in DAMAGE}
        findings = (*findings, *(f"{count} {kind} pixels flagged" for kind, count in damage.items() if count))
    return BandRecord(
        band=band.channel.name, wavelength_um=band.channel.wavelength_um, outcome=outcome,
        reason="; ".join([reason, *findings]), findings=findings, flagged=flagged,
    )  # fmt: skip


def _kinds(found: Detection) -> list[str]:
    kinds = {
        "pattern": found.periodic,
        "drift": found.drifting,
        "bad lines": found.bad_lines,
        "bad parts of lines": found.bad_stretches,
        "restless lines": found.restless_lines,
    }
    return [kind for kind, present in kinds.items() if present]


def _street_findings(ripple: Ripple) -> Iterator[str]:
    if ripple.streets is not None:
        first, last = np.flatnonzero(ripple.streets.any(axis=0))[[0, -1]]
        share = np.count_nonzero(ripple.streets) / np.count_nonzero(ripple.quietness)
        yield f"cloud streets hide any stripes in {share:.1%} of the pixels, between rows {first} and {last}"


def _noise_findings(noise: Noise, analysis: Analysis, detectors: Detectors | None) -> Iterator[str]:
    unit, geometry = analysis.field.unit, analysis.geometry
    if noise.noisy_row is not None:
        which = f"{np.argmax(detectors.noise_counts) + 1} of {geometry.detectors}" if detectors else "of unknown number"
        rms = unit * (noise.detector_variance * geometry.detectors) ** 0.5
        yield f"noisy detector {which}: {rms:.1f} counts rms, as on row {noise.noisy_row}"
    if noise.interference_columns is not None:
        rms = unit * noise.interference_variance**0.5
        columns = stride_of(geometry) * noise.interference_columns
        yield f"interference of {rms:.1f} counts rms, every {columns:.0f} columns"
    if noise.sweep_variance:
        yield f"whole sweeps drift by {unit * noise.sweep_variance**0.5:.1f} counts rms"
