"""One collection's health: what was published or held, the gaps, the latency and each band's stripes over time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from statistics import median

from pydantic import Field

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from ..collection import Collection
from ..ledger import GranuleState, History, Ledger, LedgerEntry
from ..ledger.overview import Overview
from ..outcome import Outcome, Status
from ..prefect_environment import run_address
from ..settings.models import Monitoring
from ..tables import Table, figure
from .alerts import undelivered
from .audit import findings, lost_products
from .detectors.changes import DetectorSeries, follow_detectors
from .detectors.tables import summary_table
from .series import Gap, gaps_in, series_in, silences_in
from .summaries import Held, Spread, held_table

_DAY = timedelta(days=1)
# Each outcome is one read, so a series is sampled: so many in its last day, and in each day before.
_READ_OF_THE_LAST_DAY, _READ_A_DAY, _MOST_HELD = 48, 4, 600
# Below this, a rise is within the scatter of the estimate.
_LEAST_RISE_KELVIN = 0.02
# The tables should fit a screen or two. The JSON has all.
_MOST_ALERTS, _MOST_GAPS = 8, 5


class Trend(Model):
    """A band's stripe amplitude: `recent` is the median of its last day, and `earlier` that of the days before."""

    band: str
    recent_kelvin: float
    earlier_kelvin: float | None
    points: tuple[tuple[datetime, float], ...]

    def rise(self, factor: float) -> str | None:
        """An alert, if the stripes have grown by more than `factor`."""
        before = self.earlier_kelvin
        if before is None or self.recent_kelvin <= max(factor * before, before + _LEAST_RISE_KELVIN):
            return None
        return f"the stripes of {self.band} rose from {before:.3f} K to {self.recent_kelvin:.3f} K"


class Adoption(Model):
    since: datetime
    changes: tuple[str, ...]
    reason: str


