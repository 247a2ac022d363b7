"""`agri_destripe` from Python, and inside other people's Prefect projects."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

import agri_destripe
from tests.support import ROOT, process
from tests.tiny import NAME, content

BESIDE_THEIRS = (ROOT / "tests/user_project.py").read_text()


def test_process_returns_the_fields_of_the_command(granule, out, tmp_path):
    outcome = agri_destripe.process(granule, out, collection="mine", settings={"bands": {"C09": {"method": "none"}}})
    assert (outcome.status, [band.band for band in outcome.bands]) == ("published", ["C08", "C14"])
    (tmp_path / "mine.toml").write_text('[bands.C09]\nmethod = "none"')
    (printed,) = process(granule, "--out", out, "--collection", "mine", "--config", "mine.toml")[1]
    assert printed["product"] == outcome.product and all(hasattr(outcome, name) for name in printed)
    assert agri_destripe.process(tmp_path / "absent", out).status is agri_destripe.Status.REJECTED
    with pytest.raises(agri_destripe.SettingsError, match="did you mean 'solar'"):
        agri_destripe.process(granule, out, settings={"sollar": {}})


def test_the_flow_is_a_subflow_that_gives_its_outcome(api, tmp_path, out):
    from prefect import flow
    from prefect.runtime import flow_run

    (good := tmp_path / NAME).write_bytes(content())

    @flow
    def theirs():
        with pytest.raises(agri_destripe.NeedsAttention, match="no such file"):
            agri_destripe.granule_flow(tmp_path / "absent", out)
        return flow_run.id, agri_destripe.granule_flow(good, out), agri_destripe.process(good, out)

    @flow
    async def asynchronous():
        return agri_destripe.outcome_of(agri_destripe.granule_flow(tmp_path / "absent", out, return_state=True))

    parent, *outcomes = theirs()
    assert [outcome.status for outcome in outcomes] == ["published", "skipped"]
    children = api.post("/flow_runs/filter", json={"flow_runs": {"parent_flow_run_id": {"any_": [parent]}}}).json()
    assert {outcome.flow_run for outcome in outcomes} < {run["id"] for run in children}
    assert asyncio.run(asynchronous()).status == "rejected"


@pytest.mark.parametrize("is_package", [False, True])
def test_it_works_beside_a_users_own_flows(api, tmp_path, is_package):
    (tmp_path / "main.py").write_text(BESIDE_THEIRS)
    (tmp_path / NAME).write_bytes(content())
    (tmp_path / "flows").mkdir()
    for name in ["etl", "settings", "ingest", *["__init__"] * is_package]:
        (tmp_path / f"flows/{name}.py").write_text("OWNER = 'user'")
    variables = os.environ | {"PYTHONPATH": str(tmp_path), "PATH": str(Path(sys.executable).parent)}
    run = subprocess.run([sys.executable, "main.py", NAME], env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Their own line" in run.stderr and "their_event" in run.stdout
