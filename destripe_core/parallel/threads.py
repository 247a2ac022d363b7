"""Spreading work that releases the interpreter lock over the cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

# The work is bound by memory traffic, which more threads than this do not widen.
MOST_THREADS = 8
CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, MOST_THREADS)
_sharers: list[None] = []


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Marks a piece of work that may run beside others. Splitting it further than its share only adds hand-overs."""
    _sharers.append(None)
    try:
        yield
    finally:
        _sharers.pop()


def share_of(cores: int) -> int:
    """How many of them one piece of work should use at this moment."""
    return max(1, cores // max(1, len(_sharers)))


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item], most: int = MOST_THREADS) -> list[Value]:
    """`function` of each item, in order."""
    items = list(items)
    if (width := min(share_of(CORES), most, len(items))) <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(width) as pool:
        return list(pool.map(sharing_cores()(function), items))
