"""Which deliveries are due. The ledger decides; memory only saves asking it again, and times the waits.

Scans and starts come from different threads. No store is asked under the lock, so neither delays the other.
"""

from __future__ import annotations

import math
import time
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import Enum, auto
from threading import Lock

from destripe_core.agri.names import GranuleName

from ..granule.fetch import Archived
from ..ledger import Ledger, LedgerEntry, is_settled
from ..logs import log
from ..settings.models import Watch
from ..storage import Entry
from .dates import Since
from .inbox import Delivery, Inbox

_LONGEST_WAIT_SECONDS = 3600


class _Need(Enum):
    RUN = auto()
    NOTHING = auto()
    ACCESS = auto()


@dataclass
class _Waiting:
    delivery: Delivery
    due: float  # On the monotonic clock: a file server's times are never compared with ours.
    runs: int = 0
    put_off: bool = False
    succeeded: bool = False


def _signature(entry: Entry) -> int:
    return hash((entry.version, entry.stamp, entry.archived))


class Backlog:
    """`newest` is the latest slot that the inbox is known to have."""

    def __init__(self, inbox: Inbox, ledger: Ledger, settings: Watch, *, back_off: bool = True) -> None:
        self._inbox, self._ledger, self._settings, self._back_off = inbox, ledger, settings, back_off
        self._settle = 0.0 if inbox.store.atomic_arrivals else settings.settle_seconds
        self._lock = Lock()
        self._done: dict[str, int] = {}
        self._waiting: dict[str, _Waiting] = {}
        # When each key that needed a run was last looked at, so that a slow listing cannot undo a later look.
        self._looked: dict[str, float] = {}
        self.newest: datetime | None = None

    def scan(self) -> None:
        """Look at the whole inbox, and forget what has left it."""
        began = time.monotonic()
        self._take_stock(list(self._inbox.entries()), began)

    def scan_recent(self) -> bool:
        """Look where new granules can be. Returns whether that was everywhere, as in a small inbox."""
        began, now = time.monotonic(), datetime.now(UTC)
        since = Since(min(self.newest or now, now) - timedelta(hours=self._settings.recent_hours))
        entries = list(self._inbox.entries(skip=since))
        if since.skipped:
            self._consider((entry for entry in entries if not since.resume_at(entry.key)), began)
        else:
            self._take_stock(entries, began)
        return not since.skipped

    def look_at(self, keys: Iterable[str]) -> None:
        """A key that ends in a slash is a folder."""
        began, entries = time.monotonic(), list[Entry]()
        for key in keys:
            entries += (
                self._inbox.entries(key[:-1]) if key.endswith("/") else filter(None, [self._inbox.store.stat(key)])
            )
        self._consider(entries, began)

    def count(self, busy: Container[GranuleName] = ()) -> int:
        """How many deliveries still wait for a run."""
        with self._lock:
            return sum(not w.succeeded and w.delivery.name not in busy for w in self._waiting.values())

    def seconds_until_due(self, busy: Container[GranuleName] = (), *, put_off: bool = True) -> float:
        """`put_off` says whether to count the files that a download tool has not finished."""
        with self._lock:
            times = [
                w.due for w in self._waiting.values() if w.delivery.name not in busy and (put_off or not w.put_off)
            ]
        return max(min(times, default=math.inf) - time.monotonic(), 0)

    def take(self, busy: Container[GranuleName]) -> Delivery | None:
        """The newest granule that is due and still as it was seen. It stays here until `finish`."""
        while chosen := self._next(busy):
            began, delivery, entry = time.monotonic(), chosen.delivery, chosen.delivery.entry
            try:
                current = self._inbox.store.stat(entry.key)
            except OSError:  # Its run will say so, and the rest go on.
                current = entry
            if current is None or (current.version, current.stamp) != (entry.version, entry.stamp):
                self._drop(chosen)
                self._consider(filter(None, [current]), began)
            elif control_file := self._inbox.store.unfinished(entry.key):
                if not chosen.put_off:
                    log.info("waiting for a download to finish", control_file=control_file)
                chosen.due, chosen.put_off = began + max(self._settle, 1), True
            elif (need := self._need(delivery, self._runs([delivery])[0])) is _Need.RUN:
                return delivery
            elif need is _Need.ACCESS:
                self.finish(delivery, again=self._back_off)
            else:
                self._drop(chosen, done=True)
        return None

    def finish(self, delivery: Delivery, *, again: bool, succeeded: bool = False) -> None:
        """After a run. With `again`, the ledger is asked after a wait, and a failed or unrecorded run is repeated."""
        with self._lock:
            waiting = self._waiting.get(delivery.entry.key)
            if waiting and waiting.delivery is delivery:
                waiting.runs, waiting.succeeded = waiting.runs + 1, succeeded
                waiting.due = time.monotonic() + self._wait_after(waiting.runs) if again else math.inf

    def _next(self, busy: Container[GranuleName]) -> _Waiting | None:
        now = time.monotonic()
        with self._lock:
            due = [w for w in self._waiting.values() if w.due <= now and w.delivery.name not in busy]
        # Of a slot the coarsest file goes first. Of two deliveries of one granule the earlier does, which settles a tie
        # between their times.
        return max(
            reversed(due),
            key=lambda w: (w.delivery.name.start, w.delivery.name.resolution, -w.delivery.entry.modified.timestamp()),
            default=None,
        )

    def _drop(self, waiting: _Waiting, *, done: bool = False) -> None:
        entry = waiting.delivery.entry
        with self._lock:
            if self._waiting.get(entry.key) is waiting:
                del self._waiting[entry.key]
                if done:
                    self._done[entry.key] = _signature(entry)

    def _take_stock(self, entries: Sequence[Entry], began: float) -> None:
        present = {entry.key for entry in entries}
        with self._lock:
            self._looked = {key: at for key, at in self._looked.items() if at > began - _LONGEST_WAIT_SECONDS}
            present |= {key for key, at in self._looked.items() if at > began}
            self._done = {key: signature for key, signature in self._done.items() if key in present}
            self._waiting = {key: waiting for key, waiting in self._waiting.items() if key in present}
        self._consider(entries, began)

    def _consider(self, entries: Iterable[Entry], began: float) -> None:
        """`began` is a time before the entries were listed."""
        new = []
        for entry in entries:
            if self._is_known(entry):
                continue
            if delivery := self._inbox.delivery(entry):
                new.append(delivery)
            else:
                with self._lock:
                    self._done[entry.key] = _signature(entry)
        now = datetime.now(UTC)
        slots = [slot for slot in (self.newest, *(delivery.name.start for delivery in new)) if slot and slot <= now]
        self.newest = max(slots, default=None)
        for delivery, runs in zip(new, self._runs(new), strict=True):
            need, entry = self._need(delivery, runs), delivery.entry
            with self._lock:
                if self._looked.get(entry.key, 0) > began or self._is_known(entry):
                    continue
                if need is _Need.NOTHING:
                    self._waiting.pop(entry.key, None)
                    self._done[entry.key] = _signature(entry)
                else:
                    self._done.pop(entry.key, None)
                    self._waiting[entry.key], self._looked[entry.key] = self._waiting_for(delivery, runs, need), began

    def _is_known(self, entry: Entry) -> bool:
        waiting = self._waiting.get(entry.key)
        return _signature(entry) == (_signature(waiting.delivery.entry) if waiting else self._done.get(entry.key))

    def _waiting_for(self, delivery: Delivery, runs: list[LedgerEntry], need: _Need) -> _Waiting:
        wait = self._settle
        if need is _Need.ACCESS:
            return _Waiting(delivery, time.monotonic() + max(self._wait_after(1), 2 * wait + 1), 1)
        if runs and self._back_off:
            since = max((datetime.now(UTC) - runs[-1].time).total_seconds(), 0)
            wait = max(wait, self._wait_after(len(runs)) - since)
        return _Waiting(delivery, time.monotonic() + wait, len(runs))

    def _runs(self, deliveries: Sequence[Delivery]) -> list[list[LedgerEntry]]:
        history = self._ledger.history(delivery.name for delivery in deliveries)
        return [delivery.runs_in(history) for delivery in deliveries]

    def _need(self, delivery: Delivery, runs: list[LedgerEntry]) -> _Need:
        if not runs:
            return _Need.RUN
        if is_settled(runs):
            return _Need.NOTHING
        # Access can be granted, and a cold input restored, with no change in a listing. So those two faults are
        # probed for, up to hourly. A cold input is reported once.
        (last,) = self._ledger.outcomes(runs[-1:])
        fault = "" if last.input_sha256 else last.reason.partition(":")[0]
        has_tries_left = len(runs) < self._settings.max_attempts
        if fault == Archived.__name__ or (fault == PermissionError.__name__ and not has_tries_left):
            return _Need.RUN if self._can_open(delivery) else _Need.ACCESS
        return _Need.RUN if has_tries_left else _Need.NOTHING

    def _can_open(self, delivery: Delivery) -> bool:
        try:
            if (entry := self._inbox.store.stat(delivery.entry.key)) is None or entry.archived:
                return False
            with self._inbox.store.open(delivery.entry.key):
                return True
        except OSError:
            return False

    def _wait_after(self, runs: int) -> float:
        return float(min(self._settings.retry_after_seconds * 2 ** min(runs - 1, 30), _LONGEST_WAIT_SECONDS))
