"""The granules in an inbox or an archive, told from other files by their names alone."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from destripe_core.agri.instrument import PLATFORMS, channels_at
from destripe_core.agri.names import GranuleName
from flows.layout import OUTPUT_FOLDERS
from flows.ledger import delivery_of
from flows.settings import Settings
from flows.storage import Entry, Store


@dataclass(frozen=True, slots=True)
class Delivery:
    """One version of one file that is named like a granule."""

    entry: Entry
    name: GranuleName
    id: str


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

    def entries(self) -> Iterator[Entry]:
        self.store.check_readable()
        return self.store.list(without=self._without)

    def delivery(self, entry: Entry) -> Delivery | None:
        """None for stray files, GEO files, and resolutions that carry no selected band."""
        name = GranuleName.parse(entry.key.rpartition("/")[2])
        if name is None or name.kind == "GEO" or not self._has_work(name.platform, name.resolution):
            return None
        if any(entry.key.startswith(f"{folder}/") for folder in self._without) or "/." in f"/{entry.key}":
            return None
        return Delivery(entry, name, delivery_of(entry))

    def deliveries(self) -> Iterator[Delivery]:
        return filter(None, map(self.delivery, self.entries()))


def _resolved(location: str) -> str:
    return (location if location.startswith("s3://") else os.path.realpath(location)).rstrip("/") + "/"
