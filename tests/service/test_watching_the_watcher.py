"""A real `watch`, seen through its metrics, its health, systemd's socket and its embedded server."""

import os
import re
import socket
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx
import yaml
from prometheus_client.parser import text_string_to_metric_families

from agri_destripe.ingest.liveness import Liveness
from agri_destripe.orchestration.server import free_port
from agri_destripe.orchestration.session import connected_to
from agri_destripe.prefect_environment import embedded_api, embedded_home
from tests.support import COMMAND, ROOT, SMALL, background, cli, eventually, keys
from tests.system.services import api_client
from tests.tiny import NAME, TINY, content, name_of, quick, run


def test_metrics_health_and_the_watchdog(api, tmp_path, out):
    inbox, port = tmp_path / "in", free_port()
    run(replace(TINY, platform="FY4A").write(tmp_path)[0], out)
    replace(SMALL, start=datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=6)).write(inbox)
    (inbox / NAME).write_bytes(content())
    (inbox / name_of(1)).write_bytes(b"")

    def get(path):
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/{path}")
        return httpx.Response(0)

    def samples():
        families = text_string_to_metric_families(get("metrics").text)
        return {
            (s.name.removeprefix("agri_destripe_"), *s.labels.values()): s.value for f in families for s in f.samples
        }

    variables = {"AGRI_DESTRIPE_MONITORING__METRICS_PORT": str(port), "AGRI_DESTRIPE_WATCH__SCAN_SECONDS": "0.2"}
    variables |= {"NOTIFY_SOCKET": f"@agri-destripe-test-{port}", "WATCHDOG_USEC": "1000000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0agri-destripe-test-{port}")
        systemd.settimeout(90)
        with background([*COMMAND, "watch", inbox, "--out", out], tmp_path / "log", env=os.environ | variables):
            assert [systemd.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
            systemd.close()  # Unread, its queue would fill up, and each further message would wait for room.
            eventually(lambda: samples().get(("run_seconds_count",)) == 3)
            found = eventually(lambda: ("stripes_kelvin", "C09", "FY4B", "REGC", "4000") in (now := samples()) and now)
            assert (found["granules_total", "published"], found["granules_total", "rejected"]) == (2, 1)
            assert (found[("latency_seconds_count",)], found[("backlog_granules",)]) == (1, 0), "one is a backfill"
            assert (
                found["stripes_counts", "C09", "FY4B", "REGC", "4000"]
                > 3 * found["error_left_counts", "C09", "FY4B", "REGC", "4000"] / 2
            )
            assert {key[1] for key in found if key[0] == "last_granule_age_seconds"} == {"FY4A", "FY4B"}
            rules = yaml.safe_load((ROOT / "deploy/prometheus-rules.yaml").read_text())["groups"][0]["rules"]
            assert set(re.findall(r"agri_destripe_(\w+)", str(rules))) <= {key[0] for key in found}
            assert (get("healthz").status_code, get("other").status_code) == (200, 404)
            inbox.rename(tmp_path / "gone")
            eventually(lambda: get("healthz").status_code == 503 and "scan failed" in get("healthz").text)
            (tmp_path / "gone").rename(inbox)
            eventually(lambda: get("healthz").status_code == 200)


def test_only_a_loop_that_has_stopped_starves_the_watchdog(monkeypatch):
    liveness, now = Liveness(quick()), time.monotonic()
    liveness.scanned()
    monkeypatch.setattr(time, "monotonic", lambda: now + 200)
    assert (liveness.is_stuck, liveness.trouble) == (False, "no scan has ended for 200 s")
    monkeypatch.setattr(time, "monotonic", lambda: now + 800)
    assert liveness.is_stuck


def test_a_port_in_use_is_wrong_usage(tmp_path, out, monkeypatch):
    (tmp_path / "in").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__METRICS_PORT", str(taken.getsockname()[1]))
        result = cli("watch", tmp_path / "in", "--out", out)
    assert (result.exit_code, "monitoring.metrics_port" in result.stderr) == (2, True)


def test_the_embedded_server_starts_only_for_work_repeats_none_and_keeps_its_history_and_address(
    prefect_url, tmp_path, out, monkeypatch
):
    """Its database is empty at first, as after a wipe, and knows nothing of the run on the other server."""
    (inbox := tmp_path / "in").mkdir()
    command = [*COMMAND, "watch", inbox, "--out", out]
    assert cli(*command[3:], "--once").stdout == "nothing new\n"
    (inbox / name_of(2)).write_bytes(content(slot=2))
    with monkeypatch.context() as elsewhere, connected_to(prefect_url):
        elsewhere.setenv("PREFECT_API_URL", prefect_url)
        assert cli(*command[3:], "--once").stdout == "1 published\n"
    assert not embedded_home(str(out)).exists()
    (inbox / NAME).write_bytes(content("garbled"))
    first = subprocess.run([*command, "--once"], capture_output=True, text=True)
    url = embedded_api(str(out))
    assert (first.stdout, url.removesuffix("/api") in first.stderr) == ("1 quarantined\n", True)
    assert "the Prefect UI is open" in first.stderr
    assert "granule=" in first.stderr.splitlines()[-1], "nothing follows the work"
    assert f"{url.removesuffix('/api')}/v2/runs/flow-run/" in cli("status", "--out", out).stdout
    (inbox / name_of(1)).write_bytes(content(slot=1))
    with background(command, tmp_path / "log"), api_client(url) as api:
        eventually(lambda: len(keys(out, "ledger", ".published.json")) == 2)
        runs = api.post("/flow_runs/filter", json={"sort": "START_TIME_ASC"}).json()
        tasks = api.post("/task_runs/filter", json={"flow_runs": {"id": {"any_": [runs[0]["id"]]}}}).json()
    assert (len(runs), runs[0]["state_name"]) == (2, "Quarantined")
    assert {task["name"]: task["state_name"] for task in tasks}["record"] == "Completed"
