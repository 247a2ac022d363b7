"""The alerts that Prefect sends, from a real server to a webhook on loopback: each once, and within its stated delay.

They are all set off together, since the slowest takes two minutes.
"""

import os
import subprocess
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from dotenv import dotenv_values

from agri_destripe.orchestration.server import prefect_server
from tests.support import COMMAND, ROOT, background, eventually
from tests.system.services import BIN, api_client, postgres, webhook_server
from tests.tiny import NAME, content

pytestmark = pytest.mark.system
SILENCE_SECONDS, PENDING_SECONDS = 30, 20
# `deploy`, with a shorter wait than the 15 minutes for a run that never starts.
DEPLOY = f"""
from agri_destripe.orchestration import automations
from agri_destripe.__main__ import main
automations._PENDING_SECONDS = {PENDING_SECONDS}
main()
"""
HEARTBEATS = {"event": {"name": ["prefect.flow-run.heartbeat"]}, "related": {"id": ["prefect.tag.collection:doomed"]}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """`began` has the time of the cause of each alert, by words that it must hold."""
    folder, began = tmp_path_factory.mktemp("alerts"), {}
    with ExitStack() as stack:
        hook, database = stack.enter_context(webhook_server()), stack.enter_context(postgres(folder))
        url = stack.enter_context(
            prefect_server(folder / "server", None, {"PREFECT_SERVER_DATABASE_CONNECTION_URL": database})
        )
        variables = os.environ | dotenv_values(ROOT / "deploy/worker.env") | {"PREFECT_API_URL": url}
        variables["AGRI_DESTRIPE_MONITORING__SILENCE_MINUTES"] = str(SILENCE_SECONDS / 60)
        variables["AGRI_DESTRIPE_MONITORING__GATHER_SECONDS"] = "1"

        def run(*command, **more):
            subprocess.run(command, env=variables | more, cwd=folder, capture_output=True, timeout=120)

        run(COMMAND[0], "-c", DEPLOY, "deploy", AGRI_DESTRIPE_MONITORING__WEBHOOK_URL=hook.url)
        (folder / "in").mkdir()
        (folder / "in" / NAME).write_bytes(content("garbled"))
        # Its output is blocked, so that its run waits in a retry until it is killed.
        (folder / "blocked").mkdir()
        (folder / "blocked" / "published").touch()
        (folder / NAME).write_bytes(content())
        blocked = [*COMMAND, "process", NAME, "--out", "blocked", "--collection", "doomed"]
        patient = variables | {"AGRI_DESTRIPE_RETRIES__DELAY_SECONDS": "999"}
        worker = [BIN / "prefect", "worker", "start", "--pool", "agri-destripe", "--work-queue", "batch"]
        with (
            api_client(url) as api,
            background(blocked, folder / "doomed.log", env=patient, cwd=folder) as doomed,
            background(worker, folder / "worker.log", env=variables, cwd=folder) as working,
            background([*COMMAND, "watch", "in", "--out", "out"], folder / "log", env=variables, cwd=folder) as watch,
        ):
            eventually(lambda: list(folder.glob("out/ledger/**/*.json")))
            began["granule quarantined"] = began["silent feed: collection v1"] = time.time()
            flow_id = api.post("/flows/", json={"name": "destripe-granule"}).json()["id"]
            api.post("/flow_runs/", json={"flow_id": flow_id, "state": {"type": "PENDING"}}).raise_for_status()
            began["the run never started"] = time.time()
            eventually(lambda: api.post("/events/filter", json={"filter": HEARTBEATS}).json()["events"])
            doomed.kill()
            began["stopped answering"] = time.time()
            for name, flow in (
                ("reprocess", "campaign_flow('missing', 'out'"),
                ("health report", "health_flow('s3:/'"),
            ):
                program = (
                    f"from agri_destripe.orchestration.{flow.partition('_')[0]} import *; {flow}, return_state=True)"
                )
                run(COMMAND[0], "-c", program)
                began[f"run failed: {name}"] = time.time()
            eventually(lambda: any("silent feed" in text for text in hook.texts))
            for process in (working, watch):
                process.kill()
            began |= dict.fromkeys(("dead worker", "dead watcher", "and no watcher is running"), time.time())
        eventually(lambda: all(any(words in text for text in hook.texts) for words in began), 200)
        yield SimpleNamespace(hook=hook, began=began)


@pytest.mark.parametrize(
    ("words", "seconds"),
    [
        ("granule quarantined", 60),
        ("silent feed: collection v1", SILENCE_SECONDS + 60),
        ("and no watcher is running", SILENCE_SECONDS + 60),
        ("run failed: reprocess", 60),
        ("run failed: health report", 60),
        ("stopped answering", 180),
        ("the run never started", PENDING_SECONDS + 60),
        ("dead worker", 120),
        ("dead watcher", 180),
    ],
)
def test_it_comes_once_and_within_the_manuals_delay(site, words, seconds):
    (posted,) = (at for at, text in zip(site.hook.times, site.hook.texts, strict=True) if words in text)
    print(f"{words}: after {posted - site.began[words]:.0f} s")
    assert posted - site.began[words] < seconds


def test_nothing_else_is_posted(site):
    assert len(site.hook.texts) == len(site.began), site.hook.texts
