"""The order in which a granule's deliveries arrived. The last that is usable is the one to publish.

Bytes decide what is a new delivery. A file is an old one if it has the bytes that were last seen at its path; or, at a
path that has held none, the bytes last seen under the same name anywhere else. So `touch`, `chmod` and moving an
inbox change no order, while A, B, A at one path are three deliveries.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from destripe_core.models import Model

from ..layout import Place
from ..ledger import FileId, Ledger, is_settled, verdict_of
from ..outcome import Outcome, Status
from ..provenance import Arrival, Provenance
from ..storage import Conflict, Entry
from ..storage.notes import Note, read_note, write_note
from .fetch import Copy

_WRONG_CLOCK = timedelta(days=1)
_LONGEST_UPLOAD = timedelta(hours=1)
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
class Placed:
    """An input's place in the order. `same_as` is the id of the earlier file whose delivery it is, if any."""

    arrival: Arrival
    same_as: str | None


@dataclass(frozen=True)
class Order:
    ledger: Ledger
    place: Place

    def of_input(self, copy: Copy) -> Placed:
        """The same at every attempt."""
        state, file = self.ledger.state(self.place.granule), FileId.of(copy.entry)
        entries, own = [entry for entry in state.entries if not entry.pruned], state.about(file)
        runs = dict(zip(entries, self.ledger.outcomes(entries), strict=True))
        earlier = [entry for entry in entries if not own or entry < own[0]]
        before = [runs[entry] for entry in earlier]
        if twin := _same_delivery(copy, before):
            first = runs[state.delivery_of(earlier[before.index(twin)])[0]]
            return Placed(Arrival(twin.arrived or first.started, first.started), twin.delivery)
        stored = min([believable(copy.entry), *(entry.arrived for entry in own if entry.arrived)])
        stored = max([stored, *_known_to_precede(copy, before)])
        return Placed(Arrival(stored, runs[own[0]].started if own else datetime.now(UTC)), None)

    def is_pruned(self, copy: Copy, placed: Placed) -> bool:
        """Whether an input with no product has none because `prune` took its product, or a later delivery's.

        A watcher never runs a file that is settled, so whoever runs the product's own input wants the product back.
        """
        state = self.ledger.state(self.place.granule)
        if state.product is None or not self.ledger.was_pruned(self.place.granule, state):
            return False
        published = [verdict for own in state.deliveries if (verdict := verdict_of(own)).status.has_product]
        product, *later = self.ledger.outcomes([state.product, *published[-1:]])
        if product.input_sha256 != copy.sha256:
            return any(placed.arrival < Arrival(one.arrived or one.started, one.started) for one in (product, *later))
        ends_a_hold = state.is_held and placed.same_as is None
        return not ends_a_hold and not is_settled(state.about(FileId.of(copy.entry)))

    def of_product(self, item: Provenance) -> Arrival:
        """When its input's bytes last arrived."""
        sha256 = item.record.input_sha256
        first = item.arrival or self._from_the_ledger(sha256) or Arrival(item.started, item.started)
        return max(first, repeat.arrival) if (repeat := self.repeats().get(sha256)) else first

    def _from_the_ledger(self, sha256: str) -> Arrival | None:
        """For a provenance of version 1."""
        entries = [entry for entry in self.ledger.entries(self.place.granule) if entry.status.has_product]
        found = (o for o in self.ledger.outcomes(entries) if o.input_sha256 == sha256)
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


def _same_delivery(copy: Copy, before: Sequence[Outcome]) -> Outcome | None:
    """The earlier run whose delivery this file is."""
    by_path: dict[str, list[Outcome]] = defaultdict(list)
    for run in sorted(before, key=_when_it_was_there):
        if run.input.rpartition("/")[2] == copy.source.rpartition("/")[2]:
            by_path[run.input].append(run)
    here = by_path[copy.source]
    paths = [here] if _whole(here) else by_path.values()
    # What is rejected may be a transfer under way, so the last whole bytes at a path count as well as its last.
    twins = [run for runs in paths for run in (*_whole(runs)[-1:], *runs[-1:]) if run.input_sha256 == copy.sha256]
    if twins:
        return max(reversed(twins), key=_when_it_was_there)
    # Bytes that could never be read, as for want of rights, are known only by their file's size and time.
    unread = [run for run in here[-1:] if run.input_sha256 is None and not copy.entry.uri]
    return next((run for run in unread if FileId.parse(str(run.delivery)).stamp == FileId.of(copy.entry).stamp), None)


def _when_it_was_there(run: Outcome) -> datetime:
    return run.arrived or run.started


def _whole(runs: Sequence[Outcome]) -> list[Outcome]:
    return [run for run in runs if run.input_sha256 and run.status is not Status.REJECTED]


def _known_to_precede(copy: Copy, before: Sequence[Outcome]) -> list[datetime]:
    """The arrivals that a new delivery follows, whatever its own time says.

    It follows what it overwrote. A multipart upload bears the time of its start, so it also follows what has arrived
    and been dealt with while it may have been under way.
    """
    until = copy.entry.modified + (_LONGEST_UPLOAD if copy.entry.multipart else timedelta(0))
    return [run.arrived for run in before if run.arrived and (run.input == copy.source or run.arrived <= until)]
