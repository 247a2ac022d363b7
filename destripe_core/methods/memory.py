"""The memory that a method needs for an image, and whether there is that much."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

# The default method holds little but the image and its result. The others hold the image several times over.
_BYTES_A_PIXEL = 85
_LEAN_METHOD = "scanline"
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


class NotEnoughMemory(MemoryError):
    """Raised before any work is done. Trying again on the same machine cannot help."""


def check_memory(method: str, shape: Sequence[int]) -> None:
    """Raise `NotEnoughMemory` if `method` cannot correct an image of this shape here."""
    needed, present = extra_gigabytes(method, shape), machine_gigabytes()
    if needed > present:
        raise NotEnoughMemory(
            f"method {method} needs about {needed:.1f} GB of memory for {math.prod(shape):,} pixels, and this "
            f"machine or its container has {present:.1f} GB: use the method {_LEAN_METHOD}, a smaller region, "
            "or a machine with more memory"
        )


def extra_gigabytes(method: str, shape: Sequence[int]) -> float:
    """What `method` needs beyond what the default method does."""
    return 0.0 if method == _LEAN_METHOD else _BYTES_A_PIXEL * math.prod(shape) / 1e9


def machine_gigabytes() -> float:
    """The machine's memory, or less if a container or a systemd unit has a limit."""
    limits, files = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")], ["memory/memory.limit_in_bytes"]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        files += [str(group / "memory.max") for group in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int((_CONTROL_GROUPS / file).read_text()))
    return min(limits) / 1e9
