"""Taking a private copy of a file, so that the original is only ever read, and read once."""

from __future__ import annotations

import bz2
import gzip
import hashlib
import lzma
import shutil
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BufferedIOBase
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.limits import MOST_FILE_BYTES
from destripe_core.agri.names import PACKED

from ..machine.deadline import check_deadline
from ..settings import Settings
from ..storage import Entry, Store, open_file

_BUFFER = 2**19
_OPENERS: dict[str, Callable[[Path], BufferedIOBase]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@dataclass(frozen=True)
class Copy:
    """A local copy of the file that `entry` describes, at `source`."""

    source: str
    entry: Entry
    path: Path
    sha256: str
    file_name: str


class Archived(OSError):
    """Trying again does not help until someone has restored the input."""


def now_at_source(copy: Copy, settings: Settings | None, folder: Path) -> str | None:
    """The SHA-256 of what the source holds now. It is read again only if it has changed since it was copied."""
    store, key = open_file(copy.source, settings)
    if (standing := store.stat(key)) and standing.version == copy.entry.version:
        return copy.sha256
    with suppress(FileNotFoundError, BadGranule):
        return unpacked(download(store, key, folder)).sha256
    return None


def unpacked(copy: Copy) -> Copy:
    """The granule inside a compressed file, with its own name and hash. Any other copy stays as it is."""
    name = Path(copy.file_name)
    if name.suffix.lower() not in PACKED:
        return copy
    if (opener := _OPENERS.get(name.suffix.lower())) is None:
        raise BadGranule(f"it is packed as {name.suffix}; deliver it plain, or as {', '.join(_OPENERS)}")
    digest, target = hashlib.sha256(), Path(tempfile.mkdtemp(dir=copy.path.parents[1])) / "copy"
    with opener(copy.path) as stream, target.open("wb") as out:
        while block := _unpacked_block(stream):
            check_deadline()
            digest.update(block)
            out.write(block)
            if out.tell() > MOST_FILE_BYTES:
                raise BadGranule(f"unpacked, the file has more than the limit of {MOST_FILE_BYTES} bytes")
    return Copy(copy.source, copy.entry, target, digest.hexdigest(), name.stem)


def _unpacked_block(stream: BufferedIOBase) -> bytes:
    try:
        return stream.read(_BUFFER)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise BadGranule(f"the file cannot be unpacked: {error}") from None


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
                out.write(block)
            if out.tell() != entry.size:
                raise OSError(f"{store.location(key)} changed size while it was read")
    except BaseException:
        shutil.rmtree(target.parent, ignore_errors=True)
        raise
    return Copy(store.location(key), entry, target, digest.hexdigest(), key.rpartition("/")[2])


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
