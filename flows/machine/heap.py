"""Settings of glibc's allocator for a process that makes and drops many large arrays. Other C libraries ignore them.

Memory that is handed back to the kernel costs a page fault for every 4 kB when it is wanted again, which was a tenth
of a 4 km disk's time. So what one band frees is kept for the next, in huge pages, until the process falls idle.
"""

from __future__ import annotations

import ctypes
from contextlib import suppress

ENVIRONMENT = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),  # The most that glibc allows. A 4 km band of floats is just under it.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",  # Transparent huge pages, where the kernel has them.
    "NUMPY_MADVISE_HUGEPAGE": "0",
}


def hand_back_freed_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
