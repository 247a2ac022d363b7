"""One collection's health: what was published or held, the gaps, the latency and each band's stripes over time."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import median

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model
from flows.ledger import History, Ledger, verdict
from flows.monitoring.summaries import MOST_ROWS, Held, Spread, held_table
from flows.outcome import Outcome, Status
from flows.settings.models import Monitoring
from flows.tables import Table

SLOT = timedelta(minutes=15)
_DAY = timedelta(days=1)
# Each outcome is one read, so a long window is sampled.
_MOST_READ = 600
# Below this, a rise is within the scatter of the estimate.
_LEAST_RISE_KELVIN = 0.02


class Gap(Model):
    """Slots with no product, between two that have one."""

    series: str
    first: datetime
    slots: int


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


class Health(Model):
    """`counts` cover the whole collection. The rest covers the window that ends at its newest granule."""

    collection: str
    counts: dict[Status, int]
    newest: datetime | None
    last_activity: datetime | None
    alerts: tuple[str, ...]
    latency_seconds: dict[str, Spread]
    gaps: tuple[Gap, ...]
    held: tuple[Held, ...]
    trends: tuple[Trend, ...]

    @property
    def headline(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items()) or "no granules yet"
        return f"collection {self.collection}: {counts}" + (
            f"; newest {self.newest:%Y-%m-%d %H:%M}" if self.newest else ""
        )

    def tables(self) -> list[Table]:
        latency = [
            (name, str(s.count), f"{s.median:.1f}", f"{s.p95:.1f}", f"{s.most:.1f}")
            for name, s in self.latency_seconds.items()
        ]
        gaps = [(gap.series, f"{gap.first:%Y-%m-%d %H:%M}", str(gap.slots)) for gap in self.gaps[:MOST_ROWS]]
        trends = [
            (t.band, f"{t.recent_kelvin:.3f}", "-" if t.earlier_kelvin is None else f"{t.earlier_kelvin:.3f}")
            for t in self.trends
        ]
        return [
            Table("Needs attention", ("Alert",), [(alert,) for alert in self.alerts]),
            held_table(self.held),
            Table("Gaps, newest first", ("Series", "From", "15-minute slots"), gaps),
            Table(
                "Seconds to publication, in the last day of live ingest",
                ("From", "Granules", "Median", "95%", "Most"),
                latency,
            ),
            Table("Stripe amplitude, K", ("Band", "Last day", "Before"), trends),
        ]


def assess(ledger: Ledger, history: History, settings: Monitoring, now: datetime | None = None) -> Health:
    now = now or datetime.now(UTC)
    names = {granule: name for granule in history if (name := GranuleName.parse(granule))}
    verdicts = {
        granule: verdict(history[granule]) for granule in sorted(names, key=lambda g: names[g].start, reverse=True)
    }
    with_product = [granule for granule in verdicts if any(line.status.has_product for line in history[granule])]
    # A misnamed file must not move the window into the future.
    newest = next((names[granule].start for granule in verdicts if names[granule].start <= now + _DAY), None)
    since = (newest or now) - settings.window_days * _DAY
    last_activity = max((lines[-1].time for lines in history.values() if lines), default=None)

    held_lines = [line for line in verdicts.values() if line.status.is_held]
    measured = [line for g, line in verdicts.items() if names[g].start >= since and line.status is not Status.IGNORED]
    latest, older = measured[: _MOST_READ // 2], measured[_MOST_READ // 2 :]
    outcomes = list(ledger.outcomes(latest + older[:: 1 + 2 * len(older) // _MOST_READ]))
    trends = tuple(_trends(outcomes))

    alerts = [alert for trend in trends if (alert := trend.rise(settings.rise_factor))]
    if fresh := sum(now - line.time < _DAY for line in held_lines):
        alerts.append(f"granules held in the last day: {fresh}")
    if last_activity and now - last_activity > timedelta(minutes=settings.silence_minutes):
        alerts.append(f"no granule since {last_activity:%Y-%m-%d %H:%M} UTC")
    counts = Counter(Status.PUBLISHED if line.status.has_product else line.status for line in verdicts.values())
    return Health(
        collection=ledger.collection,
        counts={status: counts[status] for status in Status if counts[status]},
        newest=newest,
        last_activity=last_activity,
        alerts=tuple(alerts),
        latency_seconds=_latency(outcomes),
        gaps=tuple(
            sorted(
                _gaps(names[g] for g in with_product if names[g].start >= since),
                key=lambda gap: gap.first,
                reverse=True,
            )
        ),
        held=tuple(map(Held.of, ledger.outcomes(held_lines[:_MOST_READ]))),
        trends=trends,
    )


def _gaps(published: Iterable[GranuleName]) -> Iterator[Gap]:
    """Disks and strips count together, since FY-4A fills its slots with both in turn."""
    slots: dict[str, set[int]] = defaultdict(set)
    for name in published:
        slots[f"{name.platform} {name.resolution} m"].add(int(name.start.timestamp() // SLOT.total_seconds()))
    for series, filled in slots.items():
        for before, after in pairwise(sorted(filled)):
            if after - before > 1:
                first = datetime.fromtimestamp(0, UTC) + (before + 1) * SLOT
                yield Gap(series=series, first=first, slots=after - before - 1)


def _latency(outcomes: list[Outcome]) -> dict[str, Spread]:
    live = [o for o in outcomes if o.status is Status.PUBLISHED and o.campaign is None]
    latest = max((outcome.finished for outcome in live), default=None)
    seconds: dict[str, list[float]] = defaultdict(list)
    for outcome in live:
        if (
            latest
            and latest - outcome.finished < _DAY
            and outcome.arrived
            and (name := GranuleName.parse(outcome.granule or ""))
        ):
            seconds["arrival"].append((outcome.finished - outcome.arrived).total_seconds())
            seconds["end of the slot"].append((outcome.finished - name.end).total_seconds())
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
