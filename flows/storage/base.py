"""What a store must offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

# As the expected version in a write: there must be no such key yet.
ABSENT = ""


class Conflict(Exception):
    """A conditional write found another version than it expected."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A stored file. Its `version` changes whenever its content does, and may change at other times."""

    key: str
    size: int
    version: str
    modified: datetime


class Store(ABC):
    """Keys are relative and separated by slashes. A reader sees all of a write or none of it."""

    @abstractmethod
    def location(self, key: str = "") -> str:
        """The path or URI of a key, as `open_file` takes it."""

    @abstractmethod
    def stat(self, key: str) -> Entry | None: ...

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[Entry]:
        """Everything in the folder `prefix` and below it, freshly listed, in no particular order."""

    @abstractmethod
    def open(self, key: str) -> AbstractContextManager[tuple[BinaryIO, Entry]]:
        """Raises FileNotFoundError if there is no such key."""

    @abstractmethod
    def write(self, key: str, content: bytes | Path, expect: str | None = None) -> str:
        """Store durably and return the new version. Raises `Conflict` if `expect` is given and is not the old one."""

    def read(self, key: str) -> tuple[bytes | None, str]:
        """A small file's content and version; None and `ABSENT` if there is none."""
        try:
            with self.open(key) as (stream, entry):
                return stream.read(), entry.version
        except FileNotFoundError:
            return None, ABSENT


def checked_key(key: str) -> str:
    if "\0" in key or any(part in ("", ".", "..") for part in key.split("/")):
        raise ValueError(f"the key {key!r} could lead outside its store")
    return key
