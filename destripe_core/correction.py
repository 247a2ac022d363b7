"""One band from its counts to a verdict: detect, correct, measure, gate, and fall back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from destripe_core.agri.band import Band, digest
from destripe_core.analysis.ripple import Ripple
from destripe_core.arrays import Counts, Field
from destripe_core.detection import Analysis, analyse
from destripe_core.geometry import ScanGeometry
from destripe_core.methods import find_method
from destripe_core.quality.metrics import measure_band
from destripe_core.recipe import Recipe, Trial
from destripe_core.records import Attempt, BandOutcome, BandRecord

# With less than this, no test can tell stripes from the scene.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 16


@dataclass(frozen=True)
class Diagnosis:
    """A band's record before any correction. `analysis` is given if it needs one."""

    record: BandRecord
    analysis: Analysis | None = None


def diagnose(
    band: Band, geometry: ScanGeometry, recipe: Recipe, guide: Field | None = None, ripple: Ripple | None = None
) -> Diagnosis:
    """`ripple` is the band's, if it has been measured for the granule's geometry already."""
    channel, field = band.channel, band.field()
    record = BandRecord(band=channel.name, wavelength_um=channel.wavelength_um, outcome=BandOutcome.UNUSABLE, reason="")
    levels, rows = np.count_nonzero(band.population), np.count_nonzero(field.valid.any(axis=1))
    if levels < 2:
        return Diagnosis(record.changed(reason="the band is constant" if levels else "the band has no valid pixels"))
    if rows < _FEWEST_ROWS or field.valid.shape[1] < _FEWEST_COLUMNS:
        return Diagnosis(record.changed(reason=f"{rows} rows of {field.valid.shape[1]} pixels are too few to judge"))
    analysis = analyse(field, geometry, fitted=True, guide=guide, ripple=ripple)
    if not analysis.ripple.weight.any():
        return Diagnosis(record.changed(reason="no three adjacent rows have data"))
    found = analysis.detection
    kelvin = found.amplitude * band.value_per_count() if channel.infrared else None
    record = record.changed(outcome=BandOutcome.CLEAN, detection=found, amplitude_kelvin=kelvin)
    if not found.striped:
        return Diagnosis(record.changed(reason="no stripes found"))
    if not found.bad_lines and found.amplitude < recipe.detection.min_amplitude_counts:
        return Diagnosis(record.changed(reason=f"stripes of {found.amplitude:.2f} counts are too weak to correct"))
    kinds = [
        kind
        for kind, present in (("pattern", found.periodic), ("drift", found.drifting), ("bad lines", found.bad_lines))
        if present
    ]
    return Diagnosis(record.changed(outcome=BandOutcome.STRIPED, reason=" and ".join(kinds)), analysis)


def attempt(band: Band, analysis: Analysis, trial: Trial, recipe: Recipe) -> tuple[Attempt, Counts]:
    """Run one method, and judge the rounded counts that would be written."""
    field = analysis.field
    estimate = find_method(trial.method).estimate(analysis, trial.parameters)
    finite = bool(np.isfinite(estimate.stripes.sum()))
    counts = band.without(estimate.stripes, field.unit) if finite else band.counts
    metrics = measure_band(analysis, band, counts)
    refusals = recipe.gate.refusals(metrics, infrared=band.channel.infrared)
    report = Attempt(
        method=trial.method,
        params=trial.parameters.model_dump(mode="json") | dict(estimate.chosen),
        iterations=estimate.iterations,
        converged=estimate.converged,
        metrics=metrics,
        refusals=refusals if finite else ("the solver diverged",),
    )
    return report, counts


def correct_band(
    band: Band,
    geometry: ScanGeometry,
    trials: Sequence[Trial],
    recipe: Recipe,
    guide: Field | None = None,
    ripple: Ripple | None = None,
) -> tuple[BandRecord, Counts | None]:
    """The band's record and its new counts, if any. For a refused band those are the first method's, to be held."""
    diagnosis = diagnose(band, geometry, recipe, guide, ripple)
    if diagnosis.analysis is None:
        return diagnosis.record, None
    record, first = diagnosis.record.changed(original_sha256=digest(band.counts)), None
    for trial in trials:
        report, counts = attempt(band, diagnosis.analysis, trial, recipe)
        record = record.changed(attempts=(*record.attempts, report))
        if not report.refusals:
            return record.changed(outcome=BandOutcome.CORRECTED, method=trial.method), counts
        first = counts if first is None else first
    record = record.changed(
        reason="; ".join(f"{tried.method}: {', '.join(tried.refusals)}" for tried in record.attempts)
    )
    if recipe.gate.on_failure == "passthrough":
        return record.passed_through(), None
    return record.changed(outcome=BandOutcome.REFUSED, method=trials[0].method), first
