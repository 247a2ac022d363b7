"""Joining this process to a Prefect API: the connection, the logs, and the settings that a run is given."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
from prefect.exceptions import MissingContextError
from prefect.logging import get_run_logger
from prefect.logging.configuration import setup_logging
from prefect.logging.handlers import APILogHandler, PrefectConsoleHandler
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_KEY, PREFECT_API_URL, temporary_settings

from flows import logs
from flows.orchestration.server import prefect_server, ui_address
from flows.prefect_environment import configured_api
from flows.scratch import scratch_folder
from flows.settings import Settings, load_settings
from flows.settings.loading import checked_settings

_OURS = "from_structlog"
_PREFECTS = "from_prefect"


@contextmanager
def connected_to(url: str) -> Iterator[None]:
    """Use a server of our own, whatever the user's profile says."""
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_KEY: None, PREFECT_API_AUTH_STRING: None}):
        yield
        # What is still queued would be lost when the server stops.
        APILogHandler().flush()


@contextmanager
def prefect_api(settings: Settings) -> Iterator[None]:
    """The configured API, or else a server whose database lasts only as long as it does."""
    if configured_api():
        yield
        return
    structlog.get_logger().info("no Prefect API is configured; starting a server for this command")
    with scratch_folder(settings.scratch) as home, prefect_server(home) as url, connected_to(url):
        structlog.get_logger().info("the Prefect UI is open", url=ui_address(url))
        yield


def as_parameter(settings: Settings) -> dict[str, Any]:
    """The settings for a flow run: those that were given, less the secrets."""
    return settings.model_dump(
        mode="json", exclude_unset=True, exclude={"monitoring": {"webhook_url"}, "deployment": True}
    )


def begin_run(given: dict[str, Any] | None, collection: str | None = None) -> Settings:
    """A run's settings: its parameter, or else the worker's own environment and file."""
    settings = load_settings() if given is None else checked_settings(given)
    logs.configure_logs(settings.logs)
    return checked_settings(as_parameter(settings) | {"collection": collection}) if collection else settings


def _to_run_log(level: int, message: str) -> None:
    if not structlog.contextvars.get_contextvars().get(_PREFECTS):
        with suppress(MissingContextError):
            get_run_logger().log(level, "%s", message, extra={_OURS: True})


def _from_prefect(record: logging.LogRecord) -> bool:
    """Stands in for Prefect's console: its warnings take our format, and our own lines are not shown twice."""
    # Each run's end is reported by us, with its reason.
    if (
        record.levelno >= logging.WARNING
        and not hasattr(record, _OURS)
        and not record.getMessage().startswith("Finished in")
    ):
        with structlog.contextvars.bound_contextvars(**{_PREFECTS: True}):
            structlog.get_logger().warning(record.getMessage().partition("\n")[0], logger=record.name)
    return False


logs.listeners.append(_to_run_log)
setup_logging()  # Prefect does it lazily, and its console handler must exist by now.
for _handler in logging.getLogger().handlers:
    if isinstance(_handler, PrefectConsoleHandler):
        _handler.addFilter(_from_prefect)
