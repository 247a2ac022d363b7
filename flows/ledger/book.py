"""Writing and reading one collection's lines."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime

from destripe_core.agri.names import GranuleName

from ..layout import CHANGES, LEDGER, NewerFormat, Place
from ..logs import log
from ..outcome import LEDGER_VERSION, Outcome, Status
from ..storage import Store
from . import ids
from .lines import History, Line, by_delivery, by_granule, line_name

# Beyond this many days, one listing of the whole collection takes fewer requests than one for each.
MOST_DAYS_LISTED = 30
_READERS, _READ_BATCH = 8, 256


@dataclass(frozen=True)
class Ledger:
    store: Store
    collection: str

    def record(self, outcome: Outcome) -> None:
        name = GranuleName.parse(outcome.granule or "")
        if name is None or outcome.delivery is None:
            return
        lines, place = self.lines(name), Place(self.collection, name)
        own = self.own_lines(lines, outcome.delivery, outcome.input, outcome.arrived)
        if outcome.status is Status.SKIPPED and own and own[-1].status.has_product:
            return
        # First, so that no line is ever missing from the overview.
        changed = f"{CHANGES}/{self.collection}/{datetime.now(UTC):%Y-%m-%d}/{name.platform}-{name.start:%Y-%m-%d}"
        self.store.write(changed, b"")
        key = f"{LEDGER}/{place.day}/{line_name(outcome, lines[-1].number + 1 if lines else 1)}"
        self.store.write(key, json.dumps(outcome.model_dump(mode="json")).encode())

    def lines(self, granule: GranuleName) -> list[Line]:
        """One granule's, oldest first."""
        return sorted(lines_in(self.store, Place(self.collection, granule).day, named=f"{granule}."))

    def history(self, granules: Iterable[GranuleName] | None = None) -> History:
        """Each granule's lines, oldest first: of at least these granules, or of all."""
        names = None if granules is None else set(granules)
        if names and len(names) == 1:
            return by_granule(self.lines(*names))
        days = None if names is None else {Place(self.collection, name).day for name in names}
        folders = [self.collection] if days is None or len(days) > MOST_DAYS_LISTED else days
        return by_granule(line for folder in folders for line in lines_in(self.store, folder))

    def own_lines(self, lines: Sequence[Line], delivery: str, location: str, arrived: datetime | None) -> list[Line]:
        """Those among a granule's lines that are about one delivery."""
        current = by_delivery(lines)[1]
        own = current.get(ids.identity(delivery), [])
        earlier = current.get(ids.as_version_1(delivery), []) if ids.bucket_key(delivery) else []
        return own if not earlier or self._came_again(earlier[-1], lines, location, arrived) else earlier + own

    def _came_again(self, line: Line, lines: Sequence[Line], location: str, arrived: datetime | None) -> bool:
        """An id of version 1 names the bytes in a bucket and not their arrival. That matters once others followed."""
        rivals = [other for other in lines if other > line and ids.as_version_1(other.delivery) != line.delivery]
        if not (rivals := [other for other in rivals if other.status is not Status.SKIPPED]):
            return False
        if any(rival.input == location for rival in self.outcomes(rivals)):
            return True
        return any(arrived and then.arrived and arrived > then.arrived for then in self.outcomes([line]))

    def outcomes(self, lines: Sequence[Line]) -> Iterator[Outcome]:
        """What the lines hold, in order. One that is damaged is logged and left out."""
        if len(lines) < _READERS:
            yield from filter(None, map(self._read, lines))
            return
        with ThreadPoolExecutor(_READERS) as pool:
            for first in range(0, len(lines), _READ_BATCH):
                yield from filter(None, pool.map(self._read, lines[first : first + _READ_BATCH]))

    def _read(self, line: Line) -> Outcome | None:
        try:
            stored = json.loads(self.store.read(line.key)[0] or b"")
            if stored["format_version"] > LEDGER_VERSION:
                raise NewerFormat(self.store.location(line.key), stored["format_version"])
            return Outcome.model_validate(stored)
        except (ValueError, KeyError, TypeError):
            log.warning("a ledger line is damaged", line=self.store.location(line.key))
            return None


def lines_in(store: Store, folder: str | None = None, *, named: str = "", after: str = "") -> Iterator[Line]:
    """Those of a collection or of a part of it, or else all. `after` is a part too."""
    prefix = f"{LEDGER}/{folder}" if folder else LEDGER
    entries = store.list(prefix, named=named, after=f"{LEDGER}/{after}" if after else "")
    return filter(None, (Line.parse(entry.key) for entry in entries))
