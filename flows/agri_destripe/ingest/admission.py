"""Which granules may start beside those that are running: by their number, their memory and their urgency.

A 4 km file holds the infrared bands that users wait for. So the finer files, which take up to ten times as long, leave
it a place and its memory, and the first is let in whatever else is running.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

from destripe_core.agri.instrument import DISK_SIZE, PLATFORMS, channels_at
from destripe_core.agri.names import GranuleName
from destripe_core.methods import DEFAULT_METHOD

from ..settings import Settings

# A whole run with every band corrected by the default method, by resolution. docs/benchmarks.md has what was measured.
_DISK_GIGABYTES = {4000: 1.0, 2000: 2.0, 1000: 2.0, 500: 3.5}
# The other methods hold a whole band several times over. A regional strip is at most half of a disk.
_OTHER_METHODS_BYTES_A_PIXEL, _STRIP_SHARE = 85, 0.5
_SHARE_OF_THE_MACHINE = 0.75
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def is_urgent(name: GranuleName) -> bool:
    return name.resolution >= 4000


class Barred:
    """The granules that may not start now, as a container. Two deliveries of one granule never run together."""

    def __init__(self, running: Collection[GranuleName], admits: Callable[[GranuleName], bool]) -> None:
        self._running, self._admits = running, admits
        # A backlog may hold a year, of only a few kinds.
        self._verdicts: dict[tuple[str, int, str], bool] = {}

    def __contains__(self, name: object) -> bool:
        assert isinstance(name, GranuleName)
        if (kind := (name.platform, name.resolution, name.region)) not in self._verdicts:
            self._verdicts[kind] = self._admits(name)
        return not self._verdicts[kind] or name in self._running


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._places = settings, settings.watch.concurrency
        self._budget = settings.watch.memory_gigabytes or _SHARE_OF_THE_MACHINE * _machine_gigabytes()
        self._gigabytes = cache(self._estimate)

    def gigabytes(self, name: GranuleName) -> float:
        return self._gigabytes(name.platform, name.resolution, name.region == "DISK")

    def fits(self, name: GranuleName, running: Collection[GranuleName], spare_gigabytes: float = 0) -> bool:
        """Whether there is the memory. One that is too large for the budget runs alone."""
        return not running or sum(map(self.gigabytes, [name, *running])) + spare_gigabytes <= self._budget

    def barred(self, running: Collection[GranuleName]) -> Barred:
        return Barred(running, lambda name: self._admits(name, running))

    def _admits(self, name: GranuleName, running: Collection[GranuleName]) -> bool:
        urgent = sum(map(is_urgent, running))
        if not running or (is_urgent(name) and not urgent):
            return True
        if len(running) >= self._places:
            return False
        if is_urgent(name):
            return self.fits(name, running)
        kept_free = 0 if urgent else _DISK_GIGABYTES[4000]
        return len(running) - urgent < self._places - 1 and self.fits(name, running, kept_free)

    def _estimate(self, platform: str, resolution: int, is_disk: bool) -> float:
        if platform not in PLATFORMS or resolution not in DISK_SIZE:  # It will be rejected unread.
            return _DISK_GIGABYTES[4000]
        gigabytes = _DISK_GIGABYTES[resolution]
        methods = {name for c in channels_at(platform, resolution) for name in self._settings.methods(platform, c)}
        if methods - {DEFAULT_METHOD}:
            gigabytes += _OTHER_METHODS_BYTES_A_PIXEL * DISK_SIZE[resolution] ** 2 / 1e9
        return gigabytes if is_disk else max(_STRIP_SHARE * gigabytes, _DISK_GIGABYTES[4000])


def _machine_gigabytes() -> float:
    """Or less, if a container or a systemd unit has a limit."""
    limits, files = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")], ["memory/memory.limit_in_bytes"]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        files += [str(group / "memory.max") for group in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int((_CONTROL_GROUPS / file).read_text()))
    return min(limits) / 1e9
