"""One band from its diagnosis to a verdict: correct, measure, gate, and fall back."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts, Field
from destripe_core.band import Band
from destripe_core.diagnosis import Diagnosis
from destripe_core.methods import find_method, scanline
from destripe_core.methods.base import Estimate
from destripe_core.quality.gate import TOO_LITTLE, Gate
from destripe_core.quality.metrics import Baseline, is_faint, measure_band, measure_untouched
from destripe_core.recipe import Trial
from destripe_core.records import Attempt, BandOutcome, BandRecord, Metrics
from destripe_core.sample import whole_digest, whole_strips
from destripe_core.solvers.estimate import DIVERGED


def correct_band(
    band: Band, diagnosis: Diagnosis, trials: Sequence[Trial], gate: Gate, neighbour: Band | None = None
) -> tuple[BandRecord, Counts | None]:
    """The band's record and its new counts, if any. For a refused band those are the first method's, to be held.

    Each correction is checked against the `neighbour`, another band of the granule as it came, sampled alike.
    A `Sample` can be given only `scanline`, and the counts are those of its whole band.
    """
    if diagnosis.record.outcome is BandOutcome.STRIPED:
        record, counts = _try_in_turn(band, diagnosis, trials, gate, neighbour)
    else:
        record, counts = _leave_alone(band, diagnosis, gate), None
    if record.outcome is BandOutcome.REFUSED and gate.on_failure == "passthrough":
        return record.passed_through(), None
    return record, counts


def attempt(band: Band, baseline: Baseline, trial: Trial, gate: Gate, flagged_share: float) -> tuple[Attempt, Counts]:
    """Run one method, and judge the rounded counts that would be written."""
    return _attempt(band, baseline, trial, gate, flagged_share)[:2]


def _attempt(
    band: Band, baseline: Baseline, trial: Trial, gate: Gate, flagged_share: float
) -> tuple[Attempt, Counts, Estimate | None]:
    """Also the estimate, unless the solver diverged and the counts are the band's own."""
    if trial.parameters == scanline.Parameters():
        estimate = baseline.expectation.estimate
    else:
        estimate = find_method(trial.method).estimate(baseline.analysis, trial.parameters)
    diverged = estimate.diverged
    counts = band.counts if diverged else band.without(estimate.stripes, baseline.analysis.field.unit)
    metrics = measure_band(baseline, band, counts).changed(flagged_share=flagged_share)
    refusals = gate.refusals(metrics, infrared=band.channel.infrared, waived=baseline.waived)
    report = Attempt(
        method=trial.method,
        params=trial.parameters.model_dump(mode="json") | dict(estimate.chosen),
        iterations=estimate.iterations,
        converged=estimate.converged,
        metrics=metrics,
        refusals=(DIVERGED,) if diverged else refusals,
        waived=baseline.waived,
    )
    return report, counts, None if diverged else estimate


def _try_in_turn(
    band: Band, diagnosis: Diagnosis, trials: Sequence[Trial], gate: Gate, neighbour: Band | None
) -> tuple[BandRecord, Counts | None]:
    assert diagnosis.analysis is not None
    baseline = Baseline.of(diagnosis.analysis, diagnosis.noise, neighbour)
    record, first = diagnosis.record.changed(original_sha256=whole_digest(band)), None
    if neighbour and baseline.neighbour:
        record = record.changed(neighbour=neighbour.channel.name)
    for trial in trials:
        report, counts, estimate = _attempt(band, baseline, trial, gate, record.flagged_share)
        record = record.changed(attempts=(*record.attempts, report))
        if not report.refusals:
            record = record.changed(outcome=BandOutcome.CORRECTED, method=trial.method)
            return _with_errors(record, band, report.metrics), _to_write(band, diagnosis, counts, estimate)
        first = first or (counts, estimate)
    assert first is not None
    if any(_is_not_worth_making(tried, baseline, band) for tried in record.attempts):
        return _too_faint(band, diagnosis, gate, record.attempts[0].metrics.error_before), None
    reason = "; ".join(f"{tried.method}: {', '.join(tried.refusals)}" for tried in record.attempts)
    record = record.changed(outcome=BandOutcome.REFUSED, method=trials[0].method, reason=reason)
    return _with_errors(record, band, record.attempts[0].metrics), _to_write(band, diagnosis, *first)


def _is_not_worth_making(refused: Attempt, baseline: Baseline, band: Band) -> bool:
    """Whether a correction was refused only because the stripes leave too little to gain."""
    before, left = refused.metrics.error_before, refused.metrics.error_left
    if before is None or left is None or DIVERGED in refused.refusals:
        return False
    if baseline.analysis.detection.amplitude < 1:
        # Under one count, rounding is much of any correction and may break any limit. It errs by half a count at most.
        return left < math.hypot(before, 0.5)
    return all(line.startswith(TOO_LITTLE) for line in refused.refusals) and is_faint(baseline, band)


def _too_faint(band: Band, diagnosis: Diagnosis, gate: Gate, error: float | None) -> BandRecord:
    """A correction is not worth making. The band stays as it came, with at least the `error` that was fitted."""
    record = _leave_alone(band, diagnosis, gate)
    if record.outcome is not BandOutcome.REFUSED:
        assert record.detection
        reason = f"stripes of {record.detection.amplitude:.2f} counts are too faint to be worth correcting"
        record = record.changed(outcome=BandOutcome.CLEAN, reason="; ".join([reason, *record.findings]))
    error = max(error or 0.0, record.error_left_counts or 0.0)
    return _with_errors(record, band, Metrics(error_before=error, error_left=error))


def _to_write(band: Band, diagnosis: Diagnosis, counts: Counts, estimate: Estimate | None) -> Counts:
    """The whole band's new counts, given those that were judged."""
    if estimate is None:
        return band.whole().counts
    if band.stride > 1:
        assert estimate.on_whole_rows and diagnosis.analysis
        scale, counts = diagnosis.analysis.field, np.empty(band.whole().counts.shape, np.uint16)
        for rows, strip in whole_strips(band):
            part = Field(strip.counts, strip.counts < INVALID, scale.offset, scale.unit).holding(strip.counts)
            counts[rows] = strip.without(estimate.on_whole_rows(part, rows, band.stride), scale.unit)
    if diagnosis.clipped:
        counts[diagnosis.clipped.places] = diagnosis.clipped.bounds
    return counts


def _leave_alone(band: Band, diagnosis: Diagnosis, gate: Gate) -> BandRecord:
    """A band with nothing to correct may still have too much flagged, or a gross stripe that no model fits."""
    record, metrics = diagnosis.record, Metrics(worst_stripe=0)
    if diagnosis.analysis and diagnosis.noise:
        metrics = measure_untouched(diagnosis.analysis, diagnosis.noise)
        record = _with_errors(record, band, metrics)
    if refusals := gate.refusals_as_it_is(metrics.changed(flagged_share=record.flagged_share)):
        return record.changed(outcome=BandOutcome.REFUSED, reason=", ".join(refusals), refusals=refusals)
    return record


def _with_errors(record: BandRecord, band: Band, metrics: Metrics) -> BandRecord:
    if metrics.error_left is None:
        return record
    unit = "error_left_kelvin" if band.channel.infrared else "error_left_reflectance"
    return record.changed(
        error_before_counts=metrics.error_before,
        error_left_counts=metrics.error_left,
        **{unit: metrics.error_left * band.rms_value_per_count()},
    )
