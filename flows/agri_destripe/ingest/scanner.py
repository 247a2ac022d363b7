"""Filling the backlog, in threads of its own: from hints, frequent scans of what is recent, and full scans."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from queue import Empty, SimpleQueue

from ..logs import log
from ..machine.deadline import LONG_STEP, in_background, within
from ..settings import Settings
from ..storage.notes import Note
from ..text import describe
from .backlog import Backlog
from .liveness import Liveness

# The hint that asks for a scan of what is recent.
EVERYTHING = "/"
# However many hints ask for a scan, there is this long between two.
_SHORTEST_SCAN_SECONDS = 2.0
# A full scan that failed is repeated after this many short ones.
_SCANS_BEFORE_A_REPEAT = 10
# Hints are looked up so many at a time, so that the first need not wait for a burst of thousands.
_MOST_HINTS = 20


class Bookmark(Note):
    """What one scheduled scan leaves for the next."""

    newest: datetime | None = None
    full_scan: datetime | None = None


class Scanner:
    """Its methods return at once. `wake` is called from another thread whenever a look has ended."""

    def __init__(
        self,
        backlog: Backlog,
        settings: Settings,
        hints: SimpleQueue[str],
        wake: Callable[[], None],
        liveness: Liveness,
    ) -> None:
        self._backlog, self._hints, self._wake, self._liveness = backlog, hints, wake, liveness
        self._settings, self._limit = settings.watch, settings.retries.store_seconds
        self._looks: dict[str, Future[None]] = {}
        self._scanned, self._pause = -math.inf, 0.0
        self._full_due = -math.inf
        self._full_scan: datetime | None = None
        self._is_large = False

    def resume(self, bookmark: Bookmark) -> None:
        """Scan what is recent now, in this thread, and let a failure be seen."""
        self._backlog.newest, self._full_scan = bookmark.newest, bookmark.full_scan
        if bookmark.full_scan and (age := datetime.now(UTC) - bookmark.full_scan) >= timedelta(0):
            self._full_due = time.monotonic() + self._settings.full_scan_seconds - age.total_seconds()
        self._scanned, self._pause = time.monotonic(), self._settings.scan_seconds
        within(self._limit, "the scan", self._scan_recent)

    @property
    def bookmark(self) -> Bookmark | None:
        """None for an inbox so small that every scan is a full one."""
        return Bookmark(newest=self._backlog.newest, full_scan=self._full_scan) if self._is_large else None

    @property
    def is_busy(self) -> bool:
        return any(map(self._is_running, self._looks))

    def start_due(self) -> float:
        """Start the looks that are due, and return the seconds until the next is."""
        if not self._is_running("hints") and (keys := self._next_hints()):
            self._start("hints", partial(self._backlog.look_at, keys), self._limit)
        now = time.monotonic()
        if not self._is_running("recent") and now >= self._scanned + self._pause:
            self._scanned, self._pause = now, self._settings.scan_seconds
            self._start("recent", self._scan_recent, self._limit)
        if self._is_large and not self._is_running("full") and now >= self._full_due:
            self._full_due = now + min(
                _SCANS_BEFORE_A_REPEAT * self._settings.scan_seconds, self._settings.full_scan_seconds
            )
            self._start("full", self._scan_all, LONG_STEP * self._limit)
        due = {"recent": self._scanned + self._pause, "full": self._full_due if self._is_large else math.inf}
        return min((at - now for name, at in due.items() if not self._is_running(name)), default=math.inf)

    def _next_hints(self) -> set[str]:
        keys: set[str] = set()
        with suppress(Empty):
            while len(keys) < _MOST_HINTS:
                if (key := self._hints.get_nowait()) == EVERYTHING:
                    self._pause = min(self._pause, _SHORTEST_SCAN_SECONDS)
                else:
                    keys.add(key)
        return keys

    def _scan_recent(self) -> None:
        self._is_large = not self._backlog.scan_recent()
        self._liveness.scanned()

    def _scan_all(self) -> None:
        began, now = time.monotonic(), datetime.now(UTC)
        self._backlog.scan()
        self._full_due, self._full_scan = began + self._settings.full_scan_seconds, now

    def _is_running(self, name: str) -> bool:
        return name in self._looks and not self._looks[name].done()

    def _start(self, name: str, look: Callable[[], None], limit: float) -> None:
        def logged() -> None:
            try:
                within(limit, "the scan", look)
            except Exception as error:
                if name == "recent":
                    self._liveness.scan_failed(describe(error))
                log.warning("the scan failed and will be repeated", error=describe(error))

        self._looks[name] = in_background(logged)
        self._looks[name].add_done_callback(lambda _: self._wake())
