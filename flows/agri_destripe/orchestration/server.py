"""A Prefect server of our own, for when none is configured."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from ..prefect_environment import NO_TELEMETRY

_START_SECONDS = 180
# Runs the server until its standard input closes, which it does however its parent ends.
_PROGRAM = """
import os, signal, sys, threading
from prefect.cli import app
def follow_parent():
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait(10)
    os._exit(1)
threading.Thread(target=follow_parent, daemon=True).start()
sys.argv[0] = "prefect"
app()
"""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def prefect_server(home: Path, port: int | None = None, environment: Mapping[str, str] | None = None) -> Iterator[str]:
    """Run a server on loopback with its database in `home`, and yield its API's URL."""
    port = port or free_port()
    url = f"http://127.0.0.1:{port}/api"
    home.mkdir(parents=True, exist_ok=True)
    # None of the user's Prefect settings: they could point this server at a database that is not its own.
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")} | NO_TELEMETRY
    variables |= {
        "PREFECT_HOME": str(home.absolute()),
        "PREFECT_API_URL": url,
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home.absolute() / "ui"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": url.removesuffix("/api"),
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": str(14 * 86400),
        **(environment or {}),
    }
    command = [sys.executable, "-c", _PROGRAM, "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with (home / "server.log").open("wb") as log:
        process = subprocess.Popen(
            command, env=variables, cwd=home, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
        )
    with process:  # Leaving closes its standard input, and waits.
        deadline = time.monotonic() + _START_SECONDS
        while not _healthy(url):
            if process.poll() is not None or time.monotonic() > deadline:
                last = (home / "server.log").read_text(errors="replace").strip().splitlines()[-1:]
                raise OSError(f"the Prefect server did not start: {''.join(last)}")
            time.sleep(0.2)
        yield url


def ui_address(api_url: str) -> str:
    return f"{api_url.removesuffix('/api')}/v2/runs"


def _healthy(url: str) -> bool:
    with suppress(OSError), build_opener(ProxyHandler({})).open(f"{url}/health", timeout=2):
        return True
    return False
