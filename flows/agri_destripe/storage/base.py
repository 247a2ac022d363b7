"""What a store must offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

# As the expected version in a write: there must be no such key yet.
ABSENT = ""
PROBE = ".probe"
# Given a key, a later one up to which a listing may pass over everything, or None.
Skip = Callable[[str], str | None]


class Conflict(Exception):
    """A conditional write found another version than it expected."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A stored file. Its `version` changes whenever its content does, and may change at other times.

    Attributes:
        modified: When it arrived, by the store's clock.
        stamp: Changes when it is delivered again, even with the same bytes, but not with its rights or its owner.
        uri: Where it is, if `version` tells only the bytes and so may come back.
        archived: It is in cold storage, and must be restored before it can be read.
        multipart: It was uploaded in parts, so `modified` is when that began.
    """

    key: str
    size: int
    version: str
    modified: datetime
    stamp: str = ""
    uri: str = ""
    archived: bool = False
    multipart: bool = False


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
    def list(
        self,
        prefix: str = "",
        without: Collection[str] = (),
        *,
        named: str = "",
        after: str = "",
        skip: Skip | None = None,
    ) -> Iterator[Entry]:
        """Everything in and below the folder `prefix`, but for the folders `without`; freshly listed, in any order.

        Args:
            named: Only what has a name in that folder that begins so.
            after: Only the keys that sort after this.
            skip: Is asked only once the listing has grown long, so a short one is always complete.
        """

    @abstractmethod
    def folders(self, prefix: str) -> Iterator[str]:
        """The names of those directly in the folder `prefix`."""

    @abstractmethod
    def open(self, key: str) -> AbstractContextManager[tuple[BinaryIO, Entry]]:
        """Raises FileNotFoundError if there is no such key."""

    def read_part(self, key: str, start: int, stop: int) -> tuple[bytes, str]:
        """The bytes from `start` up to `stop`, and the version that they belong to."""
        with self.open(key) as (stream, entry):
            stream.seek(start)
            return stream.read(stop - start), entry.version

    @abstractmethod
    def write(self, key: str, content: bytes | Path, expect: str | None = None) -> str:
        """Store durably and return the new version. Raises `Conflict` if `expect` is given and is not the old one."""

    @abstractmethod
    def delete(self, key: str, expect: str) -> bool:
        """Delete a key if it still has the version `expect`, and return whether it had."""

    def read(self, key: str) -> tuple[bytes | None, str]:
        """A small file's content and version; None and `ABSENT` if there is none."""
        try:
            with self.open(key) as (stream, entry):
                return stream.read(), entry.version
        except FileNotFoundError:
            return None, ABSENT

    @abstractmethod
    def check_writable(self) -> None:
        """Raises an OSError that names the cause, unless the store does all that publication relies on."""

    def prepare(self) -> None:  # noqa: B027
        """Before a first publication: what is needed of `check_writable`, which costs nothing the second time."""

    def unfinished(self, key: str) -> str | None:
        """The name of a download tool's control file that lies beside a key, if there is one."""
        return None

    def links(self, prefix: str) -> Iterator[str]:
        """The symbolic links at and below `prefix`, found without following any."""
        return iter(())


def checked_key(key: str) -> str:
    if "\0" in key or any(part in ("", ".", "..") for part in key.split("/")):
        raise ValueError(f"the key {key!r} could lead outside its store")
    return key
