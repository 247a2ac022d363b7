"""One version of a stored file as a stream that can seek. Only the bytes that are asked for are fetched."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from .base import Entry, Store

# HDF5 reads its metadata a few hundred bytes at a time, again at each opening, and a request costs far more than that.
_PAGE_BYTES, _MOST_PAGES = 2**14, 16

Reader = Callable[[int, int], bytes]


def range_reader(store: Store, key: str, entry: Entry) -> Reader:
    """A function that gives the bytes between two places. It keeps those round small reads."""

    def fetch(start: int, stop: int) -> bytes:
        content, version = store.read_part(key, start, stop)
        if version != entry.version or len(content) != stop - start:
            raise OSError(f"{store.location(key)} changed while it was read")
        return content

    @lru_cache(_MOST_PAGES)
    def page(start: int) -> bytes:
        return fetch(start, min(start + _PAGE_BYTES, entry.size))

    def read(start: int, stop: int) -> bytes:
        if stop - start >= _PAGE_BYTES:
            return fetch(start, stop)
        first = start - start % _PAGE_BYTES
        return b"".join(map(page, range(first, stop, _PAGE_BYTES)))[start - first : stop - first]

    return read


class RangeStream(io.RawIOBase):
    """It keeps the `failure` of a read, which its reader may take for damage or for a missing attribute."""

    def __init__(self, read: Reader, size: int) -> None:
        self._read, self._size, self._position = read, size, 0
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        length = min(len(buffer), self._size - self._position)
        if length <= 0:
            return 0
        try:
            memoryview(buffer).cast("B")[:length] = self._read(self._position, self._position + length)
        except Exception as error:
            self.failure = error
            raise
        self._position += length
        return length
