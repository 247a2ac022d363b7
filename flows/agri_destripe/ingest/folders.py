"""What an input on the command line stands for."""

from __future__ import annotations

from pathlib import Path

from destripe_core.agri.names import GranuleName

from ..machine.deadline import LONG_STEP, within
from ..settings import Settings
from ..storage import open_file, open_store
from .inbox import Inbox


def granules_in(location: str, out: str, settings: Settings) -> list[str]:
    """The granules that a watcher would take from a folder, oldest first. Anything else stands for itself."""
    store, key = open_file(location, settings)  # A malformed URI is wrong usage, found before any work.

    def listed() -> list[str]:

        inbox = Inbox(open_store(location, settings), open_store(out, settings), settings)
        found = sorted(inbox.deliveries(), key=lambda d: (d.name.start, d.entry.modified, d.entry.key))
        return [inbox.store.location(delivery.entry.key) for delivery in found]

    if GranuleName.parse(key) or key.lower().endswith((".hdf", ".h5", ".hdf5")):
        return [location]
    if store.atomic_arrivals or Path(location).expanduser().is_dir():
        return within(LONG_STEP * settings.retries.store_seconds, f"listing {location}", listed) or [location]
    return [location]
