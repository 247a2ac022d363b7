"""The loop that runs what is due in an inbox, as many at a time as are admitted."""

from __future__ import annotations

import contextvars
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from destripe_core.agri.names import GranuleName

from ..collection import check_collection
from ..granule.worker import yielding
from ..layout import STATE
from ..ledger import Ledger
from ..logs import log
from ..machine.deadline import LONG_STEP, within
from ..outcome import Outcome, Status
from ..settings import Settings
from ..storage import open_existing, open_store
from ..storage.base import PROBE
from ..storage.notes import read_note, write_note
from ..text import describe
from .admission import Admission, Barred, is_urgent
from .backlog import Backlog
from .inbox import Delivery, Inbox
from .liveness import LONGEST_REST_SECONDS, Liveness
from .scanner import Bookmark, Scanner

_PAUSE_AFTER_A_FAULT_SECONDS = 2.0
# A single pass waits this many settling times for a file that keeps growing. The next pass will find it.
_MOST_SETTLINGS = 15


class Watcher:
    """`run` takes a source to its outcome, and does not raise."""

    def __init__(self, inbox: str, out: str, settings: Settings, run: Callable[[str], Outcome]) -> None:
        check_collection(out, settings)
        self.ledger = Ledger(open_store(out, settings), settings.collection)
        self.inbox = Inbox(open_existing(inbox, settings), self.ledger.store, settings)
        self._all_settings, self._settings, self._run = settings, settings.watch, run
        self._limit = settings.retries.store_seconds
        self._hints: SimpleQueue[str] = SimpleQueue()
        self._wakes: SimpleQueue[None] = SimpleQueue()
        self._running: dict[Future[Outcome], Delivery] = {}
        self._stopping = False
        self._backlog: Backlog | None = None
        self._admission = Admission(settings)
        self.liveness = Liveness(settings)

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def waiting(self) -> int:
        """How many deliveries wait for a run."""
        return self._backlog.count(self._busy) if self._backlog else 0

    def hint(self, key: str) -> None:
        """Say that a key, a folder with a slash at its end, or `EVERYTHING`, may have changed. Safe from any thread."""
        self._hints.put(key)
        self._wake()

    def stop(self) -> None:
        """Finish the granules in hand and start no more. Safe in a signal handler."""
        self._stopping = True
        self._wake()

    def once(self, *, back_off: bool = False) -> Iterator[Outcome]:
        """Scan now, and give the outcomes of all that is there, each run at most once, as they are asked for.

        With `back_off`, earlier failures keep their waits.
        """
        self._backlog = Backlog(self.inbox, self.ledger, self._settings, back_off=back_off)
        within(LONG_STEP * self._limit, "the scan", self._backlog.scan)
        return self._loop(self._backlog, None, until_idle=True)

    def scheduled(self) -> Iterator[Outcome]:
        """One of many passes. It makes a full scan only when one is due, and new arrivals overtake its backlog."""
        backlog = Backlog(self.inbox, self.ledger, self._settings)
        scanner, store = self._scanner(backlog), self.ledger.store
        inbox = hashlib.sha256(os.fsencode(self.inbox.store.location())).hexdigest()[:12]
        key = f"{STATE}/{self.ledger.collection}/scan-{inbox}.json"
        if not within(self._limit, "the test of the output", partial(store.stat, PROBE)):
            within(self._limit, "the test of the output", store.check_writable)  # That also marks it as an output.
        before = within(self._limit, "the scan", partial(read_note, store, key, Bookmark))[0]
        scanner.resume(before)
        yield from self._loop(backlog, scanner, until_idle=True)
        if (bookmark := scanner.bookmark) and bookmark != before and not self._stopping:
            within(self._limit, "the scan", partial(write_note, store, key, bookmark))

    def forever(self) -> Iterator[Outcome]:
        """Run until `stop`."""
        self._backlog = backlog = Backlog(self.inbox, self.ledger, self._settings)
        return self._loop(backlog, self._scanner(backlog), until_idle=False)

    def _loop(self, backlog: Backlog, scanner: Scanner | None, *, until_idle: bool) -> Iterator[Outcome]:
        """Scan, start what is due, wait, and collect. In a single pass a store that fails is an error."""
        settle, active_at = self._settings.settle_seconds, None
        with ThreadPoolExecutor(self._settings.concurrency + 1) as pool:
            while True:
                self.liveness.turned()
                # Once a pass has nothing left to run, it begins no further scan but the first full one.
                has_work = self._running or not backlog.seconds_until_due(self._barred)
                may_scan = has_work or active_at is None or not until_idle
                next_scan = scanner.start_due() if scanner and may_scan else settle + 1
                scanning = scanner is not None and scanner.is_busy
                try:
                    self._start_due(backlog, pool)
                except Exception as error:
                    if until_idle:
                        raise
                    log.warning("a granule could not be started, and will be tried again", error=describe(error))
                    time.sleep(min(_PAUSE_AFTER_A_FAULT_SECONDS, self._settings.scan_seconds))
                if self._running or scanning or active_at is None:
                    active_at = time.monotonic()
                still_waits = time.monotonic() <= active_at + _MOST_SETTLINGS * settle
                settling = still_waits and backlog.seconds_until_due(put_off=False) <= settle
                if not self._running and (self._stopping or (until_idle and not scanning and not settling)):
                    return
                self._wait(backlog, next_scan)
                yield from self._collect(backlog, again=not until_idle)

    def _scanner(self, backlog: Backlog) -> Scanner:
        return Scanner(backlog, self._all_settings, self._hints, self._wake, self.liveness)

    def _wake(self) -> None:
        self._wakes.put(None)

    def _start_due(self, backlog: Backlog, pool: ThreadPoolExecutor) -> None:
        while not self._stopping and not backlog.seconds_until_due(barred := self._barred):
            if not (delivery := within(self._limit, "a look at the next granule", partial(backlog.take, barred))):
                return
            context = contextvars.copy_context()
            context.run(yielding.set, not is_urgent(delivery.name))
            future = pool.submit(context.run, self._run, self.inbox.store.location(delivery.entry.key))
            self._running[future] = delivery
            future.add_done_callback(lambda _: self._wake())

    @property
    def _barred(self) -> Barred:
        return self._admission.barred(self._busy)

    @property
    def _busy(self) -> set[GranuleName]:
        return {delivery.name for delivery in self._running.copy().values()}

    def _wait(self, backlog: Backlog, most: float) -> None:
        """Until there is a hint, a look or a run ends, or a delivery falls due."""
        if not self._stopping:
            most = min(most, backlog.seconds_until_due(self._barred))
        with suppress(Empty):
            self._wakes.get(timeout=min(max(most, 0), LONGEST_REST_SECONDS))
            while True:
                self._wakes.get_nowait()

    def _collect(self, backlog: Backlog, *, again: bool) -> Iterator[Outcome]:
        for future in [future for future in self._running if future.done()]:
            backlog.finish(self._running[future], again=again, succeeded=future.result().status is not Status.FAILED)
            del self._running[future]
            yield future.result()
