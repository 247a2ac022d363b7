"""The id of one version of one input file, made from a listing alone. A file with a new id has to be read."""

from __future__ import annotations

import hashlib
import os
from typing import NamedTuple

from ..storage import Entry

_VERSION_DIGITS, _STAMP_DIGITS = 16, 8
_NAME_DIGITS, _URI_DIGITS = 4, 8


class FileId(NamedTuple):
    """Three hashes, whose hex digits are written one after the other. Ledger version 1 has only the first.

    Attributes:
        version: Of the file's name, size and version. In a folder that never repeats, wherever it is mounted.
            In a bucket it stands for the bytes, which can come again.
        place: Of its name in a folder, or its URI in a bucket.
        stamp: Of its size, modification time and inode in a folder, or the time of its upload in a bucket.
    """

    version: str
    place: str
    stamp: str

    @classmethod
    def of(cls, entry: Entry) -> FileId:
        name = entry.key.rpartition("/")[2]
        place = _hash(entry.uri, _URI_DIGITS) if entry.uri else _hash(name, _NAME_DIGITS)
        return cls(
            _hash(f"{name}\n{entry.size}\n{entry.version}", _VERSION_DIGITS), place, _hash(entry.stamp, _STAMP_DIGITS)
        )

    @classmethod
    def parse(cls, digits: str) -> FileId:
        rest = digits[_VERSION_DIGITS:]
        return cls(digits[:_VERSION_DIGITS], rest[:-_STAMP_DIGITS], rest[-_STAMP_DIGITS:])

    def __str__(self) -> str:
        return "".join(self)

    @property
    def in_bucket(self) -> bool:
        return len(self.place) == _URI_DIGITS

    @property
    def identity(self) -> str:
        """The same for any two ids of one version of one file."""
        return str(self) if self.in_bucket else self.version


def _hash(text: str, digits: int) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:digits]
