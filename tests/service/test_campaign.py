import json
import signal
import subprocess
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from tests.support import COMMAND, background, cli, deliver, eventually, keys, problems_in, process

UNMEETABLE = "AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION"


@pytest.fixture
def archive(tmp_path):
    for slot in range(4):
        deliver(tmp_path / "archive", slot, slight=True)
    return tmp_path / "archive"


def would_run(archive, out, *arguments):
    """The times of day, as HHMM."""
    result = cli("reprocess", archive, "--out", out, "--dry-run", *arguments)
    assert result.exit_code == 0, result.stderr
    return [line.split("_NOM_")[1][8:12] for line in result.stdout.splitlines()]


def reprocess(*arguments):
    result = cli("reprocess", *arguments, "--json")
    return result.exit_code, json.loads(result.stdout)


def test_selects_by_time_and_satellite_and_a_dry_run_writes_nothing(archive, out):
    assert would_run(archive, out, "--from", "2025-01-15 06:15", "--to", "2025-01-15T14:30+08:00") == ["0615", "0630"]
    assert len(would_run(archive, out, "--to", "2025-01-15", "--platform", "fy-4b")) == 4
    assert would_run(archive, out, "--platform", "FY4A") == []
    assert not out.exists()


def test_selects_by_earlier_outcome_here_or_in_the_last_collection(archive, out, monkeypatch):
    sources = sorted(archive.glob("*.HDF"))
    process(sources[0], "--out", out)
    monkeypatch.setenv(UNMEETABLE, "1e9")
    process(sources[1], "--out", out)
    assert would_run(archive, out) == would_run(archive, out, "--only", "missing,failed") == ["0630", "0645"]
    assert would_run(archive, out, "--only", "quarantined") == ["0615"]
    assert would_run(archive, out, "--only", "quarantined", "--collection", "v2") == ["0615"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--only", "lost"], "unknown status"), (["--from", "2026-01", "--to", "2025-01"], "before it begins")],
)
def test_a_wrong_selection_is_wrong_usage(archive, out, arguments, cause):
    result = cli("reprocess", archive, "--out", out, *arguments)
    assert (result.exit_code, cause in result.stderr) == (2, True)


def test_a_campaign_ends_with_a_report(api, archive, place):
    (bad := sorted(archive.glob("*.HDF"))[2]).write_bytes(b"")
    code, report = reprocess(archive, "--out", place, "--collection", "v2", "--workers", 2)
    assert (code, report["counts"], report["processed"]) == (4, {"published": 3, "rejected": 1}, 4)
    assert [(held["granule"], held["reason"]) for held in report["held"]] == [(bad.name, "the file is empty")]
    assert report["metrics"]["FY4B C09"]["noise_reduction"]["count"] == 3
    assert all(key.startswith("published/v2/") for key in keys(place))
    assert len(keys(place, "campaigns", ".report.json")) == 1
    shown = api.get("/artifacts/campaign-report/latest").json()
    assert "3 published, 1 rejected" in shown["data"]
    of_run = {"flow_runs": {"id": {"any_": [shown["flow_run_id"]]}}}
    assert {"progress": 100}.items() <= {
        a["type"]: a["data"] for a in api.post("/artifacts/filter", json=of_run).json()
    }.items()
    eventually(lambda: api.post("/task_runs/count", json=of_run).json() == 4)
    assert reprocess(archive, "--out", place, "--collection", "v2")[1]["processed"] == 0


def test_a_killed_campaign_resumes_without_redoing_work(api, tmp_path, out, monkeypatch):
    """All stay quarantined, so only the stored plan can tell which were done."""
    monkeypatch.setenv(UNMEETABLE, "1e9")
    process(*(deliver(tmp_path / "archive", slot, slight=True) for slot in range(10)), "--out", out)
    arguments = [tmp_path / "archive", "--out", out, "--only", "quarantined"]
    with background([*COMMAND, "reprocess", *arguments], tmp_path / "log") as campaign:
        eventually(lambda: len(keys(out, "ledger", ".json")) >= 12)
        campaign.kill()
    done = len(keys(out, "ledger", ".json")) - 10
    _, report = reprocess(*arguments)
    assert 0 < report["processed"] == 10 - done
    assert (report["counts"], len(keys(out, "ledger", ".json"))) == ({"quarantined": 10}, 20)


