"""One band's detectors over time, and which of them have changed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from statistics import median
from typing import NamedTuple

import numpy as np

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model
from destripe_core.records import Detectors

from ...outcome import Outcome
from .numbers import Doubles, Match, Measured, Placing, place


class Quantity(NamedTuple):
    """`key` is its field in a record. A change of less than `least` is not worth an alert.

    One that `is_relative` is measured against the mean of all the detectors.
    """

    name: str
    key: str
    unit: str
    digits: int
    least: float
    is_relative: bool


OFFSET = Quantity("offset", "offset_counts", "counts", 2, 1.0, True)
QUANTITIES = (
    OFFSET,
    Quantity("gain", "gain_percent", "%", 3, 0.2, True),
    Quantity("noise", "noise_counts", "counts", 2, 0.5, False),
)
# Against known truth, the fit's standard errors are about this much too small in a band that drifts.
_ERROR_FACTOR = 1.5
# Between parts of the real disk, a pattern varies by up to about this share, and a detector's noise by half of that.
_VARYING_SHARE = 0.1
# A change counts from so many times the scatter between granules.
_SCATTERS = 3.0
_FEWEST_GRANULES, _SURE_GRANULES, _MOST_LATEST = 4, 24, 8

Record = tuple[GranuleName, Detectors]


class Reading(Model):
    """One granule's detectors, in the order of their numbers. If it is unmatched, in the order of its record.

    Attributes:
        numbering: Numbers mean the same in the readings that share this.
        numbers_in_record: Each detector's number in the granule's own record and findings.
        values: By each quantity's key. The offsets are those at the series' level.
    """

    granule: str
    time: datetime
    match: Match
    numbering: int | None
    numbers_in_record: tuple[int, ...]
    values: dict[str, tuple[float, ...]]
    offset_error_counts: float
    gain_error_percent: float
    noise_error_counts: float


class Detector(Model):
    """By each quantity's key: its latest value, and its change beyond that of the others. `alarming` names keys."""

    number: int
    latest: dict[str, float]
    change: dict[str, float] | None
    alarming: tuple[str, ...]


class DetectorSeries(Model):
    """One band of one satellite at one resolution, in all regions.

    Attributes:
        level_counts: The scene's level at which the offsets are given: the median of the granules' means.
        detectors: In the last numbering. There are none if the granules could not be matched.
        since: The first granule of that numbering.
        remarks: What limits the meaning of the numbers.
        alerts: What has changed, by a short name that stays the same while it lasts.
    """

    platform: str
    resolution: int
    band: str
    level_counts: int
    kelvin_per_count: float | None
    detectors: tuple[Detector, ...]
    since: datetime | None
    remarks: tuple[str, ...]
    alerts: dict[str, str]
    readings: tuple[Reading, ...]

    @property
    def label(self) -> str:
        return f"{self.platform} {self.band}" + ("" if self.resolution == 4000 else f" {self.resolution} m")

    @property
    def is_judged(self) -> bool:
        return any(detector.change is not None for detector in self.detectors)


def follow_detectors(outcomes: Iterable[Outcome]) -> list[DetectorSeries]:
    records: dict[tuple[str, int, str], list[Record]] = defaultdict(list)
    for outcome in outcomes:
        if name := GranuleName.parse(outcome.granule or ""):
            for band in outcome.bands:
                if band.detectors:
                    records[name.platform, -name.resolution, band.band].append((name, band.detectors))
    return [
        _series(key[2], sorted(records[key], key=lambda one: (one[0].start, str(one[0])))) for key in sorted(records)
    ]


def _series(band: str, records: Sequence[Record]) -> DetectorSeries:
    level = round(median(found.level_counts for _, found in records))
    measured = [_at_level(found, level) for _, found in records]
    placings = place(measured)
    readings = tuple(_reading(*parts, level) for parts in zip(records, measured, placings, strict=True))
    last = max((placing.numbering or 0 for placing in placings), default=0)
    own = _members(placings, last)
    detectors: tuple[Detector, ...] = ()
    if own:
        values = np.array([np.roll(measured[index].values, placings[index].turn, axis=1) for index in own])
        tolerances = np.array([measured[index].tolerance for index in own])
        detectors = _compare(values, tolerances, _holds(placings, own))
    worth = [found.kelvin_per_count for _, found in records if found.kelvin_per_count is not None]
    series = DetectorSeries(
        platform=records[0][0].platform, resolution=records[0][0].resolution, band=band, level_counts=level,
        kelvin_per_count=median(worth) if worth else None, detectors=detectors,
        since=readings[own[0]].time if own else None, remarks=(), alerts={}, readings=readings,
    )  # fmt: skip
    alerts = dict(_alerts(series))
    if broken := _break_in(placings):
        alerts[f"{series.label} detectors"] = (
            f"the detectors of {series.label} changed at {readings[broken].time:%Y-%m-%d %H:%M}, "
            "so that they cannot be matched with those before"
        )
    return series.changed(alerts=alerts, remarks=tuple(_remarks(series, last)))


def _at_level(found: Detectors, level: int) -> Measured:
    """A gain makes an offset depend on the scene, so offsets are compared at one level."""
    values = np.array([getattr(found, quantity.key) for quantity in QUANTITIES])
    values[0] += values[1] / 100 * (level - found.level_counts)
    errors = np.array([_offset_error(found, level), found.gain_error_percent, found.noise_error_counts])
    # How far one detector's noise stands out depends on how rough the scene is.
    sizes = np.array([values[0].std(), values[1].std(), np.median(values[2]) / 2 + 2 * values[2].std()])
    negligible = np.array([quantity.least / 8 for quantity in QUANTITIES])
    tolerance = np.linalg.norm([_ERROR_FACTOR * errors, _VARYING_SHARE * sizes, negligible], axis=0)
    return Measured(values, tolerance[:, None])


