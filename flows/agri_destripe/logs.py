"""Structured logs: each line once on standard error, as text or JSON, and as a sentence in its Prefect run.

The logger is our own, and structlog's global configuration is left to whoever imports this package.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from .outcome import Status
from .settings.models import Logs
from .text import printable

# Each is given a line's level, and its sentence.
listeners: list[Callable[[int, str], None]] = []
# Whether this process is our command, and not a program that imports us.
owns_the_console = False

_SENTENCES = {
    "band corrected": "{band} was corrected by {method}. It had: {reason}",
    "band clean": "{band} was left as it came: {reason}",
    "band unusable": "{band} could not be judged: {reason}",
    "band refused": "The gate refused {band}: {reason}",
    "band passthrough": "The gate refused {band}, which stays uncorrected: {reason}",
    "step failed": "The step {step} failed: {error}",
    "campaign started": "The campaign began. Of the {selected} granules selected, {to_run} are to run",
    "campaign resumed": "The campaign was resumed. Of the {selected} granules selected, {to_run} are still to run",
    "progress": "{done} of {of} granules are done, and about {time_left} is left",
    **{status.value: f"{{granule}} was {status}: {{reason}}" for status in Status},
    "failed": "{granule} failed: {reason}",
}
_LEVELS = logging.getLevelNamesMapping()
_json = structlog.processors.JSONRenderer(default=str)
_logfmt = structlog.processors.LogfmtRenderer(bool_as_flag=False)
_stamp = structlog.processors.TimeStamper(fmt="iso", utc=True)
_settings = Logs()


def configure_logs(settings: Logs) -> None:
    global _settings
    _settings = settings


def _sentence(title: str, fields: Mapping[str, Any]) -> str:
    with suppress(KeyError):
        return _SENTENCES[title].format_map(fields).rstrip(".") + "."
    details = "; ".join(str(value) for name, value in fields.items() if name != "granule")
    return title[:1].upper() + title[1:] + (f": {details}." if details else ".")


def _drop_below_level(logger: object, level: str, event: EventDict) -> EventDict:
    if _LEVELS[level.upper()] < _LEVELS[_settings.level.upper()]:
        raise structlog.DropEvent
    return event


def _render(logger: object, level: str, event: EventDict) -> str:
    title = event.pop("event")
    for listener in listeners:
        listener(_LEVELS[level.upper()], printable(_sentence(title, event)))
    if _settings.format == "json":
        return str(_json(logger, level, _stamp(logger, level, {"level": level, **event, "event": title})))
    message = printable(f"{title}  {_logfmt(logger, level, event)}".rstrip())
    return f"{_stamp(logger, level, {})['timestamp'][:19]}Z {level:<7} {message}"


class _StandardError:
    """Looks the stream up for each line, because a progress display swaps it to keep lines above itself."""

    def info(self, line: str) -> None:
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()

    debug = warning = error = info


log: FilteringBoundLogger = structlog.make_filtering_bound_logger(logging.DEBUG)(  # type: ignore[call-arg]
    _StandardError(),
    [_drop_below_level, structlog.contextvars.merge_contextvars, structlog.processors.format_exc_info, _render],
    {},
)
