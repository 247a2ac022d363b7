"""Prefect's own settings, as far as they are needed before it is imported, or without importing it at all."""

from __future__ import annotations

import hashlib
import ipaddress
import os
import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dotenv import dotenv_values

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}
# The least that Prefect allows. The automation for dead runs waits for three.
HEARTBEAT_SECONDS = 30
ENVIRONMENT = NO_TELEMETRY | {
    "PREFECT_FLOWS_HEARTBEAT_FREQUENCY": str(HEARTBEAT_SECONDS),
    # By default one call to an API that hangs takes seven minutes.
    "PREFECT_API_REQUEST_TIMEOUT": "20",
    "PREFECT_CLIENT_MAX_RETRIES": "2",
}
ADDRESS_FILE = "address"
_URL = "PREFECT_API_URL"


def set_environment() -> None:
    """For the command alone, which owns its process, and before Prefect is imported. Its children inherit this."""
    os.environ.update(ENVIRONMENT | os.environ)
    listed = [entry for entry in (os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")).split(",") if entry]
    near = [urlsplit(url).hostname or "" for url in ("http://127.0.0.1", configured_api() or "") if is_near(url)]
    if "*" not in listed:
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys(listed + near))


def is_near(url: str) -> bool:
    """Whether the host is this machine or on its own network, and so must not be asked for through a proxy."""
    try:
        host = urlsplit(url).hostname or ""
    except ValueError:
        return False
    try:
        return ipaddress.ip_address(host).is_private
    except ValueError:
        return bool(host) and ("." not in host or host.endswith((".local", ".internal", ".svc")))


def run_address(flow_run: str, out: str | None = None) -> str | None:
    """A run's page in the UI of the configured server, or else of the one that was embedded for the output `out`."""
    api = configured_api() or (embedded_api(out) if out else None)
    ui = os.environ.get("PREFECT_UI_URL") or (api or "").rstrip("/").removesuffix("/api")
    return f"{ui.rstrip('/').removesuffix('/v2')}/v2/runs/flow-run/{flow_run}" if ui else None


def embedded_home(out: str) -> Path:
    """Where the embedded server for an output keeps its database. SQLite cannot live in a bucket, or safely on NFS."""
    place = out.rstrip("/") if "://" in out else os.path.realpath(out)
    return _prefect_home() / "agri-destripe" / hashlib.sha256(os.fsencode(place)).hexdigest()[:12]


def embedded_api(out: str) -> str | None:
    """The URL that it last had."""
    try:
        return (embedded_home(out) / ADDRESS_FILE).read_text().strip() or None
    except OSError:
        return None


def _prefect_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()


def configured_api() -> str | None:
    """The API's URL, from the places where Prefect looks for it and in the same order."""
    if _URL in os.environ:
        return os.environ[_URL] or None
    try:
        from_dotenv = dotenv_values(".env").get(_URL)
    except (OSError, ValueError):
        from_dotenv = None
    profiles = _toml(Path(os.environ.get("PREFECT_PROFILES_PATH", _prefect_home() / "profiles.toml")))
    active = os.environ.get("PREFECT_PROFILE") or profiles.get("active")
    found = (
        from_dotenv
        or _toml(Path("prefect.toml")).get("api", {}).get("url")
        or _toml(Path("pyproject.toml")).get("tool", {}).get("prefect", {}).get("api", {}).get("url")
        or profiles.get("profiles", {}).get(active, {}).get(_URL)
    )
    return str(found) if found else None


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
