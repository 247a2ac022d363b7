"""A delivery's id, which tells one arrival of one file from all others without reading it. It is hex digits:

    version 1      16 of the file's name, size and version
    in a folder    the same, 4 of the name, and 8 of the size, modification time and inode
    in a bucket    the same 16, 8 of the URI, and 8 of the time of the upload

A folder's versions never repeat, so the first 16 say it all, wherever it is mounted; the rest shows when only rights
or owner have changed. A bucket's version is a hash of the bytes, which can come again.
"""

from __future__ import annotations

import hashlib
import os

from ..storage import Entry

_FIRST, _IN_A_FOLDER, _IN_A_BUCKET = 16, 28, 32


def delivery_of(entry: Entry) -> str:
    name = entry.key.rpartition("/")[2]
    place = _hash(entry.uri, 8) if entry.uri else _hash(name, 4)
    return _hash(f"{name}\n{entry.size}\n{entry.version}", _FIRST) + place + _hash(entry.stamp, 8)


def as_version_1(delivery: str) -> str:
    return delivery[:_FIRST]


def identity(delivery: str) -> str:
    """The same for two ids of one delivery."""
    return delivery if len(delivery) == _IN_A_BUCKET else as_version_1(delivery)


def bucket_key(delivery: str) -> str | None:
    """The same for all that was ever uploaded to one key."""
    return delivery[_FIRST:-8] if len(delivery) == _IN_A_BUCKET else None


def file_name(delivery: str) -> str | None:
    """The same for all files of one name in any folder."""
    return delivery[_FIRST:-8] if len(delivery) == _IN_A_FOLDER else None


def differ_in_rights_only(one: str, other: str) -> bool:
    """Or else by a rewrite in place that kept the size and put the modification time back."""
    return len(one) == _IN_A_FOLDER and one[_FIRST:] == other[_FIRST:]


def _hash(text: str, digits: int) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:digits]
