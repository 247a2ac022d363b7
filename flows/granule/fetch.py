"""Taking a private copy of a file, so that the original is only ever read, and read once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.limits import MOST_FILE_BYTES
from flows.storage import Entry, Store, open_file

_BUFFER = 2**21


@dataclass(frozen=True)
class Copy:
    """A local copy of the file that `entry` describes, at `source`."""

    source: str
    entry: Entry
    path: Path
    sha256: str

    @property
    def file_name(self) -> str:
        return self.entry.key.rpartition("/")[2]

    def is_current(self) -> bool:
        """False once the source holds something else. A source that was merely removed has no successor."""
        store, key = open_file(self.source)
        standing = store.stat(key)
        return standing is None or standing.version == self.entry.version


def download(store: Store, key: str, target: Path) -> Copy:
    digest = hashlib.sha256()
    with store.open(key) as (stream, entry), target.open("wb") as out:
        if entry.size > MOST_FILE_BYTES:
            raise BadGranule(f"the file has {entry.size} bytes, more than the limit of {MOST_FILE_BYTES}")
        while out.tell() <= entry.size and (block := stream.read(_BUFFER)):
            digest.update(block)
            out.write(block)
        if out.tell() != entry.size:
            raise OSError(f"{store.location(key)} changed size while it was read")
    return Copy(store.location(key), entry, target, digest.hexdigest())


def fetch(source: str, folder: Path, seen: Callable[[Entry], None] = lambda _: None) -> Copy:
    """Copy an input into `folder`. `seen` is told which version it is, even if that then cannot be read."""
    store, key = open_file(source)
    if not key or (entry := store.stat(key)) is None:
        raise BadGranule("there is no such file")
    seen(entry)
    try:
        copy = download(store, key, folder / "input")
    except IsADirectoryError:
        raise BadGranule("it is a folder or a device, not a file") from None
    if copy.entry.version != entry.version or not copy.is_current():
        raise OSError(f"{source} changed while it was read")
    return copy
