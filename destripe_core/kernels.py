"""Compiling kernels, and spreading them over the cores.

Numba keeps a kernel's machine code until the kernel's own file changes. So a kernel may call no function, and read no
constant, from another file of ours. To be quick to compile, it is given one type for each argument and holds plain
loops, without array expressions. Some indices are `np.uint64`: a signed one might count from the end, and the check
for that keeps a loop from being vectorised.

A parallel kernel takes `start, stop` first and writes only to that range of its outputs. Sums are kept for each
index and added up by the caller, so no result depends on how the range was split. Plain threads do the splitting:
unlike Numba's own pools they may be entered from several threads at once and need no system library.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from destripe_core.parallel.threads import CORES, MOST_THREADS, share_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fast-math but the promise that no NaN or infinity occurs.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
# With fewer elements than this in any one array, waking other threads costs more than it saves.
_LEAST_SHARED = 400_000
_threads = CORES


def kernel(function: Function) -> Function:
    """Compile on first use. The code is cached beside the source, else in the user's cache, else not at all."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written to.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile into the kernels that call it.

    Left as a call, it would exist twice. The process that compiled it would run one copy and all later processes the
    other, which may round differently.
    """
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def needs_compiling() -> bool:
    """Whether this install has cached no kernels yet, so that its next run will be slow."""
    any_kernel: Any = kernel(lambda: None)
    folder = any_kernel.stats.cache_path
    return folder is None or not any(Path(folder).glob("*.nbi"))


def fft_threads(values: NDArray[Any]) -> int:
    return share_of(_threads) if values.size >= _LEAST_SHARED else 1


def in_parallel(function: Callable[..., None], size: int, *arguments: object) -> None:
    """Call `function(start, stop, *arguments)` on pieces that cover `range(size)`."""
    largest = max((argument.size for argument in arguments if isinstance(argument, np.ndarray)), default=0)
    pieces = max(1, min(share_of(_threads), size)) if largest >= _LEAST_SHARED else 1
    edges = [size * piece // pieces for piece in range(pieces + 1)]
    others = [_pool(os.getpid()).submit(function, edges[i], edges[i + 1], *arguments) for i in range(1, pieces)]
    function(0, edges[1], *arguments)
    for other in others:
        other.result()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="kernel")