def test_ctrl_c_says_how_to_resume_and_no_band_gets_a_line(api, tmp_path, out):
    for slot in range(12):
        deliver(tmp_path / "archive", slot, slight=True)
    with background([*COMMAND, "reprocess", tmp_path / "archive", "--out", out], tmp_path / "log") as campaign:
        eventually(lambda: keys(out))
        campaign.send_signal(signal.SIGINT)
        assert campaign.wait(60) == 130
    said, done = (tmp_path / "log").read_text(), len(keys(out))
    assert "Run the same command to resume" in said and "band" not in said and "Traceback" not in said
    assert 0 < reprocess(tmp_path / "archive", "--out", out)[1]["processed"] == 12 - done


def test_a_terminal_shows_a_progress_bar(api, archive, out, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    shown = cli("reprocess", archive, "--out", out, "--to", "2025-01-15 06:15").stderr
    assert "reprocessing" in shown and "2/2" in shown


def test_the_flow_takes_a_method_and_can_be_a_dry_run(api, archive, out):
    from agri_destripe.orchestration.campaign import campaign_flow

    request = {"end": "2025-01-15 06:00", "platforms": ["fy-4b"], "method": "hmatv"}
    assert campaign_flow(str(archive), str(out), **request, dry_run=True) == [str(min(archive.glob("*.HDF")))]
    assert not out.exists()
    campaign_flow(str(archive), str(out), **request)
    assert "C09 by hmatv" in next(out.glob("published/**/*.json")).read_text()


@pytest.mark.parametrize(("gigabytes", "together"), [(1.5, False), (4, True)])
def test_a_campaign_runs_only_as_many_at_once_as_fit_into_memory(api, archive, out, monkeypatch, gigabytes, together):
    monkeypatch.setenv("AGRI_DESTRIPE_WATCH__MEMORY_GIGABYTES", str(gigabytes))
    assert reprocess(archive, "--out", out, "--workers", 4)[0] == 0
    entries = (json.loads(path.read_text()) for path in out.glob("ledger/**/*.json"))
    runs = sorted([datetime.fromisoformat(entry[end]) for end in ("started", "finished")] for entry in entries)
    assert any(later[0] < earlier[1] for earlier, later in pairwise(runs)) == together


def test_dask_local(api, archive, out):
    run = subprocess.run(
        [*COMMAND, "reprocess", archive, "--out", out, "--dask", "local"], capture_output=True, text=True
    )
    assert (run.returncode, len(keys(out))) == (0, 4), run.stderr


def test_a_campaign_on_two_dask_workers_survives_the_death_of_one(api, tmp_path, out):
    from agri_destripe.orchestration.server import free_port

    for slot in range(12):
        deliver(tmp_path / "archive", slot, slight=True)
    port, dask, log = free_port(), Path(COMMAND[0]).with_name("dask"), tmp_path / "dask.log"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [dask, "worker", f"tcp://127.0.0.1:{port}", "--nthreads", 1, "--no-nanny", *local]
    with (
        background([dask, "scheduler", "--port", port, *local], log),
        background(worker, log) as doomed,
        background(worker, log),
    ):
        eventually(lambda: log.read_text().count("Registered to") == 2)
        command = [*COMMAND, "reprocess", tmp_path / "archive", "--out", out, "--dask", f"tcp://127.0.0.1:{port}"]
        with background(command, tmp_path / "log") as campaign:
            eventually(lambda: keys(out) and psutil.Process(doomed.pid).children())
            doomed.kill()
            assert len(keys(out)) < 12
            assert campaign.wait(240) == 0, (tmp_path / "log").read_text()
    assert (len(keys(out)), problems_in(out)) == (12, [])
    assert len(keys(out, "ledger", ".published.json")) <= 12
