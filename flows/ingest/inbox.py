"""The granules in an inbox or an archive, told from other files by their names alone."""

from __future__ import annotations

import os
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from destripe_core.agri.instrument import PLATFORMS, channels_at
from destripe_core.agri.names import GranuleName

from ..layout import OUTPUT_FOLDERS
from ..ledger import History, Ledger, Line, delivery_of, ids
from ..ledger.lines import states
from ..outcome import Status
from ..settings import Settings
from ..storage import Entry, Store
from ..storage.base import Skip
from ..storage.local import TOGETHER_SECONDS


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
        return Delivery(entry, name, delivery_of(entry))

    def deliveries(self, skip: Skip | None = None) -> Iterator[Delivery]:
        return filter(None, map(self.delivery, self.entries(skip=skip)))

    def lines_of(self, deliveries: Sequence[Delivery], ledger: Ledger, history: History) -> list[list[Line]]:
        """The ledger's lines about each.

        A file's change time moves with its rights or owner, but also with a rewrite that keeps its size and puts its
        modification time back. Alone, it is read to find out which. With its folder or with others, it is not.
        """
        found, relabelled = [], {}
        for index, delivery in enumerate(deliveries):
            lines, entry = history[str(delivery.name)], delivery.entry
            found.append(own := ledger.own_lines(lines, delivery.id, self.store.location(entry.key), entry.modified))
            if not own and (before := _before_its_rights_changed(delivery, lines)):
                relabelled[index] = before
        times = sorted(deliveries[index].entry.modified.timestamp() for index in relabelled)
        for index, before in relabelled.items():
            time = (entry := deliveries[index].entry).modified.timestamp()
            together = bisect(times, time + TOGETHER_SECONDS) - bisect(times, time - TOGETHER_SECONDS)
            if together > 1 or self.store.changed_with_its_folder(entry):
                found[index] = before
        return found


def _before_its_rights_changed(delivery: Delivery, lines: Sequence[Line]) -> list[Line]:
    """A failure does not count, since the new rights may be its cure."""
    named = [line for line in lines if ids.file_name(line.delivery) == ids.file_name(delivery.id)]
    if not named or not ids.differ_in_rights_only(delivery.id, named[-1].delivery):
        return []
    own = [line for line in named if line.delivery == named[-1].delivery]
    return [] if states(own)[-1].status is Status.FAILED else own


def _resolved(location: str) -> str:
    return (location if location.startswith("s3://") else os.path.realpath(location)).rstrip("/") + "/"