class Health(Model):
    """`counts` cover the whole collection. The rest covers the window that ends at its newest granule.

    Attributes:
        lost: The granules whose products should be there, and are not.
        adoptions: Each time that the operator changed how the collection is corrected.
        runs: The address of each held granule's run in the Prefect UI, where that is known.
        detectors: Left out of the JSON, since the command `detectors` gives them.
    """

    collection: str
    counts: dict[Status, int]
    newest: datetime | None
    last_activity: datetime | None
    alerts: tuple[str, ...]
    latency_seconds: dict[str, Spread]
    gaps: tuple[Gap, ...]
    held: tuple[Held, ...]
    trends: tuple[Trend, ...]
    lost: tuple[str, ...]
    adoptions: tuple[Adoption, ...]
    runs: dict[str, str]
    detectors: tuple[DetectorSeries, ...] = Field((), exclude=True)

    @property
    def headline(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items()) or "no granules yet"
        return f"collection {self.collection}: {counts}" + (
            f"; newest {self.newest:%Y-%m-%d %H:%M}" if self.newest else ""
        )

    @property
    def verdict(self) -> str:
        return "Needs attention" if self.alerts else "Healthy"

    def first_tables(self) -> list[Table]:
        """What is wrong, and how the stripes are changing."""
        trends = [
            (trend.band, figure(trend.recent_kelvin, ".3f"), figure(trend.earlier_kelvin, ".3f"))
            for trend in self.trends
        ]
        # Side by side in three columns, since two satellites have some twenty bands.
        height = max(-(-len(trends) // 3), 1)
        width = -(-len(trends) // height)
        trends += [("", "", "")] * (height * width - len(trends))
        rows = [[cell for entry in trends[first::height] for cell in entry] for first in range(height) if trends]
        alerts = [(alert,) for alert in self.alerts[:_MOST_ALERTS]]
        if len(self.alerts) > _MOST_ALERTS:
            alerts.append((f"and {len(self.alerts) - _MOST_ALERTS} more",))
        return [
            Table("", ("To look at",), alerts),
            summary_table(self.detectors),
            Table("Stripes, rms in K", ("Band", "Last day", "Before") * width, rows),
        ]

    def further_tables(self) -> list[Table]:
        latency = [
            (name, str(s.count), f"{s.median:.1f}", f"{s.p95:.1f}", f"{s.most:.1f}")
            for name, s in self.latency_seconds.items()
        ]
        gaps = [(gap.series, f"{gap.first:%Y-%m-%d %H:%M}", str(gap.slots)) for gap in self.gaps[:_MOST_GAPS]]
        adoptions = [(f"{a.since:%Y-%m-%d %H:%M}", "; ".join(a.changes) or "-", a.reason) for a in self.adoptions]
        missing = sum(gap.slots for gap in self.gaps)
        return [
            held_table(self.held, self.runs),
            Table("Settings adopted", ("On", "Change", "Reason"), adoptions),
            Table(
                f"The latest gaps. In all: {len(self.gaps)}; granules lacking: {missing}",
                ("Series", "From", "Granules"),
                gaps,
            ),
            Table(
                "Seconds to publication, in the last day of live ingest",
                ("From", "Granules", "Median", "95%", "Most"),
                latency,
            ),
        ]


def assess(ledger: Ledger, settings: Monitoring, now: datetime | None = None) -> Health:
    now, overview = now or datetime.now(UTC), Overview.of(ledger)
    history, held = overview.window(settings.window_days, now), overview.held
    series, outcomes = series_in(history, now), list(ledger.outcomes(_sample(history)))
    trends = tuple(_trends(outcomes))
    alerts = [alert for trend in trends if (alert := trend.rise(settings.rise_factor))]
    detectors = follow_detectors(outcomes)
    alerts += [alert for one in detectors for alert in one.alerts.values()]
    if fresh := sum(now - entry.time < _DAY for entry in held):
        alerts.append(f"granules held in the last day: {fresh}")
    alerts += [silence.text for silence in silences_in(series, settings) if silence.deadline < now]
    starts = (name.start for granule in history if (name := GranuleName.parse(granule)))
    reasons = list(ledger.outcomes(held[:_MOST_HELD]))
    lost, ways = lost_products(ledger, history), Collection(ledger.store, ledger.collection).ways
    alerts += findings(ledger, history, lost, [*outcomes, *reasons], now)
    alerts += filter(None, [undelivered(ledger)])
    any_run = run_address("", ledger.store.location())
    return Health(
        collection=ledger.collection,
        counts=overview.counts,
        newest=max((start for start in starts if start <= now + _DAY), default=None),
        last_activity=max((day.last_activity for day in overview.days.values()), default=None),
        alerts=tuple(alerts),
        latency_seconds=_latency(outcomes),
        gaps=tuple(gaps_in(series, settings)),
        held=tuple(map(Held.of, reasons)),
        runs={o.granule: any_run + o.flow_run for o in reasons if any_run and o.granule and o.flow_run},
        trends=trends,
        detectors=tuple(detectors),
        lost=tuple(lost),
        adoptions=tuple(Adoption(since=w.since, changes=w.changes, reason=w.reason) for w in ways if w.reason),
    )


def _sample(history: History) -> list[LedgerEntry]:
    """Verdicts, spread evenly over each satellite's and resolution's days."""
    grouped: dict[tuple[str, int], list[tuple[datetime, LedgerEntry]]] = defaultdict(list)
    for granule, entries in history.items():
        entry = GranuleState.of(entries).verdict
        if (name := GranuleName.parse(granule)) and entry and entry.status is not Status.IGNORED:
            grouped[name.platform, name.resolution].append((name.start, entry))
    chosen = []
    for dated in grouped.values():
        dated.sort(reverse=True)
        latest = [entry for start, entry in dated if dated[0][0] - start < _DAY]
        older, days = [entry for _, entry in dated[len(latest) :]], (dated[0][0] - dated[-1][0]).days
        for entries, most in ((latest, _READ_OF_THE_LAST_DAY), (older, _READ_A_DAY * max(days, 1))):
            chosen += entries[:: max(1, -(-len(entries) // most))]
    return chosen


def _latency(outcomes: list[Outcome]) -> dict[str, Spread]:
    live = [(outcome, wait) for outcome in outcomes if (wait := outcome.latency_seconds) is not None]
    latest = max((outcome.finished for outcome, _ in live), default=None)
    seconds: dict[str, list[float]] = defaultdict(list)
    for outcome, wait in live:
        if latest and latest - outcome.finished < _DAY and (name := GranuleName.parse(outcome.granule or "")):
            seconds["arrival"].append(wait)
            seconds["end of the slot"].append(max((outcome.finished - name.end).total_seconds(), 0))
    return {name: Spread.of(values) for name, values in seconds.items()}


def _trends(outcomes: list[Outcome]) -> Iterator[Trend]:
    series: dict[str, list[tuple[datetime, float]]] = defaultdict(list)
    for outcome in outcomes:
        for band in outcome.bands:
            if band.amplitude_kelvin is not None and (name := GranuleName.parse(outcome.granule or "")):
                resolution = "" if name.resolution == 4000 else f" {name.resolution} m"
                series[f"{name.platform} {band.band}{resolution}"].append((name.start, band.amplitude_kelvin))
    for label in sorted(series):
        points = sorted(series[label])
        earlier = [kelvin for time, kelvin in points if time <= points[-1][0] - _DAY]
        recent = median(kelvin for _, kelvin in points[len(earlier) :])
        yield Trend(
            band=label, recent_kelvin=recent, earlier_kelvin=median(earlier) if earlier else None, points=tuple(points)
        )
