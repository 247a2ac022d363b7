"""Prefect only shows the work. An API that fails or hangs is given up on, and then left alone for a while."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TypeVar

from prefect.settings import PREFECT_API_URL

from ..logs import log
from ..machine.deadline import within
from ..text import describe

Value = TypeVar("Value")

_LEFT_ALONE_SECONDS = 60.0
_failed_at: dict[str | None, float] = {}


def is_failing() -> bool:
    return time.monotonic() < _failed_at.get(PREFECT_API_URL.value(), -math.inf) + _LEFT_ALONE_SECONDS


def note_failure(error: BaseException) -> None:
    _failed_at[PREFECT_API_URL.value()] = time.monotonic()
    log.warning("Prefect is failing; going on without it", error=describe(error))


def best_effort(what: str, seconds: float, call: Callable[[], Value]) -> Value | None:
    """The store holds the truth, so a failure to show it must neither fail a run nor hold it up."""
    if is_failing():
        return None
    try:
        return within(seconds, f"sending {what}", call)
    except TimeoutError as error:
        note_failure(error)
    except Exception as error:
        log.warning(f"{what} could not be sent to Prefect", error=describe(error))
    return None
