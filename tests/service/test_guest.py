"""The library leaves the program that calls it as it was."""

import json
import os
import subprocess
import sys

import pytest

from agri_destripe.prefect_environment import ENVIRONMENT
from tests.support import eventually
from tests.tiny import NAME, content

# Prefect's telemetry stays off without our variables.
QUIET = """
server.analytics_enabled = false
cloud.enable_orchestration_telemetry = false
telemetry.enable_resource_metrics = false
"""


@pytest.fixture
def host(tmp_path):
    """Runs a user's program beside a good and a bad granule, with none of our variables set, and gives its output."""
    (tmp_path / NAME).write_bytes(content())
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad" / NAME).write_bytes(content("cut"))
    (tmp_path / "prefect.toml").write_text(QUIET)

    def run(program):
        bare = {
            name: value for name, value in os.environ.items() if name not in ENVIRONMENT and "proxy" not in name.lower()
        }
        done = subprocess.run([sys.executable, "-c", program, NAME], env=bare, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_keys_given_to_one_call_do_not_reach_the_next(api, s3, host):
    seen = []
    s3.quirk = lambda _, __, headers: seen.append(headers["Authorization"].split("Credential=")[1].split("/")[0])
    host("""
import sys, agri_destripe
store = {"url": "s3://drop"}
keyed = store | {"access_key_id": "first", "secret_access_key": "hush"}
agri_destripe.process("s3://drop/" + sys.argv[1], "out", settings={"stores": {"in": keyed}})
agri_destripe.granule_flow("s3://drop/" + sys.argv[1], "out", {"stores": {"in": store}}, return_state=True)
""")
    assert (seen[0], seen[-1]) == ("first", "testing")


def test_no_import_or_call_sets_an_environment_variable(served, webhook, host):
    host(f"""
import os, sys
before = dict(os.environ)
import agri_destripe, destripe_core, numpy, xarray
destripe_core.detect(numpy.random.default_rng(0).random((64, 64)))
product = agri_destripe.process(sys.argv[1], "out").product
xarray.open_dataset(product, engine="agri_destripe").load()
agri_destripe.process("bad/" + sys.argv[1], "out", settings={{"monitoring": {{"webhook_url": "{webhook.url}"}}}})
if {served}:
    agri_destripe.outcome_of(agri_destripe.granule_flow(sys.argv[1], "out", return_state=True))
assert os.environ == before, os.environ.items() ^ before.items()
""")
    assert len(webhook.texts) == 1


@pytest.mark.parametrize(
    "set_up",
    [
        "",
        "logging.basicConfig(filename='log', filemode='w', level='INFO'); logging.getLogger('uvicorn').setLevel(1)",
        "from prefect import flow; logging.getLogger().setLevel('INFO'); logging.getLogger('prefect').setLevel(15)",
    ],
    ids=["none", "its own", "Prefect's"],
)
def test_process_leaves_the_hosts_logging_as_it_is(api, host, set_up):
    run = host(f"""
import logging, sys
{set_up}
def state():
    loggers = [logging.getLogger(name) for name in names]
    return [(one.level, one.propagate, [(to, to._closed) for to in one.handlers]) for one in loggers]
names = ["", *logging.Logger.manager.loggerDict]
before = state()
import agri_destripe
print(agri_destripe.process(sys.argv[1], "out").flow_run)
assert state() == before
""").strip()
    logs = api.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run]}}}).json()
    assert any("was published" in line["message"] for line in logs)


def test_a_subflow_has_our_heartbeat_and_time_limits_whatever_the_hosts_pace(api, host, tmp_path):
    (tmp_path / "prefect.toml").write_text(QUIET + "agri_destripe.heartbeat_frequency = 3600\n")
    run, *timeouts = json.loads(
        host("""
import json, sys, threading
from prefect import flow
from prefect.settings import get_current_settings
import agri_destripe
from agri_destripe.orchestration import granule, hosting

beats, timeouts, emit, work = threading.Semaphore(0), [], hosting.emit_event, granule.process_granule
hosting.HEARTBEAT_SECONDS = 0.5
hosting.emit_event = lambda *event: (emit(*event), beats.release())

def slow(*arguments):
    timeouts.append(get_current_settings().api.request_timeout)
    assert beats.acquire(timeout=60) and beats.acquire(timeout=60)
    return work(*arguments)

granule.process_granule = slow

@flow
def theirs():
    run = agri_destripe.granule_flow(sys.argv[1], "out").flow_run
    print(json.dumps([run, *timeouts, get_current_settings().api.request_timeout]))

theirs()
""")
    )
    assert timeouts == [20, 60]
    # As the automation for dead runs selects them.
    wanted = {
        "event": {"name": ["prefect.flow-run.heartbeat"]},
        "resource": {"id": [f"prefect.flow-run.{run}"]},
        "related": {"labels": {"prefect.resource.role": "flow", "prefect.resource.name": "destripe-granule"}},
    }
    eventually(lambda: api.post("/events/filter", json={"filter": wanted}).json()["total"] >= 3)
