"""The granule flow on a real Prefect server."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from agri_destripe.granule.worker import Worker, steps
from agri_destripe.orchestration.history import history_kept
from agri_destripe.prefect_environment import ENVIRONMENT
from agri_destripe.settings import Settings
from tests.support import COMMAND, cli, eventually, process


@pytest.fixture
def calls(monkeypatch):
    """The steps sent to the worker. The first try at C09 meets a fault."""
    made, real = [], Worker.run

    def call(self, function, *arguments):
        made.append(arguments[2].name if function == steps.correct_band else function.name)
        if made[-1] == "C09" and made.count("C09") == 1:
            raise OSError("the disk hiccuped")
        return real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", call)
    return made


def of_run(api, kind, outcome):
    key = {"logs": {"logs": {"flow_run_id": {"any_": [outcome["flow_run"]]}}}}
    return api.post(
        f"/{kind}/filter", json=key.get(kind, {"flow_runs": {"id": {"any_": [outcome["flow_run"]]}}})
    ).json()


def test_a_band_that_fails_once_is_retried_as_its_own_task(api, calls, granule, out):
    code, (outcome,) = process(granule, "--out", out)
    assert (code, [calls.count(step) for step in ("C08", "C09", "C14", "fit_geometry")]) == (0, [1, 2, 1, 1])
    run = api.get(f"/flow_runs/{outcome['flow_run']}").json()
    assert (run["name"], run["state_name"]) == ("FY4B REGC 2025-01-15 06:00:00 4000 m", "Published")
    assert json.loads(Path(outcome["provenance"]).read_text())["properties"]["destripe:flow_run"] == run["id"]

    def bands():
        found = {task["name"]: (task["state_name"], task["run_count"]) for task in of_run(api, "task_runs", outcome)}
        return [found.get(band) for band in ("C08", "C09", "C14")]

    eventually(lambda: bands() == [("Clean", 1), ("Corrected", 2), ("Corrected", 1)])
    assert cli("verify", outcome["product"]).exit_code == 0


def test_every_task_is_on_record_before_a_server_of_our_own_would_stop(api, granule, out):
    with history_kept(Settings()):
        _, (outcome,) = process(granule, "--out", out)
    found = {task["name"]: task["state_type"] for task in of_run(api, "task_runs", outcome)}
    assert ("record" in found, set(found.values())) == (True, {"COMPLETED"})
    assert api.post("/task_runs/count", json={"task_runs": {"name": {"like_": "end of command"}}}).json() == 0


def test_without_a_server_the_same_fault_is_retried_too(calls, granule, out):
    assert process(granule, "--out", out)[0] == 0
    assert calls.count("C09") == 2


def test_a_lasting_fault_fails_after_its_retries(served, calls, granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__COUNT", "0")
    code, (outcome,) = process(granule, "--out", out)
    assert (code, outcome["status"], outcome["reason"]) == (1, "failed", "OSError: the disk hiccuped")


def test_a_bad_file_and_a_refusal_are_not_retried(api, calls, granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_BANDS__C09__METHOD", "none")
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION", "1e9")
    _, (held,) = process(granule, "--out", out)
    granule.write_bytes(b"")
    _, (bad,) = process(granule, "--out", out)
    assert {step: calls.count(step) for step in calls if calls.count(step) > 1} == {"read_header": 2}, "one a granule"
    states = [api.get(f"/flow_runs/{outcome['flow_run']}").json()["state"] for outcome in (held, bad)]
    assert [(state["name"], state["message"]) for state in states] == [
        ("Quarantined", held["reason"]),
        ("Rejected", "the file is empty"),
    ]


def test_each_log_line_appears_once_on_the_console_and_once_in_the_run(api, granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_LOGS__FORMAT", "json")
    run = subprocess.run(
        [*COMMAND, "process", granule, "--out", out, "--json"], capture_output=True, text=True, check=True
    )
    console = [json.loads(line) for line in run.stderr.splitlines()]
    assert sorted(line["event"] for line in console) == ["band clean", "band corrected", "band corrected", "published"]
    logged = of_run(api, "logs", json.loads(run.stdout))
    sentences = sorted(line["message"] for line in logged if not line["message"].startswith(("Beginning", "View at")))
    assert [sentence.partition(":")[0] for sentence in sentences] == [
        "C08 was left as it came",
        "C09 was corrected by scanline. It had",
        "C14 was corrected by scanline. It had",
        "FY4B REGC 2025-01-15 06",
    ]


def test_refused_bands_are_red_and_pictured(api, granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION", "1e9")
    _, (held,) = process(granule, "--out", out)

    def bands():
        found = {task["name"]: (task["state_type"], task["state_name"]) for task in of_run(api, "task_runs", held)}
        return [found.get(band) for band in ("C08", "C09", "C14")]

    eventually(lambda: bands() == [("COMPLETED", "Clean"), ("FAILED", "Refused"), ("FAILED", "Refused")])
    assert Image.open(held["quicklook"]).size == (1100, 2 * 664)


def test_the_command_turns_telemetry_off_before_prefect_is_imported(tmp_path):
    (tmp_path / "prefect.toml").write_text("[server]\nanalytics_enabled = false\n")
    bare = {name: value for name, value in os.environ.items() if name not in ENVIRONMENT}
    program = f"""
import atexit, os, sys
from agri_destripe.__main__ import main
atexit.register(lambda: print("prefect" in sys.modules, *(os.environ[name] for name in {list(ENVIRONMENT)})))
main()
"""
    run = subprocess.run([sys.executable, "-c", program, "--version"], env=bare, capture_output=True, text=True)
    assert run.stdout.split()[1:] == ["False", *ENVIRONMENT.values()], run.stderr
