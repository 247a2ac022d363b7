"""Which granules may start beside those that are running: by their number, their memory and their urgency.

A 4 km file holds the infrared bands that users wait for. So the finer files, which take up to ten times as long, leave
it a place and its memory, and the first is let in whatever else is running.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache

from destripe_core.agri.instrument import DISK_SIZE, PLATFORMS, channels_at, holds_thermal_bands
from destripe_core.agri.names import GranuleName
from destripe_core.agri.sizes import sample_shape
from destripe_core.methods.memory import extra_gigabytes, machine_gigabytes

from ..settings import Settings

# A whole run with every band corrected by the default method, by resolution. docs/benchmarks.md has what was measured.
_DISK_GIGABYTES = {4000: 1.0, 2000: 2.0, 1000: 2.0, 500: 3.7}
# A regional strip is at most half of a disk.
_STRIP_SHARE = 0.5
_SHARE_OF_THE_MACHINE = 0.75


def is_urgent(name: GranuleName) -> bool:
    return holds_thermal_bands(name.platform, name.resolution)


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
        self._budget = settings.watch.memory_gigabytes or _SHARE_OF_THE_MACHINE * machine_gigabytes()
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
        methods = {name for c in channels_at(platform, resolution) for name in self._settings.methods(platform, c)}
        shape = sample_shape((DISK_SIZE[resolution], DISK_SIZE[resolution]))
        gigabytes = _DISK_GIGABYTES[resolution] + max((extra_gigabytes(name, shape) for name in methods), default=0)
        return gigabytes if is_disk else max(_STRIP_SHARE * gigabytes, _DISK_GIGABYTES[4000])
