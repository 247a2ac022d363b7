"""Joining this process to a Prefect API: the connection, and the settings that a run is given."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_KEY, PREFECT_API_URL, temporary_settings

from .. import logs
from ..logs import log
from ..settings import Settings, SettingsError, load_settings
from ..settings.loading import PREFIX, checked_settings
from .internals import flush_logs_and_events
from .run_log import join_logs

_DRAIN_SECONDS = 10
_KEYS = {"access_key_id", "secret_access_key"}
_given_here: ContextVar[Settings] = ContextVar("given_here")


@contextmanager
def connected_to(url: str) -> Iterator[None]:
    """Use a server of our own, whatever the user's profile says."""
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_KEY: None, PREFECT_API_AUTH_STRING: None}):
        try:
            yield
        finally:
            # Otherwise Prefect would send these as the process exits, and wait a minute for a server that has gone.
            flush_logs_and_events(_DRAIN_SECONDS)


def as_parameter(settings: Settings) -> dict[str, Any]:
    """The settings for a flow run: those that were given, less the secrets.

    A run that is started from the caller's context still gets those. Each call of the library has a context of its own.
    """
    _given_here.set(settings)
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
        own = _given_here.get(None) or load_settings()
    except SettingsError as error:
        log.warning("the worker's own settings, and so its secrets, cannot be read", error=str(error))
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


join_logs()
