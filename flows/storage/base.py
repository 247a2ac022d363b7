"""What a store must offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

# As the expected version in a write: there must be no such key yet.
ABSENT = ""
_PROBE = ".probe"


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

    # Whether a file that others deliver appears only when it is whole.
    atomic_arrivals = False

    @abstractmethod
    def check_readable(self) -> None:
        """Raises an OSError unless the store is there. An empty listing would not tell."""

    @abstractmethod
    def location(self, key: str = "") -> str:
        """The path or URI of a key, as `open_file` takes it."""

    @abstractmethod
    def stat(self, key: str) -> Entry | None: ...

    @abstractmethod
    def list(self, prefix: str = "", without: Collection[str] = ()) -> Iterator[Entry]:
        """Everything in and below the folder `prefix`, but for the folders `without`; freshly listed, in any order."""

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

    def check_writable(self) -> None:
        """Some S3 stores accept a condition and ignore it. Publication would not be safe there."""
        with suppress(Conflict):
            for _ in range(2):
                self.write(_PROBE, b"", ABSENT)
            raise OSError(f"{self.location()} ignores conditional writes, so it cannot be an output")


def checked_key(key: str) -> str:
    if "\0" in key or any(part in ("", ".", "..") for part in key.split("/")):
        raise ValueError(f"the key {key!r} could lead outside its store")
    return key
