"""Structured logs: each line once on standard error, as text or JSON, and once in the Prefect run, if there is one."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable

import structlog
from structlog.typing import EventDict

from flows.settings.models import Logs
from flows.text import printable

# Each is given the level and the line, without its time.
listeners: list[Callable[[int, str], None]] = []


def configure_logs(settings: Logs) -> None:
    json = structlog.processors.JSONRenderer(default=str)
    logfmt = structlog.processors.LogfmtRenderer(bool_as_flag=False)
    stamp = structlog.processors.TimeStamper(fmt="iso", utc=True)

    def render(logger: object, level: str, event: EventDict) -> str:
        if settings.format == "json":
            line = str(json(logger, level, stamp(logger, level, {"level": level, **event})))
            message = line
        else:
            title = event.pop("event")
            message = printable(f"{title}  {logfmt(logger, level, event)}".rstrip())
            line = f"{stamp(logger, level, {})['timestamp'][:19]}Z {level:<7} {message}"
        for listener in listeners:
            listener(logging.getLevelNamesMapping()[level.upper()], message)
        return line

    structlog.configure(
        processors=[structlog.contextvars.merge_contextvars, structlog.processors.format_exc_info, render],
        wrapper_class=structlog.make_filtering_bound_logger(settings.level),
        # Looked up for each line, because a progress display swaps the stream to keep lines above itself.
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
