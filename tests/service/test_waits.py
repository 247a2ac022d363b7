"""No store, lock, Prefect API or Dask cluster can hold a granule or a campaign without limit."""

import subprocess
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import httpx
import pytest

from agri_destripe import scratch
from agri_destripe.storage.local import LocalStore
from tests.support import COMMAND, background, eventually, keys, problems_in
from tests.system.services import http_server
from tests.tiny import NAME, content, name_of, run


@pytest.fixture
def sources(tmp_path):
    (tmp_path / "in").mkdir()
    for slot in range(3):
        (tmp_path / "in" / name_of(slot)).write_bytes(content("good", 0, slot))
    return sorted((tmp_path / "in").iterdir())


@pytest.fixture
def ended():
    """What hangs in a test waits for this."""
    yield (event := threading.Event())
    event.set()


@pytest.mark.parametrize(
    ("method", "key", "step"),
    [("open", NAME, "fetch"), ("open", "names/", "look up"), ("write", "published/", "publish")],
)
def test_a_store_that_hangs_fails_the_step_and_the_next_run_succeeds(
    sources, out, monkeypatch, ended, method, key, step
):
    run(sources[1], out)  # So that the limit is not spent on starting the child.
    real = getattr(LocalStore, method)
    with monkeypatch.context() as patch:
        patch.setattr(
            LocalStore,
            method,
            lambda store, at, *more: (at.startswith(key) and ended.wait() and 1 / 0) or real(store, at, *more),
        )
        outcome = run(sources[0], out, retries={"count": 0, "step_timeout_seconds": 2})
    assert (outcome.status, f"the step {step!r} was given up" in outcome.reason) == ("failed", True)
    assert (run(sources[0], out).status, problems_in(out)) == ("published", [])


def test_a_lock_that_is_never_let_go_ends_the_publication_and_the_record(sources, out, monkeypatch):
    run(sources[1], out)
    monkeypatch.setattr(scratch, "_LOCK_SECONDS", 0.2)
    with scratch.locked(out / ".staging" / ".commit"):
        assert "another process holds the lock" in run(sources[0], out).reason
    assert run(sources[0], out).status == "published"


@pytest.mark.parametrize(
    ("hangs_at", "seconds"), [("/", "1"), ("/artifacts", "5")], ids=["from the start", "at the end of a run"]
)
def test_a_prefect_api_that_hangs_is_given_up_once_and_then_left_alone(
    prefect_url, sources, out, monkeypatch, ended, hangs_at, seconds
):
    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if hangs_at in self.path:
                return ended.wait()
            headers = {"Content-Type": "application/json"}
            answer = httpx.request(
                self.command, prefect_url.removesuffix("/api") + self.path, content=body, headers=headers
            )
            self.send_response_only(answer.status_code)
            self.end_headers()
            return self.wfile.write(answer.content)

        do_GET = do_POST = do_PATCH = handle_any

    with http_server(Handler) as url:
        monkeypatch.setenv("PREFECT_API_URL", f"{url}/api")
        monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__PREFECT_SECONDS", seconds)
        done = subprocess.run(
            [*COMMAND, "process", *sources, "--out", out], capture_output=True, text=True, timeout=100
        )
        ended.set()
    assert [line.split()[0] for line in done.stdout.splitlines() if ".HDF: " in line] == ["published"] * 3
    assert (done.returncode, 1 <= done.stderr.count("going on without it") <= 2) == (0, True), done.stderr


def test_a_campaign_stops_when_dask_has_no_workers_and_can_be_resumed(api, sources, tmp_path, out, monkeypatch):
    from agri_destripe.orchestration.server import free_port

    monkeypatch.setenv("AGRI_DESTRIPE_CAMPAIGN__IDLE_SECONDS", "0.5")
    port, log = free_port(), tmp_path / "dask.log"
    scheduler = [
        Path(COMMAND[0]).with_name("dask"),
        "scheduler",
        "--port",
        port,
        "--host",
        "127.0.0.1",
        "--no-dashboard",
    ]
    with background([*scheduler, "--dashboard-address", "127.0.0.1:0"], log):
        eventually(lambda: "Scheduler at" in log.read_text())
        command = [*COMMAND, "reprocess", tmp_path / "in", "--out", out, "--dask", f"tcp://127.0.0.1:{port}"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "has had no worker for 0.5 s" in done.stderr) == (1, True), done.stderr
    assert [key.split(".")[-2] for key in keys(out, "campaigns", ".json")] == ["plan"]
