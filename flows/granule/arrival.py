"""The order in which a granule's deliveries arrived. The last that is usable is the one to publish."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from destripe_core.models import Model

from ..layout import Place
from ..ledger import Ledger, Line, ids
from ..outcome import Status
from ..storage import Conflict, Entry
from ..storage.notes import Note, read_note, write_note
from .fetch import Copy
from .provenance import Arrival, Provenance

_WRONG_CLOCK = timedelta(days=1)
_ROUNDS = 12


def believable(entry: Entry) -> datetime:
    """When a file arrived. A time far in the future would outrank every later delivery, and is taken for now."""
    now = datetime.now(UTC)
    return now if entry.modified > now + _WRONG_CLOCK else entry.modified


class Repeat(Model):
    arrival: Arrival
    source: str


class Repeats(Note):
    """By the input's SHA-256."""

    latest: dict[str, Repeat] | None = None


@dataclass(frozen=True)
class Order:
    ledger: Ledger
    place: Place

    def of_input(self, copy: Copy) -> Arrival:
        """The same at every attempt, and after a `touch` or a `chmod`."""
        lines, delivery = self.ledger.lines(self.place.granule), ids.delivery_of(copy.entry)
        own = self.ledger.own_lines(lines, delivery, copy.source, copy.entry.modified)
        times = [believable(copy.entry), *(line.arrived for line in own if line.arrived)]
        arrival = Arrival(min(times), own[0].time if own else datetime.now(UTC))
        return min(
            arrival, self._before_its_times_changed(copy, [line for line in lines if line not in own]) or arrival
        )

    def _before_its_times_changed(self, copy: Copy, others: list[Line]) -> Arrival | None:
        delivery = ids.delivery_of(copy.entry)
        if not copy.entry.touched and not any(ids.differ_in_rights_only(delivery, line.delivery) for line in others):
            return None
        earlier = [outcome for outcome in self.ledger.outcomes(others) if outcome.input.endswith(f"/{copy.file_name}")]
        if not (same_file := [outcome for outcome in earlier if outcome.input == copy.source] or earlier):
            return None
        last = same_file[-1]
        unread = last.input_sha256 is None and ids.differ_in_rights_only(delivery, last.delivery or "")
        return (
            Arrival(last.arrived, last.started)
            if last.arrived and (unread or last.input_sha256 == copy.sha256)
            else None
        )

    def was_pruned(self, copy: Copy) -> bool:
        """Whether an input with no product is only a new delivery, or a `chmod`, of bytes whose product was pruned.

        A watcher never runs a delivery that has been settled, so whoever does wants the product back.
        """
        if self.ledger.store.stat(self.place.pruned) is None:
            return False
        lines = self.ledger.lines(self.place.granule)
        own = self.ledger.own_lines(lines, ids.delivery_of(copy.entry), copy.source, copy.entry.modified)
        last = [line for line in lines if line.status is Status.PUBLISHED][-1:]
        is_new = all(line.status is Status.FAILED for line in own)
        return is_new and any(outcome.input_sha256 == copy.sha256 for outcome in self.ledger.outcomes(last))

    def of_product(self, item: Provenance) -> Arrival:
        """When its input's bytes last arrived."""
        sha256 = item.record.input_sha256
        first = item.arrival or self._from_the_ledger(sha256) or Arrival(item.started, item.started)
        return max(first, repeat.arrival) if (repeat := self.repeats().get(sha256)) else first

    def _from_the_ledger(self, sha256: str) -> Arrival | None:
        """For a provenance of version 1."""
        lines = [line for line in self.ledger.lines(self.place.granule) if line.status.has_product]
        found = (o for o in self.ledger.outcomes(lines) if o.input_sha256 == sha256)
        return max((Arrival(o.arrived, o.finished) for o in found if o.arrived), default=None)

    def repeats(self) -> dict[str, Repeat]:
        return read_note(self.ledger.store, self.place.repeats, Repeats)[0].latest or {}

    def note_repeat(self, sha256: str, repeat: Repeat) -> None:
        """A product is not written again when its bytes come again, yet they now outrank what came in between."""
        for _ in range(_ROUNDS):
            note, version = read_note(self.ledger.store, self.place.repeats, Repeats)
            if (known := (note.latest or {}).get(sha256)) and known.arrival >= repeat.arrival:
                return
            with suppress(Conflict):
                write_note(
                    self.ledger.store,
                    self.place.repeats,
                    Repeats(latest=(note.latest or {}) | {sha256: repeat}),
                    version,
                )
                return
        raise Conflict(f"other runs kept changing {self.place.repeats}")
