"""Choosing granules by their slot, their satellite and their earlier outcome."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime

from destripe_core.agri.instrument import platform_name
from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from .outcome import Status
from .settings import SettingsError
from .times import parse_period

MISSING = "missing"


class Selection(Model):
    """Granules by their slot's start, their satellite and their earlier outcome. What is empty selects all."""

    first: datetime | None = None
    last: datetime | None = None
    platforms: tuple[str, ...] = ()
    only: tuple[str, ...] = ()

    @classmethod
    def typed(cls, first: str | None, last: str | None, platforms: Iterable[str], only: Iterable[str]) -> Selection:
        """From the words on a command line, where a list may also be one word with commas."""
        try:
            selection = cls(
                first=parse_period(first)[0] if first else None,
                last=parse_period(last)[1] if last else None,
                platforms=tuple(sorted(set(map(platform_name, words(platforms))))),
                only=tuple(sorted({word.lower() for word in words(only)})),
            )
        except ValueError as error:
            raise SettingsError(str(error)) from None
        if strangers := set(selection.only) - {MISSING, *Status}:
            raise SettingsError(f"unknown status {min(strangers)!r}; choose from {MISSING}, {', '.join(Status)}")
        if selection.first and selection.last and selection.first > selection.last:
            raise SettingsError(f"the period ends at {selection.last}, before it begins at {selection.first}")
        return selection

    def covers(self, name: GranuleName) -> bool:
        in_time = (self.first or name.start) <= name.start <= (self.last or name.start)
        return in_time and (not self.platforms or name.platform in self.platforms)


def words(given: Iterable[str]) -> list[str]:
    """Of an option that may be repeated, and may hold a list with commas."""
    return [word.strip() for text in given for word in text.split(",") if word.strip()]
