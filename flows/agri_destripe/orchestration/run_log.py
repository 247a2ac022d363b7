"""Joining our log to Prefect's, so that each line is once on the console and once in its run.

The lines of other people's flows in the same process are left alone.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from contextvars import ContextVar

import prefect.main  # noqa: F401  # It sets up Prefect's logging, once. A second time would reset the host's levels.
from prefect.exceptions import MissingContextError
from prefect.logging import get_run_logger
from prefect.logging.handlers import PrefectConsoleHandler

from .. import logs

_OURS = "from_agri_destripe"
# Prefect's lines about the end of a task or a granule's run. Ours say the same, with the reason.
_REDUNDANT = ("Finished in state", "Task run failed with state")
_relaying = ContextVar("relaying", default=False)


def join_logs() -> None:
    logs.listeners.append(_to_the_run)
    for handler in logging.getLogger().handlers:
        if isinstance(handler, PrefectConsoleHandler):
            handler.addFilter(_is_for_prefects_console)
    for name in ("prefect.task_runs", "prefect.flow_runs"):
        logging.getLogger(name).addFilter(_is_news)


def _to_the_run(level: int, sentence: str) -> None:
    if not _relaying.get():
        with suppress(MissingContextError):
            get_run_logger().log(level, "%s", sentence, extra={_OURS: True})


def _is_about_our_run(record: logging.LogRecord) -> bool:
    return str(getattr(record, "flow_name", "")).startswith("destripe-")


def _is_news(record: logging.LogRecord) -> bool:
    return hasattr(record, _OURS) or not _is_about_our_run(record) or not record.getMessage().startswith(_REDUNDANT)


def _is_for_prefects_console(record: logging.LogRecord) -> bool:
    """Of the lines that concern us, the warnings are relayed in our format, and the rest are left to the UI."""
    if hasattr(record, _OURS):
        return False
    if not logs.owns_the_console and not _is_about_our_run(record):
        return True
    if record.levelno >= logging.WARNING:
        token = _relaying.set(True)
        try:
            logs.log.warning(record.getMessage().partition("\n")[0], logger=record.name)
        finally:
            _relaying.reset(token)
    return False
