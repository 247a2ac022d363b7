"""The memory that a method needs for an image, and whether there is that much."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

# Peaks as measured with default parameters, the image included, and rounded up.
_BYTES_A_PIXEL = {
    **dict.fromkeys(["histogram", "moment", "multiscale", "sld", "wavelet", "wfaf"], 35),
    **dict.fromkeys(["atv", "hmatv", "l1", "utv"], 60),
    **dict.fromkeys(["adaptive_tv", "tv"], 90),
}
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


class NotEnoughMemory(MemoryError):
    """Raised before any work is done. Trying again on the same machine cannot help."""


def check_memory(method: str, shape: Sequence[int]) -> None:
    """Raise `NotEnoughMemory` if `method` cannot correct an image of this shape here."""
    needed, present = extra_gigabytes(method, shape), machine_gigabytes()
    if needed > present:
        raise NotEnoughMemory(
            f"method {method} needs about {needed:.1f} GB of memory for {math.prod(shape):,} pixels, and this "
            f"machine or its container has {present:.1f} GB: use the method scanline, a smaller region, "
            "or a machine with more memory"
        )


def extra_gigabytes(method: str, shape: Sequence[int]) -> float:
    """What to set aside for `method` to fit so many pixels. The default needs little beyond what any run does."""
    return _BYTES_A_PIXEL.get(method, 0) * math.prod(shape) / 1e9


def machine_gigabytes() -> float:
    """The machine's memory, or less if a container or a systemd unit has a limit."""
    limits, files = [int(psutil.virtual_memory().total)], ["memory/memory.limit_in_bytes"]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        files += [str(group / "memory.max") for group in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int((_CONTROL_GROUPS / file).read_text()))
    return min(limits) / 1e9
