"""The ledger's entries, as far as their names tell."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from ..layout import LEDGER
from ..outcome import Outcome, Status
from .ids import FileId

_PRUNED = "pruned"
_KEY = re.compile(
    rf"{LEDGER}/(?P<collection>[^/]+)/.*/(?P<granule>[^/]+\.HDF)\.(?P<number>\d+)\.(?P<time>\d+)"
    r"\.(?P<file>[0-9a-f]+)(?:-(?P<arrival>\d{1,17}))?(?:-as(?P<same_as>[0-9a-f]+))?(?:-on(?P<replaces>[0-9a-f]+))?"
    rf"\.(?P<status>{'|'.join(Status)}|{_PRUNED})\.json"
)
EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)


@dataclass(frozen=True, order=True, slots=True)
class LedgerEntry:
    """One run of one file, or the pruning of its product. A granule's entries sort by their number.

    Attributes:
        arrived: When its delivery did. Entries of version 1 do not say.
        same_as: The earlier file whose delivery this one is: the same bytes, touched or moved.
        replaces: The `version` of the file that lay at its path before.
    """

    number: int
    milliseconds: int
    key: str
    granule: str = field(compare=False)
    collection: str = field(compare=False)
    file: FileId = field(compare=False)
    status: Status = field(compare=False)
    arrived: datetime | None = field(compare=False)
    same_as: FileId | None = field(compare=False)
    replaces: str | None = field(compare=False)
    pruned: bool = field(compare=False)

    @classmethod
    def parse(cls, key: str) -> LedgerEntry | None:
        if not (found := _KEY.fullmatch(key)):
            return None
        pruned = found["status"] == _PRUNED
        return cls(
            number=int(found["number"]),
            milliseconds=int(found["time"]),
            key=key,
            granule=found["granule"],
            collection=found["collection"],
            file=FileId.parse(found["file"]),
            status=Status.PUBLISHED if pruned else Status(found["status"]),
            arrived=EPOCH + int(found["arrival"]) * _MICROSECOND if found["arrival"] else None,
            same_as=FileId.parse(found["same_as"]) if found["same_as"] else None,
            replaces=found["replaces"],
            pruned=pruned,
        )

    @property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.milliseconds / 1000, UTC)

    @property
    def day(self) -> str:
        """The platform and the date of its slot, as in its key."""
        return "/".join(self.key.split("/")[2:-1])


History = dict[str, list[LedgerEntry]]


def entry_name(outcome: Outcome, number: int, *, replaces: str | None = None, pruned: bool = False) -> str:
    about = [str(outcome.delivery)]
    if outcome.arrived:
        about.append(str(max((outcome.arrived - EPOCH) // _MICROSECOND, 0)))
    if outcome.same_as:
        about.append(f"as{outcome.same_as}")
    if replaces:
        about.append(f"on{replaces}")
    time = int(outcome.finished.timestamp() * 1000)
    return f"{outcome.granule}.{number}.{time}.{'-'.join(about)}.{_PRUNED if pruned else outcome.status}.json"


def by_granule(entries: Iterable[LedgerEntry]) -> History:
    history: History = defaultdict(list)
    for entry in sorted(entries):
        history[entry.granule].append(entry)
    return history
