"""A time limit for calls that may never return, such as a read from a lost NFS server.

A thread cannot be stopped from outside. So the call runs in one of its own, which the caller abandons at the limit,
and which ends itself at its next `check_deadline`.
"""

from __future__ import annotations

import contextvars
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

Value = TypeVar("Value")
# What goes through a whole archive or ledger may take this many times as long as a step.
LONG_STEP = 10
_deadline = contextvars.ContextVar("deadline", default=math.inf)


def in_background(call: Callable[[], Value]) -> Future[Value]:
    """Run in a thread that has this one's context, and that does not keep the process alive."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    return future


def within(seconds: float, what: str, call: Callable[[], Value]) -> Value:
    """The call's result. Raises TimeoutError, naming `what` it was, if that takes longer than `seconds`."""
    deadline = min(time.monotonic() + seconds, _deadline.get())

    def limited() -> Value:
        _deadline.set(deadline)
        return call()

    if not wait([future := in_background(limited)], seconds).done:
        raise TimeoutError(f"{what} was given up at the time limit of {seconds:g} s")
    return future.result()


def check_deadline() -> None:
    if time.monotonic() > _deadline.get():
        raise TimeoutError("the time limit has passed")
