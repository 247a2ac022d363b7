"""Work folders that clean up after a crash.

Each holds a lock for as long as its process lives. Whoever makes the next one removes those whose lock is free.
"""

from __future__ import annotations

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import lock_descriptor, unlock_descriptor

from .machine.deadline import check_deadline
from .machine.files import WORK_FOLDER_MODE, private_root
from .machine.ownership import adopt, make_folders

_PREFIX = "agri-destripe-work-"
# Locks are held for a rename or a sweep. One that is held for this long belongs to a process that has been stopped.
_LOCK_SECONDS = 60.0


@contextmanager
def locked(path: Path, seconds: float | None = None) -> Iterator[None]:
    """Exclusive among threads and processes. Raises TimeoutError if another holds it for longer than `seconds`."""
    descriptor, deadline = _open_lock(path), time.monotonic() + (_LOCK_SECONDS if seconds is None else seconds)
    try:
        while not lock_descriptor(descriptor, blocking=False):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"another process holds the lock {path} and does not let go")
            check_deadline()
            time.sleep(0.005)
        try:
            yield
        finally:
            unlock_descriptor(descriptor)  # After a mere close, Windows may take its time.
    finally:
        os.close(descriptor)


def _open_lock(path: Path) -> int:
    """Not left to `FileLock`, which refuses a lock file that another user has made."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        try:
            return os.open(path, os.O_RDWR)
        except PermissionError:  # Another user's. Only NFS needs the right to write.
            return os.open(path, os.O_RDONLY)
    with suppress(FileNotFoundError):
        adopt(path, path.parent, writable=True)
    return descriptor


@contextmanager
def scratch_folder(root: Path | None) -> Iterator[Path]:
    """A new folder in `root`, by default in this user's part of the temporary folder.

    A folder's lock is always closed before it is removed: NFS and Windows keep an open file, and so its folder.
    """
    root = root.expanduser().absolute() if root else private_root()
    make_folders(root)
    with ExitStack() as held:
        with locked(root / ".lock"):
            for other in filter(_is_abandoned, root.glob(f"{_PREFIX}*")):
                shutil.rmtree(other, ignore_errors=True)
            folder = root / f"{_PREFIX}{secrets.token_hex(6)}"
            folder.mkdir(mode=WORK_FOLDER_MODE)
            held.callback(shutil.rmtree, folder, ignore_errors=True)
            adopt(folder, root, writable=True)
            held.enter_context(locked(folder / ".lock"))
        yield folder


def _is_abandoned(folder: Path) -> bool:
    with suppress(OSError), locked(folder / ".lock", 0):
        return True
    return False
