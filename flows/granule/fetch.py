"""Taking a private copy of a file, so that the original is only ever read, and read once."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.limits import MOST_FILE_BYTES

from ..machine.deadline import check_deadline
from ..machine.page_cache import write_in_pieces
from ..settings import Settings
from ..storage import Entry, Store, open_file

_BUFFER = 2**19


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


class Archived(OSError):
    """Trying again does not help until someone has restored the input."""


def is_current(copy: Copy, settings: Settings | None) -> bool:
    """Whether the source still holds what was copied from it."""
    store, key = open_file(copy.source, settings)
    standing = store.stat(key)
    return standing is not None and standing.version == copy.entry.version


def download(store: Store, key: str, folder: Path) -> Copy:
    """Into a new folder within `folder`: an attempt that was given up may still be writing to its own."""
    digest, target = hashlib.sha256(), Path(tempfile.mkdtemp(dir=folder)) / "copy"
    try:
        with store.open(key) as (stream, entry), target.open("wb") as out:
            if entry.size > MOST_FILE_BYTES:
                raise BadGranule(f"the file has {entry.size} bytes, more than the limit of {MOST_FILE_BYTES}")
            while out.tell() <= entry.size and (block := stream.read(_BUFFER)):
                check_deadline()
                digest.update(block)
                write_in_pieces(out, memoryview(block))
            if out.tell() != entry.size:
                raise OSError(f"{store.location(key)} changed size while it was read")
    except BaseException:
        shutil.rmtree(target.parent, ignore_errors=True)
        raise
    return Copy(store.location(key), entry, target, digest.hexdigest())


def fetch(
    source: str, folder: Path, settings: Settings | None = None, seen: Callable[[Entry], None] = lambda _: None
) -> Copy:
    """Copy an input into `folder`. `seen` is told which version it is, even if that then cannot be read."""
    store, key = open_file(source, settings)
    if not key or (entry := _found(store, key, seen)) is None:
        raise BadGranule("there is no such file")
    seen(entry)
    if entry.archived:
        raise Archived(f"{source} is in cold storage, and needs a restore")
    if control_file := store.unfinished(key):
        raise OSError(f"{source} is still being downloaded: {control_file} lies beside it")
    try:
        copy = download(store, key, folder)
    except IsADirectoryError:
        raise BadGranule("it is a folder with no granule to process, or a device") from None
    # A source that was merely removed since is no reason to doubt the copy.
    if {copy.entry.version, (store.stat(key) or entry).version} != {entry.version}:
        raise OSError(f"{source} changed while it was read")
    return replace(copy, entry=entry)


def _found(store: Store, key: str, seen: Callable[[Entry], None]) -> Entry | None:
    try:
        return store.stat(key)
    except Exception:
        # A listing may still say which delivery it is, so that the failure goes on record.
        with suppress(Exception):
            seen(next(entry for entry in store.list(named=key) if entry.key == key))
        raise
