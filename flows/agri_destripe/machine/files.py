"""Where Windows differs in naming, opening and flushing files, and in what it tells of them."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path

# Without it, opening a named pipe would wait for ever. Windows has none in its folders.
_NO_WAITING: int = getattr(os, "O_NONBLOCK", 0)
_INVALID_NAME = 123  # Windows' error for a name with a character such as * in it.
# A work folder is private. On Windows a file would keep that right when it is moved out, so there it is its parent's.
WORK_FOLDER_MODE = 0o777 if sys.platform == "win32" else 0o700


def of_any_length(path: Path) -> Path:
    """An absolute path, so spelt that those below it may pass Windows' 260 characters, as a ledger's entries do."""
    if sys.platform != "win32" or path.drive.startswith("\\\\?\\"):
        return path
    plain = os.path.normpath(path)  # In the long form, Windows itself would not resolve `..`.
    if plain.startswith("\\\\"):
        return Path("\\\\?\\UNC\\" + plain.removeprefix("\\\\"))
    return Path("\\\\?\\" + plain)


def status_of(path: Path) -> os.stat_result | None:
    """None if there is no such file, or can be none."""
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        if getattr(error, "winerror", None) == _INVALID_NAME:
            return None
        raise


def version_of(status: os.stat_result) -> str:
    """Changes when a file is written or replaced."""
    # The change time catches a rewrite that keeps size and modification time, as `cp -p` can. Windows gives the time
    # of creation in its place, and hands that on to a file that replaces another.
    mark = status.st_ino if sys.platform == "win32" else status.st_ctime_ns
    return f"{status.st_size}-{status.st_mtime_ns}-{mark}"


def arrival_of(status: os.stat_result) -> float:
    """When a file was last changed; on Windows, created or written."""
    return max(status.st_ctime, status.st_mtime) if sys.platform == "win32" else status.st_ctime


def open_at_once(path: str, flags: int) -> int:
    """An `opener` for `open`."""
    return os.open(path, flags | _NO_WAITING)


def flush_file(path: Path) -> None:
    with path.open("r+b") as stream:  # Windows flushes only what is open for writing.
        os.fsync(stream.fileno())


def flush_folder(path: Path) -> None:
    """Make the names in it last through a power cut. Windows has no such call."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def private_root() -> Path:
    """This user's part of the temporary folder."""
    if sys.platform == "win32":  # Each user has a temporary folder of their own.
        root = Path(tempfile.gettempdir()) / "agri-destripe"
        root.mkdir(mode=0o700, exist_ok=True)
    else:
        root = Path(tempfile.gettempdir()) / f"agri-destripe-{os.getuid()}"
        root.mkdir(mode=0o700, exist_ok=True)
        if root.lstat().st_uid != os.getuid():
            raise PermissionError(f"{root} belongs to another user; set `scratch` to a folder of your own")
    return root