def _offset_error(found: Detectors, level: int) -> float:
    return float(np.hypot(found.offset_error_counts, found.gain_error_percent / 100 * (level - found.level_counts)))


def _reading(record: Record, measured: Measured, placing: Placing, level: int) -> Reading:
    name, found = record
    order = np.roll(np.arange(measured.values.shape[1]), placing.turn)
    rows = zip(QUANTITIES, measured.values[:, order], strict=True)
    values = {quantity.key: (row.round(quantity.digits) + 0).tolist() for quantity, row in rows}
    return Reading(
        granule=str(name), time=name.start, match=placing.match, numbering=placing.numbering,
        numbers_in_record=(order + 1).tolist(), values=values,
        offset_error_counts=round(_offset_error(found, level), 3), gain_error_percent=found.gain_error_percent,
        noise_error_counts=found.noise_error_counts,
    )  # fmt: skip


def _holds(placings: Sequence[Placing], members: Sequence[int]) -> bool:
    """Whether a numbering is one to go by. Among granules that all differ, a few may fit each other by chance."""
    span = placings[members[0] : members[-1] + 1]
    unlike = sum(placing.match is Match.UNLIKE for placing in span)
    all_unlike = sum(placing.match is Match.UNLIKE for placing in placings[: members[-1]])
    return len(members) >= max(_FEWEST_GRANULES, 4 * unlike, min(2 * all_unlike, _SURE_GRANULES))


def _members(placings: Sequence[Placing], numbering: int) -> list[int]:
    return [index for index, placing in enumerate(placings) if placing.numbering == numbering]


def _break_in(placings: Sequence[Placing]) -> int | None:
    """The granule from which the last numbering that held no longer fits, if there are enough such granules."""
    for numbering in sorted({placing.numbering for placing in placings if placing.numbering}, reverse=True):
        members = _members(placings, numbering)
        later = [index for index in range(members[-1] + 1, len(placings)) if placings[index].match is not Match.VAGUE]
        if len(later) >= _FEWEST_GRANULES and len(members) >= 2 * _FEWEST_GRANULES and _holds(placings, members):
            return later[0]
    return None


def _compare(values: Doubles, tolerances: Doubles, judged: bool) -> tuple[Detector, ...]:
    """The latest granules against the first quarter. Both arrays are on [granule, quantity, detector]."""
    fewest = max(min(len(values) // 2, 3), 1)
    first, last = max(len(values) // 4, fewest), min(max(len(values) // 8, fewest), _MOST_LATEST)
    latest = np.median(values[-last:], axis=0)
    change = _beyond_the_others(latest - np.median(values[:first], axis=0))
    scatter = _beyond_the_others(values[:first] - np.median(values[:first], axis=0)).std(axis=(0, 2))
    # A few granules may happen to agree. So the steps between all of them count too, but for the largest: a jump.
    steps = np.sort(np.square(_beyond_the_others(np.diff(values, axis=0))).mean(axis=2), axis=0)[:-1]
    scatter = np.maximum(scatter, np.sqrt(steps.sum(axis=0) / max(2 * len(steps), 1)))
    tolerance = np.maximum(np.median(tolerances[:first], axis=0), np.median(tolerances[-last:], axis=0))[:, 0]
    limit = np.maximum(_SCATTERS * np.maximum(scatter, tolerance), [quantity.least for quantity in QUANTITIES])

    def by_key(column: Doubles) -> dict[str, float]:
        return {one.key: round(float(value), one.digits) + 0 for one, value in zip(QUANTITIES, column, strict=True)}

    return tuple(
        Detector(
            number=index + 1,
            latest=by_key(latest[:, index]),
            change=by_key(change[:, index]) if judged else None,
            alarming=tuple(QUANTITIES[at].key for at in np.flatnonzero(judged & (np.abs(change[:, index]) > limit))),
        )
        for index in range(values.shape[2])
    )


def _beyond_the_others(changes: Doubles) -> Doubles:
    """One detector that moves takes the mean of all along, and a rougher scene raises the noise of all."""
    return np.asarray(changes - np.median(changes, axis=-1, keepdims=True))


def _alerts(series: DetectorSeries) -> Iterator[tuple[str, str]]:
    for detector in series.detectors:
        parts = []
        for quantity in QUANTITIES:
            if detector.change and quantity.key in detector.alarming:
                change = detector.change[quantity.key]
                parts.append(f"{quantity.name} {change:+.2f} {quantity.unit}")
                if quantity is OFFSET and series.kelvin_per_count:  # Infrared counts fall as the scene warms.
                    parts[-1] += f" ({-change * series.kelvin_per_count:+.2f} K)"
        if parts:
            name = f"{series.label} detector {detector.number}"
            yield name, f"{name} of {len(series.detectors)} has changed: {', '.join(parts)}"


def _remarks(series: DetectorSeries, numberings: int) -> Iterator[str]:
    matches = [reading.match for reading in series.readings]
    if unmatched := matches.count(Match.VAGUE) + matches.count(Match.UNLIKE):
        yield f"{unmatched} could not be matched, and have no numbers"
    if alike := matches.count(Match.ALIKE):
        yield f"in {alike} the detectors are too alike for their numbers to be sure"
    if turned := sum(one.match is Match.MATCHED and one.numbers_in_record[0] != 1 for one in series.readings):
        yield f"{turned} have other numbers in their own records and findings, as the CSV shows"
    if numberings > 1:
        yield f"numbers from {series.since:%Y-%m-%d %H:%M} on are not those before"
    if not series.is_judged:
        yield "too few are matched to judge a change"
