"""The granules in an inbox or an archive, told from other files by their names alone."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from destripe_core.agri.instrument import PLATFORMS, channels_at
from destripe_core.agri.names import GranuleName

from ..layout import OUTPUT_FOLDERS
from ..ledger import FileId, GranuleState, History, LedgerEntry
from ..settings import Settings
from ..storage import Entry, Store
from ..storage.base import Skip


@dataclass(frozen=True, slots=True)
class Delivery:
    """One version of one file that is named like a granule."""

    entry: Entry
    name: GranuleName
    id: FileId

    def runs_in(self, history: History) -> list[LedgerEntry]:
        return GranuleState.of(history[str(self.name)]).about(self.id)


class Inbox:
    def __init__(self, store: Store, out: Store, settings: Settings) -> None:
        self.store = store
        inside, outside = (_resolved(place.location()) for place in (store, out))
        # An output within the inbox must not feed it.
        self._without = [f"{outside[len(inside) :]}{name}" for name in OUTPUT_FOLDERS if outside.startswith(inside)]
        self._has_work = cache(
            lambda platform, resolution: (
                platform not in PLATFORMS  # Refusing it by name tells the operator.
                or any(settings.selects(platform, channel) for channel in channels_at(platform, resolution))
            )
        )

    def entries(self, folder: str = "", skip: Skip | None = None) -> Iterator[Entry]:
        if not self.store.atomic_arrivals:  # A missing folder lists as empty. A missing bucket is an error anyway.
            self.store.check_readable()
        return self.store.list(folder, without=self._without, skip=skip)

    def delivery(self, entry: Entry) -> Delivery | None:
        """None for stray files, GEO files, and resolutions that carry no selected band."""
        name = GranuleName.parse(entry.key.rpartition("/")[2])
        if name is None or name.kind == "GEO" or not self._has_work(name.platform, name.resolution):
            return None
        if any(entry.key.startswith(f"{folder}/") for folder in self._without) or "/." in f"/{entry.key}":
            return None
        return Delivery(entry, name, FileId.of(entry))

    def deliveries(self, skip: Skip | None = None) -> Iterator[Delivery]:
        return filter(None, map(self.delivery, self.entries(skip=skip)))


def _resolved(location: str) -> str:
    if not location.startswith("s3://"):
        location = Path(os.path.realpath(location)).as_posix()
    return location.rstrip("/") + "/"
