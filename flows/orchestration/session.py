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
from flows.settings import Settings, SettingsError, load_settings
from flows.settings.loading import PREFIX, checked_settings

_OURS = "from_structlog"
_PREFECTS = "from_prefect"
_KEYS = {"access_key_id", "secret_access_key"}
_given_here: Settings | None = None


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
    """The settings for a flow run: those that were given, less the secrets. A run in this process still gets those."""
    global _given_here
    _given_here = settings
    secret: dict[str, Any] = {"monitoring": {"webhook_url"}, "stores": {"__all__": _KEYS}, "deployment": True}
    return settings.model_dump(mode="json", exclude_unset=True, exclude=secret)


def secret_variables(settings: Settings) -> dict[str, str]:
    """The stores' keys as environment variables, for worker processes of our own."""
    variables: dict[str, str] = {}
    for name, store in settings.stores.items():
        if store.access_key_id:
            values = {"url": store.url, "endpoint_url": store.endpoint_url or ""}
            values |= {key: getattr(store, key).get_secret_value() for key in _KEYS}
            variables |= {f"{PREFIX}STORES__{name}__{key}".upper(): value for key, value in values.items()}
    return variables


def begin_run(given: dict[str, Any] | None, collection: str | None = None) -> Settings:
    """A run's settings: its parameter with this process's secrets, or else the worker's own environment and file."""
    settings = load_settings() if given is None else _with_secrets(checked_settings(given))
    logs.configure_logs(settings.logs)
    return (
        settings.changed(collection=checked_settings({"collection": collection}).collection) if collection else settings
    )


def _with_secrets(settings: Settings) -> Settings:
    """Keys go only to the bucket and the endpoint that they were configured for."""
    try:
        own = _given_here or load_settings()
    except SettingsError as error:
        structlog.get_logger().warning(
            "the worker's own settings, and so its secrets, cannot be read", error=str(error)
        )
        return settings
    known = {(store.url, store.endpoint_url): store for store in own.stores.values() if store.access_key_id}
    stores = {
        name: store.changed(**{key: getattr(keyed, key) for key in _KEYS})
        if (keyed := known.get((store.url, store.endpoint_url)))
        else store
        for name, store in settings.stores.items()
    }
    webhook = settings.monitoring.webhook_url or own.monitoring.webhook_url
    return settings.changed(stores=stores, monitoring=settings.monitoring.changed(webhook_url=webhook))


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
