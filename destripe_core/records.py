"""What is found out about a band and a granule, in the form in which it is reported and stored."""

from __future__ import annotations

from enum import StrEnum
from typing import Final, Literal

from pydantic import Field, JsonValue

from destripe_core.geometry import ScanGeometry
from destripe_core.models import Model

PRODUCT_VERSION: Final = 3


class Harmonic(Model):
    """One harmonic of the detector pattern: its rms, and its spectral peak over the local noise floor."""

    order: int
    amplitude: float
    peak_ratio: float


class Detection(Model):
    """The verdict on an image and the evidence for it. Amplitudes are rms, in the image's units.

    Attributes:
        striped: Any check found stripes.
        periodic: The spectrum has a peak: a pattern repeats with each sweep of the detectors.
        drifting: Apart from any pattern, single lines differ from their neighbours over long stretches.
        bad_lines: How many whole lines are far off. Their rms counts as drift.
        bad_stretches: The same for parts of a line or of a sweep.
        restless_lines: How many lines drift or jump far more than the others.
        period: Rows in one repeat of the pattern; None without one.
        amplitude: Pattern and drift together.
        peak_ratio: The tallest harmonic over the local noise floor. 25 makes a peak, or 12 at AGRI's period.
        drift_significance: The drift in standard errors. It counts from 4.
        drift_correlation: The share of the ripple in quiet areas that persists along a line. It counts from 0.1.
    """

    striped: bool
    periodic: bool
    drifting: bool
    bad_lines: int
    period: float | None
    amplitude: float
    pattern_amplitude: float
    drift_amplitude: float
    peak_ratio: float
    drift_significance: float
    drift_correlation: float
    harmonics: tuple[Harmonic, ...]
    bad_stretches: int = 0
    restless_lines: int = 0


class Metrics(Model):
    """A correction's quality, as defined in docs/quality.md. None stands for a metric that cannot be computed.

    `unevenness`, `doubt` and `disagreement` are set only in records of versions 1 and 2.
    """

    noise_reduction: float | None = None
    relative_deviation_percent: float | None = None
    image_distortion: float | None = None
    improvement_factor_db: float | None = None
    icv_before: float | None = None
    icv_after: float | None = None
    enl_before: float | None = None
    enl_after: float | None = None
    bias_kelvin: float | None = None
    unexplained_bias_kelvin: float | None = None
    bias_reflectance: float | None = None
    stripes_left: float | None = None
    scene_leak: float | None = None
    unevenness: float | None = None
    doubt: float | None = None
    error_before: float | None = None
    error_left: float | None = None
    disagreement: float | None = None
    worst_stripe: float | None = None
    worst_stripe_size: float | None = None
    worst_stripe_row: int | None = None
    flagged_share: float | None = None
    fault_bias: float | None = None
    patchiness: float | None = None
    scene_removed: float | None = None

    @property
    def error_ratio(self) -> float | None:
        """The stated error after the correction, over that before it."""
        if self.error_left is None or not self.error_before:
            return None
        return self.error_left / self.error_before


class Attempt(Model):
    """One method tried on one band. It passed the gate if there are no `refusals`.

    `waived` names the metrics that cannot be measured on this band's kind of stripes, or without a neighbouring band,
    and so were not judged.
    """

    method: str
    params: dict[str, JsonValue]
    iterations: int
    converged: bool
    metrics: Metrics
    refusals: tuple[str, ...]
    waived: tuple[str, ...] = ()


class Flagged(Model):
    """What a band's flag layer holds: pixels of each kind.

    `rows` and `share`, of all but fill, count the damaged pixels alone. Saturation is the scene's doing.
    """

    garbled: int
    stuck: int
    clipped: int
    rows: int
    share: float
    sha256: str
    saturated: int = 0


class Detectors(Model):
    """A band's detectors as they came, from north to south, beginning with the one that has the highest offset.

    Attributes:
        offset_counts: What each reads above the mean of them all, where the scene is at `level_counts`.
        gain_percent: By how much each one's counts rise faster than that mean.
        noise_counts: The rms from pixel to pixel along its lines, in the quietest parts of the scene.
        offset_error_counts: The standard error of the fitted offsets.
        gain_error_percent: The same for the gains.
        noise_error_counts: The same for the noise.
        level_counts: The scene's mean.
        kelvin_per_count: What a count is worth in this scene. None for a solar band.
    """

    offset_counts: tuple[float, ...]
    gain_percent: tuple[float, ...]
    noise_counts: tuple[float, ...]
    offset_error_counts: float
    gain_error_percent: float
    noise_error_counts: float
    level_counts: int
    kelvin_per_count: float | None = None


