"""Work folders that clean up after a crash.

Each holds a lock for as long as its process lives. Whoever makes the next one removes those whose lock is free.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .machine.deadline import check_deadline
from .machine.ownership import adopt, make_folders

_PREFIX = "agri-destripe-work-"
# Locks are held for a rename or a sweep. One that is held for this long belongs to a process that has been stopped.
_LOCK_SECONDS = 60.0


@contextmanager
def locked(path: Path, seconds: float | None = None) -> Iterator[None]:
    """Exclusive among threads and processes. Raises TimeoutError if another holds it for longer than `seconds`."""
    descriptor, deadline = _open_lock(path), time.monotonic() + (_LOCK_SECONDS if seconds is None else seconds)
    try:
        while not _take(descriptor):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"another process holds the lock {path} and does not let go")
            check_deadline()
            time.sleep(0.005)
        yield
    finally:
        os.close(descriptor)


def _open_lock(path: Path) -> int:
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


def _take(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def scratch_folder(root: Path | None) -> Iterator[Path]:
    """A new folder in `root`, by default in this user's part of the temporary folder.

    A folder's lock is always closed before it is removed: NFS keeps an open file, and so its folder, in being.
    """
    root = root.expanduser().absolute() if root else private_root()
    make_folders(root)
    with ExitStack() as held:
        with locked(root / ".lock"):
            for other in filter(_is_abandoned, root.glob(f"{_PREFIX}*")):
                shutil.rmtree(other, ignore_errors=True)
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
            held.callback(shutil.rmtree, folder, ignore_errors=True)
            adopt(folder, root, writable=True)
            held.enter_context(locked(folder / ".lock"))
        yield folder


def _is_abandoned(folder: Path) -> bool:
    with suppress(OSError), locked(folder / ".lock", 0):
        return True
    return False


def private_root() -> Path:
    root = Path(tempfile.gettempdir()) / f"agri-destripe-{os.getuid()}"
    root.mkdir(mode=0o700, exist_ok=True)
    if root.lstat().st_uid != os.getuid():
        raise PermissionError(f"{root} belongs to another user; set `scratch` to a folder of your own")
    return root
