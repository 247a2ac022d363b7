"""All that we use of Prefect beyond its documented interface. `tests/service/test_internals.py` fails if it changes."""

from __future__ import annotations

from typing import Any

from prefect import State
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker


def data_of(state: State[Any]) -> object:
    """A final state's result or exception. Inside an event loop, the public call would return a coroutine."""
    return state.result(raise_on_failure=False, _sync=True)  # type: ignore[call-overload]


def flush_logs_and_events(seconds: float) -> None:
    """Send what Prefect has queued. The public `flush` has no time limit, and leaves out the events."""
    for queue in (APILogWorker, EventsWorker):
        queue.drain_all(seconds, at_exit=False)
