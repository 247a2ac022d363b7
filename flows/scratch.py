"""Work folders that clean up after a crash.

Each holds a lock for as long as its process lives. Whoever makes the next one removes those whose lock is free.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = "agri-destripe-work-"


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Exclusive among threads and processes. Without `wait`, raises BlockingIOError if another holds it."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


@contextmanager
def scratch_folder(root: Path | None) -> Iterator[Path]:
    """A new folder in `root`, by default in this user's part of the temporary folder."""
    root = root.expanduser().absolute() if root else _private_root()
    root.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        with locked(root / ".lock"):
            for other in root.glob(f"{_PREFIX}*"):
                with suppress(OSError), locked(other / ".lock", wait=False):
                    shutil.rmtree(other)
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
            held.enter_context(locked(folder / ".lock"))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _private_root() -> Path:
    root = Path(tempfile.gettempdir()) / f"agri-destripe-{os.getuid()}"
    root.mkdir(mode=0o700, exist_ok=True)
    if root.lstat().st_uid != os.getuid():
        raise PermissionError(f"{root} belongs to another user; set `scratch` to a folder of your own")
    return root
