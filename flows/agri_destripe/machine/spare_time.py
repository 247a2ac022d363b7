"""Work that is needed only later, done while a core would otherwise wait for the other."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

Value = TypeVar("Value")

# It then has a quarter of a busy core. With less, a granule on a busy machine would have to wait for it.
_NICENESS = 5


def _give_way() -> None:
    if sys.platform == "linux":  # Elsewhere a thread has no priority of its own.
        os.nice(_NICENESS)


_pool = ThreadPoolExecutor(1, "spare time", _give_way)


class InSpareTime(Generic[Value]):
    """A call that waits its turn in one thread of low priority."""

    def __init__(self, call: Callable[[], Value]) -> None:
        self._call, self._future = call, _pool.submit(call)

    def result(self) -> Value:
        """If its turn has not come yet, it is made here and now."""
        return self._call() if self._future.cancel() else self._future.result()

    def wait(self) -> Value:
        return self._future.result()

    def cancel(self) -> None:
        self._future.cancel()
