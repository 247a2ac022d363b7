"""A folder as a store. Writes are staged on the same file system, flushed, and renamed into place under a lock."""

from __future__ import annotations

import os
import shutil
import stat
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from ..logs import log
from ..machine.deadline import check_deadline
from ..machine.files import arrival_of, flush_file, flush_folder, of_any_length, open_at_once, status_of, version_of
from ..machine.ownership import adopt, make_folders
from ..scratch import locked, scratch_folder
from .base import ABSENT, PROBE, Conflict, Entry, Skip, Store, checked_key

STAGING = ".staging"
_LAST_TIMESTAMP = 32 * 10**9  # Before the year 3000. File systems allow times that `datetime` does not.
# aria2, axel and lftp give a file its full size at once, and fill it in any order while one of these lies beside it.
_CONTROL_FILES = (".aria2", ".st", ".lftp-pget-status")
_SHORT_LISTING = 1000


class LocalStore(Store):
    def __init__(self, root: Path) -> None:
        self._as_given = root.absolute()
        self.root = of_any_length(self._as_given)

    def location(self, key: str = "") -> str:
        """With forward slashes on every system, so that it can be taken apart as a key is."""
        return (self._as_given / key).as_posix()

    def check_readable(self) -> None:
        os.scandir(self.root).close()

    def check_writable(self) -> None:
        self.write(PROBE, b"")

    def stat(self, key: str) -> Entry | None:
        status = status_of(self.root / key)
        return _entry(key, status) if status else None

    def unfinished(self, key: str) -> str | None:
        beside = (self.root / f"{key}{suffix}" for suffix in _CONTROL_FILES)
        return next((path.name for path in beside if os.path.lexists(path)), None)

    def links(self, prefix: str) -> Iterator[str]:
        if (self.root / prefix).is_symlink():
            yield prefix
            return
        for folder, folders, files in os.walk(self.root / prefix):
            paths = (Path(folder, name) for name in folders + files)
            yield from (path.relative_to(self.root).as_posix() for path in paths if path.is_symlink())

    def list(
        self,
        prefix: str = "",
        without: Collection[str] = (),
        *,
        named: str = "",
        after: str = "",
        skip: Skip | None = None,
    ) -> Iterator[Entry]:
        """Hidden names are passed over: that is where transfers in progress live.

        A folder is listed once. Links are followed last, so it appears under its own name and not under an alias.
        """
        top = prefix.rstrip("/")
        pending, seen, count = deque([top]), set[tuple[int, int]](), 0
        while pending:
            folder = pending.pop()
            if skip and count > _SHORT_LISTING and skip(folder):
                continue
            for child in self._children(folder, seen, is_top=folder == top):
                key, count = f"{folder}/{child.name}" if folder else child.name, count + 1
                if folder == top and not child.name.startswith(named):
                    continue
                if (key <= after and not after.startswith(key)) or (skip and count > _SHORT_LISTING and skip(key)):
                    continue
                try:
                    status = os.stat(child)  # noqa: PTH116  On Windows, `child.stat` lacks the inode.
                except OSError:  # Gone since the listing, or a link to nowhere.
                    continue
                if stat.S_ISDIR(status.st_mode) and key not in without:
                    (pending.appendleft if child.is_symlink() else pending.append)(key)
                elif stat.S_ISREG(status.st_mode) and key > after:
                    yield _entry(key, status)

    def folders(self, prefix: str) -> Iterator[str]:
        return (child.name for child in self._children(prefix, set(), is_top=True) if child.is_dir())

    def _children(self, folder: str, seen: set[tuple[int, int]], *, is_top: bool) -> Sequence[os.DirEntry[str]]:
        check_deadline()
        try:
            status = (self.root / folder).stat()
            identity = status.st_dev, status.st_ino
            if status.st_ino and identity in seen:  # Some network drives number nothing.
                return []
            seen.add(identity)
            with os.scandir(self.root / folder) as listing:
                return [child for child in listing if not child.name.startswith(".")]
        except (FileNotFoundError, NotADirectoryError):
            return []
        except PermissionError:
            if is_top:
                raise

            log.warning("folder cannot be read", folder=self.location(folder))
            return []

    @contextmanager
    def open(self, key: str) -> Iterator[tuple[BinaryIO, Entry]]:
        path = self.root / key
        if path.is_dir():  # Windows would call it a want of rights.
            raise IsADirectoryError(f"{path} is not a regular file")
        with open(path, "rb", opener=open_at_once) as stream:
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
            flush_file(staged)
            with locked(self.root / STAGING / ".commit"):
                check_deadline()
                for made in make_folders(path.parent):  # Under the lock, since `delete` removes empty ones.
                    flush_folder(made.parent)
                adopt(staged, path.parent, writable=False)
                standing = self.stat(key)
                if expect not in (None, standing.version if standing else ABSENT):
                    raise Conflict(key)
                staged.replace(path)
                version = _entry(key, path.stat()).version
            with suppress(FileNotFoundError):
                flush_folder(path.parent)
        return version

    def delete(self, key: str, expect: str) -> bool:
        path = self.root / checked_key(key)
        make_folders(self.root / STAGING)
        with locked(self.root / STAGING / ".commit"):
            if (standing := self.stat(key)) is None or standing.version != expect:
                return False
            path.unlink()
            with suppress(OSError):
                for folder in path.parents[: key.count("/") - 1]:
                    folder.rmdir()
        return True


def _entry(key: str, status: os.stat_result) -> Entry:
    arrived = datetime.fromtimestamp(min(max(arrival_of(status), 0), _LAST_TIMESTAMP), UTC)
    stamp = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ino}"
    return Entry(key, status.st_size, version_of(status), arrived, stamp)
