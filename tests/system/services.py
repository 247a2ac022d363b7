"""Real servers on loopback, each for the length of a `with`."""

import json
import os
import pwd
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from types import SimpleNamespace

import httpx
from botocore.exceptions import BotoCoreError, ClientError

from agri_destripe.orchestration.server import free_port
from agri_destripe.storage import open_store
from tests.isolation import NO_ENDPOINT
from tests.support import background, eventually, new_bucket

BIN = Path(sys.executable).parent
WEED = BIN.parent / "seaweedfs/bin/weed"  # Where the Makefile installs it.


class _Patient(httpx.HTTPTransport):
    """Prefect answers 503 while its database is busy, and then drops the connection. Its own client retries too."""

    def __init__(self):
        super().__init__(limits=httpx.Limits(max_keepalive_connections=0))

    def handle_request(self, request):
        def answered():
            (response := httpx.HTTPTransport.handle_request(self, request)).read()
            return response if response.status_code != 503 else None

        return eventually(answered)


def api_client(url, **options):
    """For Prefect's REST API."""
    return httpx.Client(base_url=url, timeout=60, transport=_Patient(), **options)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def postgres(logs):
    """Yields a connection URL. PostgreSQL refuses to run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
    user, port = pwd.getpwnam("postgres").pw_uid if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, user or -1, -1)
        options = {"user": user, "cwd": folder}
        initialise = [programs / "initdb", "-D", "data", "-U", "prefect", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(initialise, check=True, capture_output=True, **options)
        serve = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", folder]
        with background(serve, logs / "postgres.log", **options):
            eventually(
                lambda: (
                    not subprocess.run([programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]).returncode
                )
            )
            yield f"postgresql+asyncpg://prefect@127.0.0.1:{port}/postgres"


@contextmanager
def seaweed(folder):
    """Yields the port of an S3 server and the URI of a bucket on it. It is the configured endpoint meanwhile."""
    (folder / "seaweed").mkdir()
    keys = {"accessKey": os.environ["AWS_ACCESS_KEY_ID"], "secretKey": os.environ["AWS_SECRET_ACCESS_KEY"]}
    identities = {
        "identities": [{"name": "test", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}]
    }
    (folder / "identities.json").write_text(json.dumps(identities))
    ports = {
        f"{part}.port{grpc}": free_port() for part in ("master", "volume", "filer", "s3") for grpc in ("", ".grpc")
    }
    command = [
        WEED, "server", "-dir=seaweed", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
        "-master.volumeSizeLimitMB=256", "-volume.max=40", "-volume.preStopSeconds=0", "-s3",
        "-s3.config=identities.json", "-s3.port.iceberg=0", *(f"-{name}={port}" for name, port in ports.items()),
    ]  # fmt: skip

    def writable_bucket():
        with suppress(BotoCoreError, ClientError, OSError):
            open_store(bucket := new_bucket()).check_writable()
            return bucket

    with background(command, folder / "seaweed.log", cwd=folder):
        os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{ports['s3.port']}"
        try:
            eventually(lambda: listening(ports["s3.port"]))
            yield ports["s3.port"], eventually(writable_bucket)
        finally:
            os.environ["AWS_ENDPOINT_URL"] = NO_ENDPOINT


@contextmanager
def http_server(handler):
    """Yields the URL of a server whose requests `handler` answers."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.handle_error = lambda *_: None  # Its clients are killed on purpose.
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()  # `shutdown` waits up to this long.
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def webhook_server():
    """Yields its `url`, the `texts` posted there with their `times`, and the `status` that it answers with."""
    hook = SimpleNamespace(texts=[], times=[], status=204)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            if hook.status == 204:
                hook.times.append(time.time())
                hook.texts.append(text)
            self.send_response_only(hook.status)
            self.end_headers()

    with http_server(Handler) as url:
        hook.url = f"{url}/hush-hush"
        yield hook


@contextmanager
def browser_page():
    """A page in the machine's Chromium."""
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        yield browser.new_page(viewport={"width": 1500, "height": 1300})
        browser.close()
