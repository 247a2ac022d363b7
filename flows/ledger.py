"""The record of what became of each delivery. It lives in the output store, and nothing else records what is done.

A line is one small file, written once. Its name says which delivery it is about and how that ended, so a listing
answers "what is left to do?" without reading anything. Its content is the outcome.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime

import structlog

from destripe_core.agri.names import GranuleName
from flows.layout import LEDGER, NewerFormat, Place
from flows.outcome import LEDGER_VERSION, Outcome, Status
from flows.storage import Entry, Store

_LINE = re.compile(
    rf"{LEDGER}/(?P<collection>[^/]+)/.*/(?P<granule>[^/]+\.HDF)\.(?P<number>\d+)\.(?P<time>\d+)"
    rf"\.(?P<delivery>[0-9a-f]+)\.(?P<status>{'|'.join(Status)})\.json"
)
# Beyond this many days, one listing of the whole collection takes fewer requests than one for each.
_MOST_DAYS_LISTED = 30
_READERS, _READ_BATCH = 8, 256


def delivery_of(entry: Entry) -> str:
    """Identifies one version of one delivered file without reading it, wherever its inbox is mounted."""
    return hashlib.sha256(os.fsencode(f"{entry.key.rpartition('/')[2]}\n{entry.size}\n{entry.version}")).hexdigest()[
        :16
    ]


@dataclass(frozen=True, order=True, slots=True)
class Line:
    """Lines of one granule sort by their number, so that no clock decides which is the latest."""

    number: int
    milliseconds: int
    granule: str
    collection: str
    delivery: str
    status: Status
    key: str

    @property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.milliseconds / 1000, UTC)


History = dict[str, list[Line]]


@dataclass(frozen=True)
class Ledger:
    store: Store
    collection: str

    def record(self, outcome: Outcome) -> None:
        name = GranuleName.parse(outcome.granule or "")
        if name is None or outcome.delivery is None:
            return
        lines = self.history([name])[str(name)]
        same = [line for line in lines if line.delivery == outcome.delivery]
        if outcome.status is Status.SKIPPED and same and same[-1].status.has_product:
            return
        number, time = lines[-1].number + 1 if lines else 1, int(outcome.finished.timestamp() * 1000)
        file_name = f"{name}.{number}.{time}.{outcome.delivery}.{outcome.status}.json"
        key = f"{LEDGER}/{Place(self.collection, name).day}/{file_name}"
        self.store.write(key, json.dumps(outcome.model_dump(mode="json")).encode())

    def history(self, granules: Iterable[GranuleName] | None = None) -> History:
        """Each granule's lines, oldest first: of at least these granules, or of all."""
        days = None if granules is None else {Place(self.collection, name).day for name in granules}
        folders = [self.collection] if days is None or len(days) > _MOST_DAYS_LISTED else days
        return by_granule(line for folder in folders for line in lines_in(self.store, folder))

    def outcomes(self, lines: Sequence[Line]) -> Iterator[Outcome]:
        """What the lines hold, in order. One that is damaged is logged and left out."""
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
            structlog.get_logger().warning("a ledger line is damaged", line=self.store.location(line.key))
            return None


def lines_in(store: Store, folder: str | None = None) -> Iterator[Line]:
    """Those of a collection or of one of its days, or else all."""
    for entry in store.list(f"{LEDGER}/{folder}" if folder else LEDGER):
        if found := _LINE.fullmatch(entry.key):
            granule, collection, delivery = found.group("granule", "collection", "delivery")
            yield Line(
                int(found["number"]),
                int(found["time"]),
                granule,
                collection,
                delivery,
                Status(found["status"]),
                entry.key,
            )


def by_granule(lines: Iterable[Line]) -> History:
    history: History = defaultdict(list)
    for line in sorted(lines):
        history[line.granule].append(line)
    return history


def verdict(lines: Sequence[Line]) -> Line:
    """The line that says where a granule stands: the latest, less repeats of a delivery that has its product."""
    settled = {line.delivery for line in lines if line.status.has_product}
    counted = [line for line in lines if line.status.has_product or line.delivery not in settled]
    published = [line for line in counted if line.status is Status.PUBLISHED]
    return published[-1] if published and counted[-1].status is Status.SKIPPED else counted[-1]
