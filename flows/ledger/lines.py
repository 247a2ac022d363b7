"""The names of the ledger's lines, and what those of one granule say about it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from ..layout import LEDGER
from ..outcome import Outcome, Status
from . import ids

_LINE = re.compile(
    rf"{LEDGER}/(?P<collection>[^/]+)/.*/(?P<granule>[^/]+\.HDF)\.(?P<number>\d+)\.(?P<time>\d+)"
    rf"\.(?P<delivery>[0-9a-f]+)(?:-(?P<arrival>\d{{1,17}}))?\.(?P<status>{'|'.join(Status)})\.json"
)
_EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)


@dataclass(frozen=True, order=True, slots=True)
class Line:
    """Lines of one granule sort by their number. Those of version 1 do not say when their delivery `arrived`."""

    number: int
    milliseconds: int
    granule: str
    collection: str
    delivery: str
    status: Status
    key: str
    arrived: datetime | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, key: str) -> Line | None:
        if not (found := _LINE.fullmatch(key)):
            return None
        arrived = _EPOCH + int(found["arrival"]) * _MICROSECOND if found["arrival"] else None
        granule, collection, delivery = found.group("granule", "collection", "delivery")
        return cls(
            int(found["number"]),
            int(found["time"]),
            granule,
            collection,
            delivery,
            Status(found["status"]),
            key,
            arrived,
        )

    @property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.milliseconds / 1000, UTC)

    @property
    def day(self) -> str:
        """The platform and the date of its slot, as in its key."""
        return "/".join(self.key.split("/")[2:-1])


History = dict[str, list[Line]]


def line_name(outcome: Outcome, number: int) -> str:
    arrival = f"-{max((outcome.arrived - _EPOCH) // _MICROSECOND, 0)}" if outcome.arrived else ""
    time = int(outcome.finished.timestamp() * 1000)
    return f"{outcome.granule}.{number}.{time}.{outcome.delivery}{arrival}.{outcome.status}.json"


def by_granule(lines: Iterable[Line]) -> History:
    history: History = defaultdict(list)
    for line in sorted(lines):
        history[line.granule].append(line)
    return history


def by_delivery(lines: Sequence[Line]) -> tuple[list[list[Line]], dict[str, list[Line]]]:
    """A granule's lines for each delivery; and by identity, those of the deliveries that were not overwritten.

    A bucket tells time in seconds, so bytes that come back to a key may have the id that they had. They are still a
    new delivery if others were seen there in between.
    """
    every: list[list[Line]] = []
    current: dict[str, list[Line]] = {}
    at_key: dict[str, str] = {}
    for line in lines:
        own = ids.identity(line.delivery)
        if key := ids.bucket_key(line.delivery):
            if at_key.get(key, own) != own:
                del current[at_key[key]]
            at_key[key] = own
        if own not in current:
            every.append(current.setdefault(own, []))
        current[own].append(line)
    return every, current


def states(lines: Sequence[Line]) -> list[Line]:
    """The line that says where each delivery of a granule stands, in the order in which they arrived."""

    def order(own: list[Line]) -> tuple[datetime, int]:
        times = [line.arrived for line in own if line.arrived]
        return (min(times), own[0].number) if times else (_EPOCH, _state(own).number)

    return [_state(own) for own in sorted(by_delivery(lines)[0], key=order)]


def _state(own: list[Line]) -> Line:
    """A failed attempt undoes neither a product nor a held candidate."""
    if settled := [line for line in own if line.status.has_product]:
        return settled[-1]
    verdicts = [line for line in own if line.status is not Status.FAILED]
    return verdicts[-1] if verdicts and verdicts[-1].status is Status.QUARANTINED else own[-1]


def verdict(lines: Sequence[Line]) -> Line:
    """The line that says where a granule stands: its last delivery's if that is held, and else its product's."""
    last = states(lines)[-1]
    if last.status.is_held:
        return last
    for status in (Status.PUBLISHED, Status.SKIPPED):
        if found := [line for line in lines if line.status is status]:
            return found[-1]
    return last


def releasable(lines: Sequence[Line]) -> Line | None:
    """That of the latest candidate in quarantine, unless a later delivery has a product."""
    usable = [line for line in states(lines) if line.status.has_product or line.status is Status.QUARANTINED]
    return usable[-1] if usable and usable[-1].status is Status.QUARANTINED else None
