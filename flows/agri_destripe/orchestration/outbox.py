"""The events that Prefect has yet to take, in the output store.

They share one file, which is emptied and never deleted: the service may lack that right, and a look costs one read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from uuid import UUID

from destripe_core.models import Model

from ..layout import STATE
from ..machine.deadline import check_deadline, within
from ..settings import Settings
from ..storage import open_store
from ..storage.base import Conflict
from ..storage.notes import Note, read_note, write_note


class GranuleEvent(Model):
    """Prefect's fields, less the time. The server drops an event whose `id` it has just seen."""

    id: UUID
    event: str
    resource: dict[str, str]
    related: tuple[dict[str, str], ...]
    payload: dict[str, str | None]


class _Waiting(Note):
    events: tuple[GranuleEvent, ...] = ()


class Outbox:
    """Any number of processes may share it. Each method ends at the time limit for a store."""

    def __init__(self, out: str, settings: Settings) -> None:
        self._store, self._key = open_store(out, settings), f"{STATE}/{settings.collection}/outbox.json"
        self._limit = settings.retries.store_seconds

    def waiting(self) -> tuple[GranuleEvent, ...]:
        """The oldest first."""
        return within(self._limit, "reading the outbox", lambda: read_note(self._store, self._key, _Waiting))[0].events

    def add(self, event: GranuleEvent) -> None:
        self._change(lambda events: (*events, event))

    def remove(self, sent: Sequence[GranuleEvent]) -> None:
        ids = {event.id for event in sent}
        self._change(lambda events: tuple(event for event in events if event.id not in ids))

    def _change(self, change: Callable[[tuple[GranuleEvent, ...]], tuple[GranuleEvent, ...]]) -> None:
        def rewrite() -> str:
            while True:
                check_deadline()
                before, version = read_note(self._store, self._key, _Waiting)
                with suppress(Conflict):
                    return write_note(self._store, self._key, _Waiting(events=change(before.events)), version)

        within(self._limit, "writing the outbox", rewrite)
