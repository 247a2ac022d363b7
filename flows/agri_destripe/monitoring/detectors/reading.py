"""Reading the detectors' records of a period from the ledger. No product is opened."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from ...ledger import GranuleState, Ledger, LedgerEntry
from ...ledger.book import DAMAGED
from ...ledger.overview import Overview
from ...outcome import Outcome
from ...selection import Selection
from .changes import DetectorSeries, follow_detectors

# Each granule is one read, so a long period is sampled: so many of each satellite and resolution, and the latest.
_MOST_READ, _LATEST_READ = 400, 96
_FIRST_VERSION_WITH_DETECTORS = 3


class DetectorReport(Model):
    """Of the `granules` from `first` to `last` that were published or quarantined, so many were `read`.

    Attributes:
        older_records: Those that releases 0.1 and 0.2 wrote, which did not measure the detectors.
        damaged_records: Those that could not be understood.
        unmeasured_bands: The bands without a measurement in the other records.
    """

    collection: str
    first: datetime | None
    last: datetime | None
    granules: int
    read: int
    older_records: int
    damaged_records: int
    unmeasured_bands: int
    alerts: tuple[str, ...]
    series: tuple[DetectorSeries, ...]

    @property
    def headline(self) -> str:
        if not self.granules:
            return f"collection {self.collection} has no such granules"
        verdict = "No detector has changed" if any(one.is_judged for one in self.series) else "No change can be judged"
        granules = "1 granule" if self.granules == 1 else f"{self.granules} granules"
        return (
            f"{'Needs attention' if self.alerts else verdict}. collection {self.collection}: {granules}, "
            f"{self.first:%Y-%m-%d %H:%M} to {self.last:%Y-%m-%d %H:%M}"
        )

    def omissions(self) -> Iterator[str]:
        if self.read < self.granules:
            yield f"A sample of {self.read} was read; --all reads every one."
        if self.older_records:
            yield (
                f"Records of release 0.1 or 0.2, which have no measurement of the detectors: {self.older_records}. "
                "Reprocessing into a new collection gives them one."
            )
        if self.damaged_records:
            yield f"Damaged ledger entries: {self.damaged_records}."
        if self.unmeasured_bands:
            yield f"Bands that were not measured, as when one is unusable or has dead lines: {self.unmeasured_bands}."
        if self.read and not (self.series or self.older_records or self.damaged_records or self.unmeasured_bands):
            yield "None of them has a record of such a band."


def read_detectors(
    ledger: Ledger, selection: Selection, bands: Sequence[str], window_days: int, *, sample: bool = True
) -> DetectorReport:
    """Of these `bands`, or of all. A period without a beginning is the `window_days` before its last granule."""
    dated = _records(ledger, selection, window_days)
    entries = _sample(dated) if sample else [entry for _, entry in dated]
    lacking = Counter[str]()

    def counted(outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            chosen = tuple(band for band in outcome.bands if not bands or band.band in bands)
            if outcome.reason.startswith(DAMAGED):
                lacking["damaged"] += 1
            elif outcome.format_version < _FIRST_VERSION_WITH_DETECTORS:
                lacking["older"] += 1
            else:
                lacking["bands"] += sum(band.detectors is None for band in chosen)
            yield outcome.changed(bands=chosen)

    series = follow_detectors(counted(ledger.outcomes(entries)))
    return DetectorReport(
        collection=ledger.collection, first=dated[0][0].start if dated else None,
        last=dated[-1][0].start if dated else None, granules=len(dated), read=len(entries),
        older_records=lacking["older"], damaged_records=lacking["damaged"], unmeasured_bands=lacking["bands"],
        alerts=tuple(alert for one in series for alert in one.alerts.values()), series=tuple(series),
    )  # fmt: skip


def _records(ledger: Ledger, selection: Selection, window_days: int) -> list[tuple[GranuleName, LedgerEntry]]:
    """The entry of each granule's latest candidate or product, in the order of time."""
    overview = Overview.of(ledger).only(selection.platforms)
    if selection.first:
        history = overview.since(selection.first)
    else:
        # A window reaches a day beyond the time that it is given.
        history = overview.window(
            window_days, selection.last - timedelta(days=1) if selection.last else datetime.now(UTC)
        )
    dated = []
    for granule, entries in history.items():
        if (name := GranuleName.parse(granule)) and selection.covers(name):
            state = GranuleState.of(entries)
            if entry := state.candidate or state.product:
                dated.append((name, entry))
    return sorted(dated, key=lambda one: (one[0].start, one[1].granule))


def _sample(dated: Sequence[tuple[GranuleName, LedgerEntry]]) -> list[LedgerEntry]:
    grouped: dict[tuple[str, int], list[LedgerEntry]] = defaultdict(list)
    for name, entry in dated:
        grouped[name.platform, name.resolution].append(entry)
    chosen = []
    for entries in grouped.values():
        earlier = entries[:-_LATEST_READ]
        count = min(len(earlier), _MOST_READ)
        chosen += [earlier[index * len(earlier) // count] for index in range(count)] + entries[-_LATEST_READ:]
    return chosen
