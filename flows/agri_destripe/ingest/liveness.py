"""Whether a watcher is doing its job, for /healthz and for systemd's watchdog."""

from __future__ import annotations

import time

from ..settings import Settings

_MARGIN_SECONDS = 60
# Its loop turns at least this often, however rare the scans.
LONGEST_REST_SECONDS = 30.0


class Liveness:
    """Written by the watcher's threads, and read by any."""

    def __init__(self, settings: Settings) -> None:
        self._scan_limit = 3 * settings.watch.scan_seconds + _MARGIN_SECONDS
        # One turn may wait for a store until that is given up.
        self._turn_limit = settings.retries.store_seconds + LONGEST_REST_SECONDS + _MARGIN_SECONDS
        self._turned = self._scanned = time.monotonic()
        self._scan_trouble: str | None = "the first scan has not ended"

    def turned(self) -> None:
        self._turned = time.monotonic()

    def scanned(self) -> None:
        self._scanned, self._scan_trouble = time.monotonic(), None

    def scan_failed(self, error: str) -> None:
        self._scan_trouble = f"the last scan failed: {error}"

    @property
    def scan_age(self) -> float:
        """Seconds since the last scan that succeeded, or else since the start."""
        return time.monotonic() - self._scanned

    @property
    def is_stuck(self) -> bool:
        """The only trouble that a restart can mend."""
        return time.monotonic() - self._turned > self._turn_limit

    @property
    def trouble(self) -> str | None:
        if self.is_stuck:
            return "the watcher's loop has stopped"
        if self._scan_trouble is None and self.scan_age > self._scan_limit:
            return f"no scan has ended for {self.scan_age:.0f} s"
        return self._scan_trouble
