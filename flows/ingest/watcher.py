"""The loop that scans an inbox and runs what is due, a bounded number at a time."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue

import structlog

from flows.ingest.backlog import Backlog
from flows.ingest.inbox import Delivery, Inbox
from flows.ledger import Ledger
from flows.outcome import Outcome
from flows.settings import Settings
from flows.storage import open_existing, open_store
from flows.text import describe

log = structlog.get_logger()

EVERYTHING, _NOTHING = "/", ""
# However many events ask for a full scan, or however often one fails, there is this long between two.
_SHORTEST_SCAN_SECONDS = 2.0
# A single pass waits this many settling times for a file that keeps growing. The next pass will find it.
_PATIENCE = 15


class Watcher:
    """`run` takes a source to its outcome, and does not raise."""

    def __init__(self, inbox: str, out: str, settings: Settings, run: Callable[[str], Outcome]) -> None:
        self._ledger = Ledger(open_store(out), settings.collection)
        self.inbox = Inbox(open_existing(inbox), self._ledger.store, settings)
        self._settings, self._run = settings.watch, run
        self._hints: SimpleQueue[str] = SimpleQueue()
        self._running: dict[Future[Outcome], Delivery] = {}
        self._stopping = False

    def hint(self, key: str) -> None:
        """Say that a key, or `EVERYTHING`, may have changed. Safe from any thread."""
        self._hints.put(key)

    def stop(self) -> None:
        """Finish the granules in hand and start no more. Safe in a signal handler."""
        self._stopping = True
        self._hints.put(_NOTHING)

    def once(self, *, back_off: bool = False) -> Iterator[Outcome]:
        """Run what is there now, each at most once. With `back_off`, earlier failures keep their waits."""
        backlog = Backlog(self.inbox, self._ledger, self._settings, back_off=back_off)
        backlog.scan()
        settle, patience = self._settings.settle_seconds, _PATIENCE
        with ThreadPoolExecutor(self._settings.concurrency) as pool:
            while self._running or (patience and not self._stopping and backlog.seconds_until_due() <= settle):
                self._start_due(backlog, pool)
                patience = _PATIENCE if self._running else patience - 1
                self._wait(backlog, settle + 1 if self._running else min(settle, backlog.seconds_until_due()))
                yield from self._collect(backlog, again=False)

    def forever(self) -> Iterator[Outcome]:
        """Run until `stop`. A store that fails is logged and tried again."""
        backlog = Backlog(self.inbox, self._ledger, self._settings)
        scanned, pause, keys = -float("inf"), 0.0, set[str]()
        with ThreadPoolExecutor(self._settings.concurrency) as pool:
            while self._running or not self._stopping:
                if EVERYTHING in keys:
                    pause = min(pause, _SHORTEST_SCAN_SECONDS)
                try:
                    if time.monotonic() >= scanned + pause:
                        scanned, pause = time.monotonic(), self._settings.scan_seconds
                        backlog.scan()
                    backlog.look_at(keys - {EVERYTHING, _NOTHING})
                    self._start_due(backlog, pool)
                except Exception as error:
                    log.warning("the scan failed and will be repeated", error=describe(error))
                    time.sleep(min(_SHORTEST_SCAN_SECONDS, self._settings.scan_seconds))
                keys = self._wait(backlog, scanned + pause - time.monotonic())
                yield from self._collect(backlog, again=True)

    @property
    def _has_room(self) -> bool:
        return not self._stopping and len(self._running) < self._settings.concurrency

    def _start_due(self, backlog: Backlog, pool: ThreadPoolExecutor) -> None:
        while self._has_room and (delivery := backlog.take({other.name for other in self._running.values()})):
            future = pool.submit(
                contextvars.copy_context().run, self._run, self.inbox.store.location(delivery.entry.key)
            )
            self._running[future] = delivery
            future.add_done_callback(lambda _: self.hint(_NOTHING))

    def _wait(self, backlog: Backlog, most: float) -> set[str]:
        """Until there is a hint, a run ends or a delivery falls due. Returns the hints."""
        if self._has_room:
            most = min(most, backlog.seconds_until_due({delivery.name for delivery in self._running.values()}))
        keys = set()
        with suppress(Empty):
            keys.add(self._hints.get(timeout=max(most, 0)))
            while True:
                keys.add(self._hints.get_nowait())
        return keys

    def _collect(self, backlog: Backlog, *, again: bool) -> Iterator[Outcome]:
        for future in [future for future in self._running if future.done()]:
            backlog.finish(self._running.pop(future), again=again)
            yield future.result()
