"""A whole collection's counts and held granules, at the cost of the days that have changed.

Each entry is announced under changes/, in the folder of the date on which it was written. A stored summary of every
day is brought up to date from those. The ledger stays the only truth: a small one is always listed whole, and a large
one once a week, or whenever its summary is missing.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from ..layout import CHANGES, STATE
from ..outcome import Status
from ..storage.notes import Note, read_note, write_note
from .book import MOST_DAYS_LISTED, Ledger, entries_in
from .entries import EPOCH, History, LedgerEntry, by_granule
from .state import GranuleState

_DAY = timedelta(days=1)
_FEW_ENTRIES, _REBUILT_AFTER = 1000, 7 * _DAY
# For the clocks of other machines, and for an entry that is written some time after its announcement.
_MARGIN = timedelta(hours=2)


class Day(Model):
    """One satellite's slots of one date. `held` has the keys of the entries that say so."""

    counts: dict[Status, int]
    held: tuple[str, ...]
    lines: int
    last_activity: datetime


class Summary(Note):
    built: datetime | None = None
    updated: datetime | None = None
    days: dict[str, Day] | None = None


@dataclass(frozen=True)
class Overview:
    """`listed` has all the entries, if they were listed anyway."""

    ledger: Ledger
    days: dict[str, Day]
    listed: History | None

    @classmethod
    def of(cls, ledger: Ledger) -> Overview:
        key, now = f"{STATE}/{ledger.collection}/summary.json", datetime.now(UTC)
        summary, listed = read_note(ledger.store, key, Summary)[0], None
        changed = _changed_days(ledger, summary, now)
        if changed is None or len(changed) > MOST_DAYS_LISTED:
            listed = ledger.history()
            days, summary = _summarised(listed), Summary(built=now)
        else:
            entries = (entry for day in changed for entry in entries_in(ledger.store, f"{ledger.collection}/{day}"))
            days = (summary.days or {}) | _summarised(by_granule(entries))
        if sum(day.lines for day in days.values()) > _FEW_ENTRIES:
            with suppress(OSError):  # Whoever may only read gets the same answer, at a higher cost.
                write_note(ledger.store, key, summary.changed(updated=now, days=days))
        return cls(ledger, days, listed)

    @property
    def counts(self) -> dict[Status, int]:
        totals = sum((Counter(day.counts) for day in self.days.values()), Counter[Status]())
        return {status: totals[status] for status in Status if totals[status]}

    @property
    def held(self) -> list[LedgerEntry]:
        """The verdict on each held granule, newest slot first."""
        entries = filter(None, (LedgerEntry.parse(key) for day in self.days.values() for key in day.held))
        return sorted(entries, key=lambda entry: entry.granule.partition("_NOM_")[2], reverse=True)

    def only(self, platforms: Collection[str]) -> Overview:
        """With the days of these satellites, if any are given."""
        days = {key: day for key, day in self.days.items() if not platforms or key.partition("/")[0] in platforms}
        return replace(self, days=days)

    def window(self, days: int, now: datetime) -> History:
        """The entries from so many days before the newest slot's on. A misnamed file in the future is no slot."""
        dates = [date for day in self.days if (date := day.partition("/")[2]) <= f"{now + _DAY:%Y/%m/%d}"]
        return self.since((datetime.strptime(max(dates), "%Y/%m/%d") if dates else now) - days * _DAY)

    def since(self, time: datetime) -> History:
        """The entries of the slots from that date on."""
        first = f"{time.year:04}/{time:%m/%d}"
        if self.listed is not None:
            entries: Iterable[LedgerEntry] = (entry for own in self.listed.values() for entry in own)
        else:
            platforms = {day.partition("/")[0] for day in self.days if day.partition("/")[2] >= first}
            folders = (f"{self.ledger.collection}/{platform}" for platform in platforms)
            entries = (entry for own in folders for entry in entries_in(self.ledger.store, own, after=f"{own}/{first}"))
        return by_granule(entry for entry in entries if entry.day.partition("/")[2] >= first)


def _changed_days(ledger: Ledger, summary: Summary, now: datetime) -> set[str] | None:
    """None if the summary cannot be built on."""
    if not (
        summary.built and summary.updated and now - _REBUILT_AFTER < summary.built <= summary.updated <= now + _MARGIN
    ):
        return None
    first, last = (summary.updated - _MARGIN).date(), (now + _MARGIN).date()
    folders = (f"{CHANGES}/{ledger.collection}/{first + n * _DAY}" for n in range((last - first).days + 1))
    return {entry.key.rpartition("/")[2].replace("-", "/") for folder in folders for entry in ledger.store.list(folder)}


def _summarised(history: History) -> dict[str, Day]:
    by_day: dict[str, list[list[LedgerEntry]]] = defaultdict(list)
    for granule, entries in history.items():
        if entries and GranuleName.parse(granule):
            by_day[entries[0].day].append(entries)
    return {day: _day(granules) for day, granules in by_day.items()}


def _day(granules: list[list[LedgerEntry]]) -> Day:
    verdicts = list(filter(None, (GranuleState.of(entries).verdict for entries in granules)))
    return Day(
        counts=Counter(Status.PUBLISHED if entry.status.has_product else entry.status for entry in verdicts),
        held=tuple(entry.key for entry in verdicts if entry.status.is_held),
        lines=sum(map(len, granules)),
        last_activity=max((entry.time for entries in granules for entry in entries if not entry.pruned), default=EPOCH),
    )
