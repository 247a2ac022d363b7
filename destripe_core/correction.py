"""One band from its counts to its result: `correct_band` has the whole way."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Counts, Field
from destripe_core.band import Band
from destripe_core.diagnosis import Diagnosis, diagnose
from destripe_core.geometry import ScanGeometry
from destripe_core.methods import check_memory, find_method, scanline
from destripe_core.methods.base import Estimate
from destripe_core.quality.error import Correlation, Term, noise_terms, untouched_terms
from destripe_core.quality.error_map import completed, error_model, share_of, terms_left_in
from destripe_core.quality.gate import TOO_LITTLE, Gate
from destripe_core.quality.metrics import Baseline, is_faint, measure_band, measure_untouched
from destripe_core.recipe import DetectionLimits, Trial
from destripe_core.records import Attempt, BandOutcome, BandRecord, Metrics
from destripe_core.result import BandResult, digest
from destripe_core.sample import sample_of
from destripe_core.solvers.estimate import DIVERGED


def correct_band(
    band: Band,
    geometry: ScanGeometry,
    trials: Sequence[Trial],
    gate: Gate,
    limits: DetectionLimits,
    *,
    guide: Band | None = None,
    neighbour: Band | None = None,
    stride: int | None = None,
) -> BandResult:
    """Try each method in turn, until the gate passes one.

    Args:
        guide: Another band of the granule, without stripes, that tells cloud from stripe.
        neighbour: Another band of the granule, as it came, against which each correction is checked.
        stride: Work from one column in so many. By default the band's size decides.

    Raises:
        NotEnoughMemory: A method is due that cannot work on a band of this size on this machine.
    """
    # Flag pixels, sample columns, and fit the stripes.
    diagnosis = diagnose(band, geometry, limits, guide, stride)
    record, sample, analysis = diagnosis.record, diagnosis.sample, diagnosis.analysis
    if analysis is None or record.outcome is not BandOutcome.STRIPED:
        return _untouched(_leave_alone(sample, diagnosis, gate), diagnosis, gate)

    baseline = Baseline.of(analysis, diagnosis.noise, sample_of(neighbour, analysis.geometry) if neighbour else None)
    record = record.changed(original_sha256=digest(band.counts))
    if neighbour and baseline.neighbour:
        record = record.changed(neighbour=neighbour.channel.name)

    first_estimate = None
    for trial in trials:
        check_memory(trial.method, sample.counts.shape)

        # Estimate, round, measure and gate. What is judged is the rounded counts, as they would be written.
        estimate = estimate_stripes(baseline, trial)
        counts = sample.counts if estimate.diverged else sample.without(estimate.stripes, analysis.field.unit)
        attempt = judge_counts(sample, counts, baseline, trial, estimate, gate, record.flagged_share)
        record = record.changed(attempts=(*record.attempts, attempt))

        # Apply what has passed to the whole band.
        if not attempt.refusals:
            record = _with_errors(record, sample, attempt.metrics)
            record = record.changed(outcome=BandOutcome.CORRECTED, method=trial.method)
            terms = terms_left_in(counts, analysis, baseline.expectation)
            return _result(record, _whole_band_without(estimate, band, diagnosis), terms, diagnosis, gate)
        first_estimate = first_estimate or estimate

    # Every method was refused. Unless there was too little to gain, the first one's counts are held for an operator.
    assert first_estimate is not None
    first = record.attempts[0]
    if any(_is_not_worth_making(attempt, baseline, sample) for attempt in record.attempts):
        return _untouched(_too_faint(sample, diagnosis, gate, first.metrics.error_before), diagnosis, gate)
    reason = "; ".join(f"{attempt.method}: {', '.join(attempt.refusals)}" for attempt in record.attempts)
    record = _with_errors(record, sample, first.metrics)
    record = record.changed(outcome=BandOutcome.REFUSED, method=first.method, reason=reason)
    terms = terms_left_in(sample.counts, analysis, baseline.expectation)
    return _result(record, _whole_band_without(first_estimate, band, diagnosis), terms, diagnosis, gate)


def estimate_stripes(baseline: Baseline, trial: Trial) -> Estimate:
    if trial.parameters == scanline.Parameters():  # The baseline has needed this very estimate already.
        return baseline.expectation.estimate
    return find_method(trial.method).estimate(baseline.analysis, trial.parameters)


def judge_counts(
    band: Band, counts: Counts, baseline: Baseline, trial: Trial, estimate: Estimate, gate: Gate, flagged_share: float
) -> Attempt:
    """Measure the `counts` that a trial's estimate leaves of `band`, and put them to the gate."""
    metrics = measure_band(baseline, band, counts).changed(flagged_share=flagged_share)
    refusals = gate.refusals(metrics, infrared=band.channel.infrared, waived=baseline.waived)
    return Attempt(
        method=trial.method,
        params=trial.parameters.model_dump(mode="json") | dict(estimate.chosen),
        iterations=estimate.iterations,
        converged=estimate.converged,
        metrics=metrics,
        refusals=(DIVERGED,) if estimate.diverged else refusals,
        waived=baseline.waived,
    )


def _whole_band_without(estimate: Estimate, band: Band, diagnosis: Diagnosis) -> Counts:
    if estimate.diverged:
        return band.counts
    assert diagnosis.analysis
    field = diagnosis.analysis.field
    if diagnosis.sample is band:
        counts = band.without(estimate.stripes, field.unit)
    else:
        assert estimate.fitted
        counts = np.empty_like(band.counts)
        for rows, strip in band.strips():
            pixels = Field.scaled(strip.counts, strip.counts < INVALID, field.offset, field.unit)
            counts[rows] = strip.without(estimate.fitted(pixels, rows), field.unit)
    if diagnosis.clipped:
        counts[diagnosis.clipped.places] = diagnosis.clipped.bounds
    return counts


def _result(
    record: BandRecord, counts: Counts | None, terms: list[Term], diagnosis: Diagnosis, gate: Gate
) -> BandResult:
    """`terms` are those of the error in the corrected band, or else in the band as it came."""
    analysis, errors = diagnosis.analysis, None
    stated = record.error_left_counts if record.outcome is BandOutcome.CORRECTED else record.error_before_counts
    if analysis and stated is not None:
        terms = completed(terms, (stated / analysis.field.unit) ** 2)
        errors = error_model(analysis, terms)
        record = record.changed(
            error_model_sha256=errors.digest(),
            error_white_share=share_of(Correlation.WHITE, terms),
            error_periodic_share=share_of(Correlation.PERIODIC, terms),
        )
    if record.outcome is BandOutcome.REFUSED and gate.on_failure == "passthrough":
        return BandResult(record.passed_through(), None, diagnosis.flags, errors)
    return BandResult(record, counts, diagnosis.flags, errors)


def _untouched(record: BandRecord, diagnosis: Diagnosis, gate: Gate) -> BandResult:
    analysis, noise = diagnosis.analysis, diagnosis.noise
    terms = untouched_terms(analysis) + noise_terms(analysis, noise) if analysis and noise else []
    return _result(record, None, terms, diagnosis, gate)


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
