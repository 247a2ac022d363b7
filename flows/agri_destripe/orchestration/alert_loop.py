"""The thread in which a watcher reviews the alerts when something may have come up, and gives a sign of life."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from threading import Event

from ..machine.deadline import in_background
from ..outcome import Outcome
from ..prefect_environment import HEARTBEAT_SECONDS
from ..settings import Settings
from .alerting import tell

# However long held granules keep coming, they are told after this many times `gather_seconds`.
_MOST_GATHERED = 6
_AFTER_A_FAILURE_SECONDS = 30.0
_TICK_SECONDS = 0.25


class AlertLoop:
    """Unless it begins `at_once`, its first review waits for a granule."""

    def __init__(self, out: str, settings: Settings, beat: Callable[[], None], *, at_once: bool = True) -> None:
        self._out, self._settings, self._beat = out, settings, beat
        self._silence = 60 * settings.monitoring.silence_minutes
        self._review_at = 0.0 if at_once else math.inf
        self._first_held = self._last_held = math.inf
        self._stop = Event()

    def notice(self, outcome: Outcome) -> None:
        now = time.monotonic()
        # It may begin a series, or end a silence. That of a series which is known only moves later.
        self._review_at = min(self._review_at, now + self._silence)
        if outcome.status.is_held:
            self._first_held, self._last_held = min(self._first_held, now), now

    @contextmanager
    def running(self) -> Iterator[None]:
        beating, reviewing = in_background(self._keep_beating), in_background(self._keep_reviewing)
        try:
            yield
        finally:
            self._stop.set()
            beating.result()
            reviewing.result()
            if self._first_held < math.inf:
                tell(self._out, self._settings)

    def _keep_beating(self) -> None:
        self._beat()
        while not self._stop.wait(min(HEARTBEAT_SECONDS, self._silence / 3)):
            self._beat()

    def _keep_reviewing(self) -> None:
        gather = self._settings.monitoring.gather_seconds
        while not self._stop.wait(_TICK_SECONDS):
            if time.monotonic() < min(
                self._review_at, self._last_held + gather, self._first_held + _MOST_GATHERED * gather
            ):
                continue
            self._review_at = self._first_held = self._last_held = math.inf
            due = tell(self._out, self._settings, live=True)
            seconds = (due - datetime.now(UTC)).total_seconds() if due else min(_AFTER_A_FAILURE_SECONDS, self._silence)
            self._review_at = min(self._review_at, time.monotonic() + seconds)
