"""The arrays that were decoded or computed last. Neighbouring windows, and a band's variables, need the same ones."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

# A 4 km disk's latitude and longitude, or four of its bands. The newest array stays whatever its size.
_MOST_BYTES = 2**26


@dataclass
class _Slot:
    array: NDArray[Any] | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_slots: dict[tuple[Hashable, Hashable], _Slot] = {}  # The one that was used last is at the end.
_lock = threading.RLock()  # The garbage collector may call `forget` at any moment.


def remembered(owner: Hashable, key: Hashable, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    """The array, read-only. Threads that ask at the same time wait for one of them to compute it."""
    with _lock:
        slot = _slots[owner, key] = _slots.pop((owner, key), _Slot())
    with slot.lock:
        if slot.array is None:
            array = compute()
            array.flags.writeable = False
            slot.array = array
            _make_room()
        return slot.array


def forget(owner: Hashable) -> None:
    with _lock:
        for key in list(_slots):
            if key[0] == owner:
                _slots.pop(key, None)


def _make_room() -> None:
    with _lock:
        total = 0
        for key, slot in list(_slots.items())[::-1]:
            if slot.array is None:
                continue
            # A tiny array takes a page too, so that their number is bounded.
            size = max(slot.array.nbytes, 2**16)
            if total and total + size > _MOST_BYTES:
                _slots.pop(key, None)
            total += size
