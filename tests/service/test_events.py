"""Each granule's event reaches a real Prefect server once, even if that was down at the time."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from http.server import BaseHTTPRequestHandler
from threading import Thread
from types import SimpleNamespace

import httpx
import pytest

from agri_destripe.orchestration import circuit_breaker
from agri_destripe.orchestration.announcing import announce, send_missed
from agri_destripe.orchestration.granule import flow_runner
from agri_destripe.orchestration.outbox import Outbox
from agri_destripe.orchestration.server import free_port
from agri_destripe.orchestration.service import Service
from agri_destripe.orchestration.session import connected_to
from agri_destripe.orchestration.watch import scan_flow
from agri_destripe.outcome import Outcome
from tests.support import COMMAND, eventually
from tests.system.services import http_server
from tests.tiny import NAME, content, quick


@pytest.fixture
def source(tmp_path):
    (folder := tmp_path / "风云\u3000in").mkdir()
    (folder / NAME).write_bytes(content())
    return folder / NAME


@pytest.fixture
def door(api, prefect_url):
    """Stands before the server's route for events. It answers with `refusal` if that is set, and keeps what passes."""
    door = SimpleNamespace(refusal=None, passed=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = httpx.get(prefect_url.removesuffix("/api") + self.path)
            self.send_response_only(answer.status_code)
            self.end_headers()
            self.wfile.write(answer.content)

        def do_POST(self):
            events = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not door.refusal:
                door.passed += events
            self.send_response_only(door.refusal or httpx.post(f"{prefect_url}/events", json=events).status_code)
            self.end_headers()

    with http_server(Handler) as url, connected_to(f"{url}/api"):
        yield door


def events_about(api, source):
    wanted = {"event": {"prefix": ["agri-destripe.granule."]}, "resource": {"id": [f"agri-destripe.granule.{NAME}"]}}
    events = api.post("/events/filter", json={"filter": wanted}).json()["events"]
    return [event for event in events if event["payload"]["input"] == str(source)]


def watch_until_sent(inbox, out):
    service = Service(inbox, out, quick(watch={"scan_seconds": 0.2}))
    (thread := Thread(target=copy_context().run, args=(service.run_forever,))).start()
    try:
        eventually(lambda: not Outbox(out, quick()).waiting())
    finally:
        service.watcher.stop()
        thread.join()


def watch_once(inbox, out):
    subprocess.run([*COMMAND, "watch", inbox, "--out", out, "--once"], check=True)


@pytest.mark.parametrize("resume", [watch_until_sent, watch_once, scan_flow])
def test_an_event_missed_in_an_outage_is_sent_with_no_new_granule(api, source, out, resume):
    with connected_to(f"http://127.0.0.1:{free_port()}/api"):
        outcome = flow_runner(str(out), quick(retries={"prefect_seconds": 1}))(str(source))
    assert (outcome.status, len(Outbox(str(out), quick()).waiting())) == ("published", 1)
    resume(str(source.parent), str(out))
    (event,) = eventually(lambda: events_about(api, source))
    assert (event["event"], event["payload"]["product"]) == ("agri-destripe.granule.published", outcome.product)
    assert not Outbox(str(out), quick()).waiting()


def test_the_payload_has_the_exact_paths(api, source):
    outcome = flow_runner(str(source.parent / "out"), quick())(str(source))
    (event,) = eventually(lambda: events_about(api, source))
    assert [event["payload"][name] for name in ("product", "provenance")] == [outcome.product, outcome.provenance]
    assert f"prefect.flow-run.{outcome.flow_run}" in [related["prefect.resource.id"] for related in event["related"]]


def test_events_wait_until_the_server_takes_them_and_are_then_not_sent_again(door, place):
    door.refusal, inputs = 401, [f"/in/{number}" for number in range(6)]
    with ThreadPoolExecutor(3) as pool:
        for name in inputs:
            pool.submit(copy_context().run, announce, Outcome.failure(name, "v1", "why"), place, quick())
    send_missed(place, quick())
    assert (len(Outbox(place, quick()).waiting()), door.passed, circuit_breaker.is_failing()) == (6, [], False)
    door.refusal = None
    announce(Outcome.failure("s3://user:hush@drop/\udcff", "v1", "why"), place, quick())
    send_missed(place, quick())
    assert sorted(event["payload"]["input"] for event in door.passed) == [*inputs, "s3://***@drop/\\udcff"]


def test_the_outbox_needs_no_right_to_delete_and_an_empty_one_costs_one_read(door, s3):
    door.refusal = 401
    announce(Outcome.failure("/in/one", "v1", "why"), "s3://products", quick())
    door.refusal = None
    s3.requests.clear()
    send_missed("s3://products", quick())
    assert (len(door.passed), s3.requests["DELETE"]) == (1, 0)
    s3.requests.clear()
    send_missed("s3://products", quick())
    assert s3.requests == {"GET": 1}
