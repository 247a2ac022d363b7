"""Settings of glibc's allocator for a process that makes and drops many large arrays. Other C libraries ignore them.

Memory that is handed back to the kernel costs a page fault for every 4 kB when it is wanted again. So what one band
frees is kept for the next, until the process falls idle.
"""

from __future__ import annotations

import ctypes
from contextlib import suppress

ENVIRONMENT = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),  # The most that glibc allows. A 4 km band of floats is just under it.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
    # Huge pages are slow to get in a virtual machine that hands its free memory back to the host.
    "NUMPY_MADVISE_HUGEPAGE": "0",
}


def hand_back_freed_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
