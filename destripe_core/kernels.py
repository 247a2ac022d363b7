"""Compiling kernels, and spreading them over the cores.

A parallel kernel takes `start, stop` first and writes only to that range of its outputs. Sums are kept for each
index and added up by the caller, so no result depends on how the range was split. Plain threads do the splitting:
unlike Numba's own pools they may be entered from several threads at once and need no system library.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Value = TypeVar("Value")

# Everything in fast-math but the promise that no NaN or infinity occurs.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"}}
# The kernels are bound by memory traffic, which more threads than this do not widen.
_MOST_THREADS = 8
# With fewer elements than this in any one array, waking other threads costs more than it saves.
_LEAST_SHARED = 1_000_000
_threads = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_THREADS)


def kernel(function: Function) -> Function:
    """Compile on first use. The code is cached beside the source, else in the user's cache, else not at all."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile into the kernels that call it. Numba's cache misses edits across files, so keep both in one."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def load_compiler() -> None:
    """Numba imports much of itself at the first call of any kernel. This makes that call."""
    _nothing()


@kernel
def _nothing() -> None:
    pass


def fft_threads(values: NDArray[Any]) -> int:
    return _threads if values.size >= _LEAST_SHARED else 1


def in_parallel(function: Callable[..., None], size: int, *arguments: object) -> None:
    """Call `function(start, stop, *arguments)` on pieces that cover `range(size)`."""
    largest = max((argument.size for argument in arguments if isinstance(argument, np.ndarray)), default=0)
    pieces = max(1, min(_threads, size)) if largest >= _LEAST_SHARED else 1
    edges = [size * piece // pieces for piece in range(pieces + 1)]
    others = [_pool(os.getpid()).submit(function, edges[i], edges[i + 1], *arguments) for i in range(1, pieces)]
    function(0, edges[1], *arguments)
    for other in others:
        other.result()


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item], most: int = _MOST_THREADS) -> list[Value]:
    """`function` of each item, in order, for work that releases the interpreter lock."""
    with ThreadPoolExecutor(min(_threads, most)) as pool:
        return list(pool.map(function, items))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="kernel")