class BandOutcome(StrEnum):
    STRIPED = "striped"  # Diagnosed and not yet corrected; never in a product.
    CORRECTED = "corrected"
    CLEAN = "clean"
    UNUSABLE = "unusable"
    PASSTHROUGH = "passthrough"
    REFUSED = "refused"


class BandRecord(Model):
    """What became of one selected band.

    Attributes:
        detection: With amplitudes in counts. None for an unusable band.
        method: The method whose correction is in the file, if there is one.
        original_sha256: Of the input's counts as little-endian 16-bit integers, for a band that was changed.
        findings: What is wrong with it that cannot be corrected, such as a noisy detector.
        flagged: None if no pixel is.
        error_left_counts: The estimated rms of all the stripe error in the unflagged pixels of the file, rounding
            included. None for an unusable band, and in a record of version 1.
        error_before_counts: The same for the input.
        refusals: Why the gate refused a band on which no method was tried.
        neighbour: The band against which its corrections were checked, if any.
        error_model_sha256: Of the model of each pixel's error. None for an unusable band, and before version 3.
        error_white_share: The share of that error's variance that is new in each pixel.
        error_periodic_share: The share that repeats with each sweep.
        detectors: None if they could not be measured, and in records of versions 1 and 2.
    """

    band: str
    wavelength_um: float
    outcome: BandOutcome
    reason: str
    detection: Detection | None = None
    amplitude_kelvin: float | None = None
    method: str | None = None
    attempts: tuple[Attempt, ...] = ()
    original_sha256: str | None = None
    amplitude_reflectance: float | None = None
    findings: tuple[str, ...] = ()
    flagged: Flagged | None = None
    error_before_counts: float | None = None
    error_left_counts: float | None = None
    error_left_kelvin: float | None = None
    error_left_reflectance: float | None = None
    refusals: tuple[str, ...] = ()
    neighbour: str | None = None
    error_model_sha256: str | None = None
    error_white_share: float | None = None
    error_periodic_share: float | None = None
    detectors: Detectors | None = None

    @property
    def error_before_kelvin(self) -> float | None:
        return self._before(self.error_left_kelvin)

    @property
    def error_before_reflectance(self) -> float | None:
        return self._before(self.error_left_reflectance)

    def _before(self, left: float | None) -> float | None:
        """The error before, in the unit in which `left` is the error left."""
        if left is None or not self.error_left_counts or self.error_before_counts is None:
            return left
        return left * self.error_before_counts / self.error_left_counts

    @property
    def flagged_share(self) -> float:
        return self.flagged.share if self.flagged else 0.0

    @property
    def metrics(self) -> Metrics | None:
        """Those of the correction in the file, or else of the first one tried."""
        if not self.attempts:
            return None
        return self.attempts[-1 if self.outcome is BandOutcome.CORRECTED else 0].metrics

    @property
    def is_sound(self) -> bool:
        """It has no stripes to speak of, or no longer."""
        return self.outcome in (BandOutcome.CORRECTED, BandOutcome.CLEAN)

    def passed_through(self) -> BandRecord:
        """With the counts as they came, and so with the error that they came with."""
        record = self.changed(outcome=BandOutcome.PASSTHROUGH, method=None, original_sha256=None)
        if self.error_before_counts is None:
            return record
        return record.changed(
            error_left_counts=self.error_before_counts,
            error_left_kelvin=self.error_before_kelvin,
            error_left_reflectance=self.error_before_reflectance,
        )


class ProductRecord(Model):
    """The record inside a product. It holds no clock time or run id, so that a run can be repeated to the byte.

    Each version only added keys, so an earlier record reads as one in which they are unset.
    """

    format_version: Literal[1, 2, 3] = PRODUCT_VERSION
    granule: str
    input_sha256: str
    software: dict[str, str]
    settings: dict[str, JsonValue]
    geometry: ScanGeometry
    bands: tuple[BandRecord, ...]
    missing_bands: tuple[str, ...] = ()
    release_reason: str | None = None
    nsmc_quality: dict[str, JsonValue] = Field(default_factory=dict)
    solar_geometry: ScanGeometry | None = None

    @property
    def refused(self) -> tuple[BandRecord, ...]:
        return tuple(band for band in self.bands if band.outcome is BandOutcome.REFUSED)
