"""A call that is repeated beside other work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event

from .deadline import in_background


@contextmanager
def repeated(seconds: float, call: Callable[[], object]) -> Iterator[None]:
    """In a thread, after each pause of `seconds`. Leaving waits for a call that is under way."""
    stop = Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            call()

    repeating = in_background(repeat)
    try:
        yield
    finally:
        stop.set()
        repeating.result()
