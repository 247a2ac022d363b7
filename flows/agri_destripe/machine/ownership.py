"""Files and folders that stay usable by all who could use the folder they are made in, whoever makes them."""

from __future__ import annotations

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path


def adopt(path: Path, folder: Path, *, writable: bool) -> None:
    """Give a new file the owner or group that `folder` implies, and if `writable`, its rights to write too.

    Some file systems, and NFS for a squashed root, refuse both. The file then stays as it was made.
    """
    if sys.platform == "win32":  # There a new file inherits its folder's rights.
        return
    parent, own = folder.stat(), path.stat()
    with suppress(OSError):
        if os.geteuid() == 0 and (own.st_uid, own.st_gid) != (parent.st_uid, parent.st_gid):
            os.chown(path, parent.st_uid, parent.st_gid)
        elif parent.st_mode & stat.S_ISGID and own.st_gid != parent.st_gid:
            os.chown(path, -1, parent.st_gid)
    # A sticky folder, such as /tmp, lets everyone in precisely because what they make there is their own.
    if writable and not parent.st_mode & stat.S_ISVTX:
        granted = sum(bits for bits in (0o070, 0o007) if parent.st_mode & bits & 0o022)
        if wanted := granted & (0o777 if stat.S_ISDIR(own.st_mode) else 0o666) & ~own.st_mode:
            with suppress(OSError):
                path.chmod(stat.S_IMODE(own.st_mode) | wanted)


def make_folders(folder: Path) -> list[Path]:
    """Make a folder and those above it, and return the ones that were missing."""
    if folder.is_dir():
        return []
    if folder == folder.parent:
        raise FileNotFoundError(f"there is no drive or share {folder}")
    made = make_folders(folder.parent)
    folder.mkdir(exist_ok=True)
    adopt(folder, folder.parent, writable=True)
    return [*made, folder]
