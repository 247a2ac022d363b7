"""Writing and reading one collection's entries."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime

from destripe_core.agri.names import GranuleName

from ..layout import CHANGES, COLLECTIONS, LEDGER, NewerFormat, Place
from ..machine.deadline import within
from ..outcome import LEDGER_VERSION, Outcome, Status
from ..settings import Settings, SettingsError
from ..storage import Store, open_existing
from ..storage.base import PROBE
from .entries import History, LedgerEntry, by_granule, entry_name
from .ids import FileId
from .state import GranuleState, verdict_of

# Beyond this many days, one listing of the whole collection takes fewer requests than one for each.
MOST_DAYS_LISTED = 30
DAMAGED = "its ledger entry is damaged"
_READERS, _READ_BATCH = 8, 256


@dataclass(frozen=True)
class Ledger:
    store: Store
    collection: str

    def record(self, outcome: Outcome) -> None:
        name = GranuleName.parse(outcome.granule or "")
        if name is None or outcome.delivery is None:
            return
        entries = self.entries(name)
        state = GranuleState.of(entries)
        own = state.about(FileId.parse(outcome.delivery))
        verdicts = [verdict_of(own), verdict_of(state.delivery_of(own[-1]))] if own else []
        if outcome.status is Status.SKIPPED and own and all(verdict.status.has_product for verdict in verdicts):
            return
        replaces = None if own else self._last_at_its_path(outcome, entries)
        self._write(name, entry_name(outcome, _next_number(entries), replaces=replaces), outcome)

    def record_pruning(self, name: GranuleName, product: LedgerEntry) -> None:
        """Before the product of that entry is deleted, so that it never counts as lost."""
        (outcome,) = self.outcomes([product])
        outcome = outcome.changed(reason="pruned", bands=(), finished=datetime.now(UTC))
        self._write(name, entry_name(outcome, _next_number(self.entries(name)), pruned=True), outcome)

    def entries(self, granule: GranuleName) -> list[LedgerEntry]:
        """One granule's, oldest first."""
        return sorted(entries_in(self.store, Place(self.collection, granule).day, named=f"{granule}."))

    def state(self, granule: GranuleName) -> GranuleState:
        return GranuleState.of(self.entries(granule))

    def was_pruned(self, granule: GranuleName, state: GranuleState) -> bool:
        """For a granule whose product is not there. Ledger version 2 marked only the day."""
        return state.pruned or bool(state.product and self.store.stat(Place(self.collection, granule).pruned))

    def history(self, granules: Iterable[GranuleName] | None = None) -> History:
        """Each granule's entries, oldest first: of at least these granules, or of all."""
        names = None if granules is None else set(granules)
        if names and len(names) == 1:
            return by_granule(self.entries(*names))
        days = None if names is None else {Place(self.collection, name).day for name in names}
        folders = [self.collection] if days is None or len(days) > MOST_DAYS_LISTED else days
        return by_granule(entry for folder in folders for entry in entries_in(self.store, folder))

    def outcomes(self, entries: Sequence[LedgerEntry]) -> Iterator[Outcome]:
        """What each entry holds, in order. One that is damaged gives what its name tells, and says so."""
        if len(entries) < _READERS:
            yield from map(self._read, entries)
            return
        with ThreadPoolExecutor(_READERS) as pool:
            for first in range(0, len(entries), _READ_BATCH):
                yield from pool.map(self._read, entries[first : first + _READ_BATCH])

    def _read(self, entry: LedgerEntry) -> Outcome:
        try:
            stored = json.loads(self.store.read(entry.key)[0] or b"")
            if stored["format_version"] > LEDGER_VERSION:
                raise NewerFormat(self.store.location(entry.key), stored["format_version"])
            return Outcome.model_validate(stored)
        except (ValueError, KeyError, TypeError):
            return Outcome(
                input=entry.granule, status=entry.status, reason=f"{DAMAGED}: {self.store.location(entry.key)}",
                collection=entry.collection, granule=entry.granule, delivery=str(entry.file), arrived=entry.arrived,
                started=entry.time, finished=entry.time,
            )  # fmt: skip

    def _last_at_its_path(self, outcome: Outcome, entries: Sequence[LedgerEntry]) -> str | None:
        """The version of the file that an earlier run found where this one's input lies."""
        there = [one for one in self.outcomes(entries) if one.input == outcome.input and one.started <= outcome.started]
        return FileId.parse(str(there[-1].delivery)).version if there else None

    def _write(self, name: GranuleName, file_name: str, outcome: Outcome) -> None:
        # First, so that no entry is ever missing from the overview.
        changed = f"{CHANGES}/{self.collection}/{datetime.now(UTC):%Y-%m-%d}/{name.platform}-{name.start:%Y-%m-%d}"
        self.store.write(changed, b"")
        content = outcome.model_dump(mode="json") | {"format_version": LEDGER_VERSION}
        self.store.write(f"{LEDGER}/{Place(self.collection, name).day}/{file_name}", json.dumps(content).encode())


def _next_number(entries: Sequence[LedgerEntry]) -> int:
    return entries[-1].number + 1 if entries else 1


def entries_in(store: Store, folder: str | None = None, *, named: str = "", after: str = "") -> Iterator[LedgerEntry]:
    """Those of a collection or of a part of it, or else all. `after` is a part too."""
    prefix = f"{LEDGER}/{folder}" if folder else LEDGER
    listed = store.list(prefix, named=named, after=f"{LEDGER}/{after}" if after else "")
    return filter(None, (LedgerEntry.parse(file.key) for file in listed))


def open_output(out: str, settings: Settings, collection: str | None = None) -> tuple[Store, list[str]]:
    """An output that the service has written to, and its collections.

    Raises:
        SettingsError: It is some other place, or it has collections, but not the `collection` that is asked for.
    """

    def collections() -> list[str]:
        found = sorted(store.folders(LEDGER))
        if not found and not store.stat(PROBE) and not any(store.list(COLLECTIONS)):
            raise SettingsError(f"{store.location()} is no output of agri-destripe: it has no {LEDGER}/")
        if found and collection and collection not in found:
            raise SettingsError(f"{store.location()} has no collection {collection}, only {', '.join(found)}")
        return found

    store = open_existing(out, settings)
    return store, within(settings.retries.store_seconds, "reading the ledger", collections)
