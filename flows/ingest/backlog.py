"""Which deliveries are due. The ledger decides; memory only saves asking it again, and times the waits."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from destripe_core.agri.names import GranuleName
from flows.ingest.inbox import Delivery, Inbox
from flows.ledger import Ledger, Line
from flows.outcome import Status
from flows.settings.models import Watch
from flows.storage import Entry

_LONGEST_WAIT_SECONDS = 3600


@dataclass
class _Waiting:
    delivery: Delivery
    due: float  # On the monotonic clock: a file server's times are never compared with ours.
    runs: int = 0


class Backlog:
    def __init__(self, inbox: Inbox, ledger: Ledger, settings: Watch, *, back_off: bool = True) -> None:
        self._inbox, self._ledger, self._settings, self._back_off = inbox, ledger, settings, back_off
        self._settle = 0.0 if inbox.store.atomic_arrivals else settings.settle_seconds
        self._done: dict[str, str] = {}
        self._waiting: dict[str, _Waiting] = {}

    def scan(self) -> None:
        """Look at the whole inbox, and forget what has left it."""
        entries = list(self._inbox.entries())
        present = {entry.key for entry in entries}
        self._done = {key: version for key, version in self._done.items() if key in present}
        self._waiting = {key: waiting for key, waiting in self._waiting.items() if key in present}
        self._consider(entries)

    def look_at(self, keys: Iterable[str]) -> None:
        self._consider(filter(None, map(self._inbox.store.stat, keys)))

    def seconds_until_due(self, busy: Collection[GranuleName] = ()) -> float:
        times = (waiting.due for waiting in self._waiting.values() if waiting.delivery.name not in busy)
        return max(min(times, default=math.inf) - time.monotonic(), 0)

    def take(self, busy: Collection[GranuleName]) -> Delivery | None:
        """The newest granule that is due and still as it was seen. It stays here until `finish`."""
        while True:
            now = time.monotonic()
            due = (w for w in self._waiting.values() if w.due <= now and w.delivery.name not in busy)
            # Of two deliveries of one granule the earlier goes first, so that the later ends up published.
            chosen = max(
                due, key=lambda w: (w.delivery.name.start, -w.delivery.entry.modified.timestamp()), default=None
            )
            if chosen is None:
                return None
            entry = chosen.delivery.entry
            try:
                current = self._inbox.store.stat(entry.key)
            except OSError:  # Its run will say so, and the rest go on.
                current = entry
            if current is None or current.version != entry.version:
                del self._waiting[entry.key]
                self._consider(filter(None, [current]))
            elif self._is_open(chosen.delivery, self._lines([chosen.delivery])[0]):
                return chosen.delivery

    def finish(self, delivery: Delivery, *, again: bool) -> None:
        """After a run. With `again`, the ledger is asked after a wait, and a failed or unrecorded run is repeated."""
        waiting = self._waiting.get(delivery.entry.key)
        if waiting and waiting.delivery.id == delivery.id:
            waiting.runs += 1
            waiting.due = time.monotonic() + self._wait_after(waiting.runs) if again else math.inf

    def _consider(self, entries: Iterable[Entry]) -> None:
        new = []
        for entry in entries:
            waiting = self._waiting.get(entry.key)
            if entry.version in (self._done.get(entry.key), waiting and waiting.delivery.entry.version):
                continue
            if delivery := self._inbox.delivery(entry):
                new.append(delivery)
            else:
                self._done[entry.key] = entry.version
        for delivery, lines in zip(new, self._lines(new), strict=True):
            if self._is_open(delivery, lines):
                wait = self._settle
                if lines and self._back_off:
                    since = max((datetime.now(UTC) - lines[-1].time).total_seconds(), 0)
                    wait = max(wait, self._wait_after(len(lines)) - since)
                self._waiting[delivery.entry.key] = _Waiting(delivery, time.monotonic() + wait, len(lines))

    def _lines(self, deliveries: Sequence[Delivery]) -> list[list[Line]]:
        history = self._ledger.history(delivery.name for delivery in deliveries)
        return [[line for line in history[str(d.name)] if line.delivery == d.id] for d in deliveries]

    def _is_open(self, delivery: Delivery, lines: list[Line]) -> bool:
        """Whether a delivery needs a run. One that does not leaves the backlog."""
        failures_only = all(line.status is Status.FAILED for line in lines)
        if failures_only and len(lines) < self._settings.max_attempts:
            return True
        # Access can be granted without any change to the file, so that one fault is probed for at every scan.
        denied = failures_only and any(
            o.reason.startswith("PermissionError") and not o.input_sha256 for o in self._ledger.outcomes(lines[-1:])
        )
        if denied and self._can_open(delivery):
            return True
        self._waiting.pop(delivery.entry.key, None)
        if not denied:
            self._done[delivery.entry.key] = delivery.entry.version
        return False

    def _can_open(self, delivery: Delivery) -> bool:
        try:
            with self._inbox.store.open(delivery.entry.key):
                return True
        except OSError:
            return False

    def _wait_after(self, runs: int) -> float:
        return float(min(self._settings.retry_after_seconds * 2 ** min(runs - 1, 30), _LONGEST_WAIT_SECONDS))
