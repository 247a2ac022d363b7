"""The server that a command starts if none is configured. Each output has one, which keeps its history and address."""

from __future__ import annotations

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from urllib.parse import urlsplit

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.states import Crashed

from ..logs import log
from ..prefect_environment import ADDRESS_FILE, configured_api, embedded_api, embedded_home
from ..scratch import locked, scratch_folder
from ..settings import Settings
from ..text import describe
from .circuit_breaker import best_effort
from .history import history_kept
from .server import prefect_server, ui_address
from .session import connected_to

# Above Prefect's own 4200, and below the ports that the system hands out for outgoing connections.
_PORTS = range(4201, 5000)
# The server of a command that was killed ends by itself within this time.
_LINGERING_SECONDS = 12


@contextmanager
def prefect_api(out: str, settings: Settings) -> Iterator[None]:
    """The configured API, or else the output's own server."""
    if configured_api():
        yield
        return
    log.info("no Prefect API is configured; starting a server for this command")
    with ExitStack() as stack:
        try:
            url = stack.enter_context(_lasting_server(out))
        except OSError as error:
            log.warning("this command's UI will keep no history", error=describe(error))
            url = stack.enter_context(prefect_server(stack.enter_context(scratch_folder(settings.scratch))))
        stack.enter_context(connected_to(url))
        stack.enter_context(history_kept(settings))
        best_effort("the end of dead runs", settings.retries.prefect_seconds, _end_dead_runs)
        log.info("the Prefect UI is open", url=ui_address(url))
        yield


@contextmanager
def _lasting_server(out: str) -> Iterator[str]:
    """Raises an OSError if another command has it running."""
    home = embedded_home(out)
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with locked(home / ".lock", 0), prefect_server(home, _port(out)) as url:
        (home / ADDRESS_FILE).write_text(url)
        yield url


def _port(out: str) -> int | None:
    """The one that it had, unless another program has taken that."""
    if port := urlsplit(embedded_api(out) or "").port:
        deadline = time.monotonic() + _LINGERING_SECONDS
        while time.monotonic() < deadline:
            if _is_free(port):
                return port
            time.sleep(0.2)
    first = int(embedded_home(out).name, 16) % len(_PORTS)
    return next(filter(_is_free, chain(_PORTS[first:], _PORTS[:first])), None)


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def _end_dead_runs() -> None:
    """Whatever the database shows as running belonged to a command that was killed."""
    unfinished = FlowRunFilter.model_validate({"state": {"type": {"any_": ["PENDING", "RUNNING"]}}})
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=unfinished):
            client.set_flow_run_state(run.id, Crashed(message="the command was killed during this run"), force=True)
