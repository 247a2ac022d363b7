"""Compiling kernels, and spreading them over the cores.

A parallel kernel takes `start, stop` first and writes only to that range of its outputs. Sums are kept for each
index and added up by the caller, so no result depends on how the range was split. Plain threads do the splitting:
unlike Numba's own pools they may be entered from several threads at once and need no system library.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

from destripe_core.parallel.threads import CORES, MOST_THREADS, share_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fast-math but the promise that no NaN or infinity occurs.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}
# With fewer elements than this in any one array, waking other threads costs more than it saves.
_LEAST_SHARED = 1_000_000
_threads = CORES
_cached: list[Any] = []


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Before it loads cached code, Numba imports all that it would need to compile some, which takes 0.3 s.

    It also parses each kernel's bitcode, in case another kernel is compiled that calls it, and ours never do. So the
    machine code and the runtime are all that is needed. A kernel that is not cached goes the usual way.
    """

    def load_overload(self, signature: object, context: Any) -> object:
        with suppress(AttributeError, TypeError, ValueError, OSError):  # These are Numba's internals, and may change.
            rtsys.initialize(context)
            stored = self._cache_file.load(self._index_key(signature, context.codegen()))
            if stored is None:
                return None
            (name, kind, (machine_code, _)), description, *rest = stored
            # Numba would learn from the bitcode that this, by which Python calls the kernel, exists.
            context.codegen()._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
            return self._impl.rebuild(context, ((name, kind, (machine_code, _no_bitcode())), description, *rest))
        return super().load_overload(signature, context)

    def signatures(self, context: Any) -> list[object]:
        """Those that are cached for this processor and this source."""
        keys = self._cache_file._load_index()
        return [key[0] for key in keys if key == self._index_key(key[0], context.codegen())]


@cache
def _no_bitcode() -> bytes:
    return bytes(binding.parse_assembly("").as_bitcode())


def kernel(function: Function) -> Function:
    """Compile on first use, to be called from Python alone.

    The code is cached beside the source, else in the user's cache, else not at all.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
        _cached.append(compiled)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """For what only kernels call, and Numba would be slow to inline. LLVM does that instead.

    Left as a call, it would exist twice. The process that compiled it would run one copy and all later processes the
    other, which may round differently.
    """
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile into the kernels that call it. Numba's cache misses edits across files, so keep both in one."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def load_compiler() -> None:
    """Numba sets up its runtime at the first call of any kernel. This makes that call."""
    _nothing()


def load_cached() -> None:
    """Load what earlier runs have compiled. At a kernel's first call, every thread that needs it would have to wait."""
    for compiled in _cached.copy():
        with suppress(Exception):  # If the kernel is needed, its first call will meet the fault and report it.
            for signature in compiled._cache.signatures(compiled.targetctx):
                compiled.compile(signature)


@kernel
def _nothing() -> None:
    pass


def needs_compiling() -> bool:
    """Whether no kernel has been cached since this copy of the package was installed, so that a run will be slow."""
    folder = _nothing.stats.cache_path  # type: ignore[attr-defined]
    installed = Path(__file__).stat().st_mtime
    return folder is None or all(index.stat().st_mtime < installed for index in Path(folder).glob("*.nbi"))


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
