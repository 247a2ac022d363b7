"""Standing in for conditional writes, on a bucket that has none.

Processes that share a state folder are one writer, and take turns under a lock in it. The writer names itself in the
bucket, so that any other is refused for as long as it is at work.
"""

from __future__ import annotations

import hashlib
import os
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ..layout import STATE
from ..scratch import locked
from .base import Store

WRITER = ".writer"
# Longer than a slot, so that a watcher keeps its claim, and than an upload under the default limit on a step.
_CLAIM_LASTS, _RENEWED_AFTER = timedelta(minutes=20), timedelta(minutes=1)
# Of two that claim at once, both have written by then, and so both read the same winner.
_SETTLE_SECONDS = 2.0
# A lock is held for a whole upload.
_UPLOAD_SECONDS = 3600


@contextmanager
def sole_access(store: Store, key: str) -> Iterator[None]:
    """Keep other writers from `key`. Notes need no claim: a lost one costs little, and `status` writes one."""
    name = hashlib.sha256(store.location(key).encode()).hexdigest()[:2]
    with locked(_state_folder() / f"single-writer-{name}.lock", _UPLOAD_SECONDS):
        if not key.startswith(f"{STATE}/"):
            claim(store)
        yield


def claim(store: Store) -> None:
    """Become or stay the store's writer, or raise a PermissionError that names the one that is."""
    folder = _state_folder()
    with locked(folder / "writer.lock"):
        own, holder = _identity(folder), _holder(store)
        if holder is None:
            store.write(WRITER, own)
            time.sleep(_SETTLE_SECONDS)
            holder = _holder(store)
        name, age = holder or (b"", timedelta())
        if name != own:
            raise PermissionError(
                f"{store.location()} is set to single_writer, and has another: {name.decode(errors='replace')[:200]}. "
                f"Run this as that user on that machine, or stop it and delete {store.location(WRITER)}"
            )
        if age > _RENEWED_AFTER:
            store.write(WRITER, own)


def _holder(store: Store) -> tuple[bytes, timedelta] | None:
    """The name in the claim and its age, unless it has lapsed."""
    try:
        with store.open(WRITER) as (body, entry):
            name, age = body.read(), datetime.now(UTC) - entry.modified
    except FileNotFoundError:
        return None
    return (name, age) if age < _CLAIM_LASTS else None


def _state_folder() -> Path:
    """Not the temporary folder, of which each systemd unit has its own."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "agri-destripe"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _identity(folder: Path) -> bytes:
    path = folder / "writer"
    if not path.exists() or not path.stat().st_size:
        path.write_bytes(os.fsencode(f"{socket.gethostname()}:{folder} ({uuid.uuid4().hex})"))
    return path.read_bytes()
