"""A folder as a store. Writes are staged on the same file system, flushed, and renamed into place under a lock."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from flows.scratch import locked, scratch_folder
from flows.storage.base import ABSENT, Conflict, Entry, Store, checked_key

STAGING = ".staging"
_LAST_TIMESTAMP = 2**35  # About the year 3000. File systems allow times that `datetime` does not.


class LocalStore(Store):
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    def location(self, key: str = "") -> str:
        return str(self.root / key)

    def check_readable(self) -> None:
        os.scandir(self.root).close()

    def stat(self, key: str) -> Entry | None:
        try:
            return _entry(key, (self.root / key).stat())
        except (FileNotFoundError, NotADirectoryError):
            return None

    def list(self, prefix: str = "", without: Collection[str] = ()) -> Iterator[Entry]:
        """Hidden names are passed over: that is where transfers in progress live. Links are followed once."""
        pending, seen = [prefix.rstrip("/")], set()
        while pending:
            folder = pending.pop()
            try:
                status = (self.root / folder).stat()
                if (identity := (status.st_dev, status.st_ino)) in seen:
                    continue
                seen.add(identity)
                with os.scandir(self.root / folder) as listing:
                    children = [child for child in listing if not child.name.startswith(".")]
            except (FileNotFoundError, NotADirectoryError):
                continue
            except PermissionError:
                if len(seen) <= 1 and not pending:
                    raise
                import structlog  # Not at the top: the sandbox imports this module, and should start quickly.

                structlog.get_logger().warning("folder cannot be read", folder=self.location(folder))
                continue
            for child in children:
                key = f"{folder}/{child.name}" if folder else child.name
                try:
                    status = child.stat()
                except OSError:  # Gone since the listing, or a link to nowhere.
                    continue
                if stat.S_ISDIR(status.st_mode) and key not in without:
                    pending.append(key)
                elif stat.S_ISREG(status.st_mode):
                    yield _entry(key, status)

    @contextmanager
    def open(self, key: str) -> Iterator[tuple[BinaryIO, Entry]]:
        path = self.root / key
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as stream:
            status = os.fstat(stream.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise IsADirectoryError(f"{path} is not a regular file")
            yield stream, _entry(key, status)

    def write(self, key: str, content: bytes | Path, expect: str | None = None) -> str:
        path = self.root / checked_key(key)
        with scratch_folder(self.root / STAGING) as folder:
            staged = folder / "part"
            if isinstance(content, Path):
                shutil.copyfile(content, staged)
            else:
                staged.write_bytes(content)
            _flush(staged)
            _make_folder(path.parent)
            with locked(self.root / STAGING / ".commit"):
                standing = self.stat(key)
                if expect not in (None, standing.version if standing else ABSENT):
                    raise Conflict(key)
                staged.replace(path)
                version = _entry(key, path.stat()).version
            _flush(path.parent)
        return version


def _entry(key: str, status: os.stat_result) -> Entry:
    # The change time catches a rewrite that keeps size and modification time, as `cp -p` can.
    version = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    arrived = datetime.fromtimestamp(min(max(status.st_ctime, 0), _LAST_TIMESTAMP), UTC)
    return Entry(key, status.st_size, version, arrived)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _flush(folder.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
