"""Places that hold files by key, behind one interface."""

from __future__ import annotations

from pathlib import Path

from flows.storage.base import ABSENT, Conflict, Entry, Store
from flows.storage.local import LocalStore

__all__ = ["ABSENT", "Conflict", "Entry", "Store", "open_file", "open_store"]


def open_store(location: str) -> Store:
    """The folder at `location`. Nothing is touched until it is used."""
    return LocalStore(Path(location).expanduser())


def open_file(location: str) -> tuple[Store, str]:
    """The store that holds one file, and its key there."""
    path = Path(location).expanduser().absolute()
    return LocalStore(path.parent), path.name
