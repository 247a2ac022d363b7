import json
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from agri_destripe.layout import Place
from agri_destripe.ledger import Ledger
from agri_destripe.monitoring.health import assess
from agri_destripe.outcome import Outcome, Status
from agri_destripe.settings.models import Monitoring
from agri_destripe.storage import open_store
from destripe_core.records import BandRecord
from tests.support import SMALL, cli, counts_of, deliver, eventually, keys, problems_in, process


def status(out):
    (report,) = json.loads(cli("status", "--out", out, "--json").stdout)["collections"]
    return report


def enter(ledger, slot, kelvin=0.1, status=Status.PUBLISHED, delivery="aa", late=timedelta(0), **fields):
    name = replace(SMALL, start=SMALL.start + slot * timedelta(minutes=15)).name
    band = BandRecord(band="C09", wavelength_um=6.25, outcome="corrected", reason="", amplitude_kelvin=kelvin)
    times = {"arrived": name.end + late + timedelta(seconds=60), "finished": name.end + late + timedelta(seconds=68)}
    for suffix in ("", ".json") if status is Status.PUBLISHED else ():
        ledger.store.write(Place("v1", name).published(f"{name}{suffix}"), b"stands in")
    ledger.record(
        Outcome.failure(str(name), "v1", "why").changed(
            status=status, delivery=delivery, bands=(band,), **times, **fields
        )
    )


@pytest.fixture
def quarantined(granule, out, monkeypatch):
    """C14 is refused, and C09 passes."""
    with monkeypatch.context() as patch:
        patch.setenv("AGRI_DESTRIPE_BANDS__C14__PARAMS__STRENGTH", "0")
        patch.setenv("AGRI_DESTRIPE_GATE__MAX_STRIPES_LEFT", "0.2")
        code, (outcome,) = process(granule, "--out", out)
    assert (code, [band["outcome"] for band in outcome["bands"]]) == (3, ["clean", "corrected", "refused"])
    return outcome


def test_gaps_latency_and_a_degrading_detector_are_seen(out):
    ledger = Ledger(open_store(str(out)), "v1")
    for slot in set(range(200)) - {7, 8, 9}:
        enter(ledger, slot, 0.1 if slot < 110 else 0.3, Status.REJECTED if slot == 150 else Status.PUBLISHED)
    health = assess(ledger, Monitoring(), now=SMALL.start + timedelta(hours=52))
    assert health.counts == {"published": 196, "rejected": 1}
    assert [(f"{gap.first:%d %H:%M}", gap.slots) for gap in health.gaps] == [("16 19:30", 1), ("15 07:45", 3)]
    assert {name: spread.median for name, spread in health.latency_seconds.items()} == {
        "arrival": 8,
        "end of the slot": 68,
    }
    assert health.alerts == (
        "the stripes of FY4B C09 rose from 0.100 K to 0.300 K",
        "granules held in the last day: 1",
        "FY4B REGC 4000 m: no granule since 2025-01-17 07:50 UTC",
    )


def test_a_backfill_is_no_latency(out):
    ledger = Ledger(open_store(str(out)), "v1")
    enter(ledger, 500)
    for slot in range(3):
        enter(ledger, slot, late=timedelta(days=5))
    assert [(spread.count, spread.most) for spread in assess(ledger, Monitoring()).latency_seconds.values()] == [
        (1, 8),
        (1, 68),
    ]


def test_status_fits_a_screen_and_groups_the_held_by_reason(out, monkeypatch):
    ledger = Ledger(open_store(str(out)), "v1")
    for slot in range(0, 240, 2):
        reason = f"the file is truncated: {slot} of 999 bytes" if slot % 8 else "not an HDF5 file"
        enter(ledger, slot, status=Status.REJECTED, reason=reason, flow_run=f"run-{slot}")
        enter(ledger, slot + 1)
    monkeypatch.setenv("PREFECT_UI_URL", "http://127.0.0.1:4200")
    lines = cli("status", "--out", out).stdout.splitlines()
    assert len(lines) < 50 and lines[0].startswith("Needs attention. collection v1: 120 published, 120 rejected")
    held = [line.split() for line in lines if "/v2/runs/flow-run/" in line]
    assert [(row[0], row[-1].rpartition("/")[2]) for row in held] == [("90", "run-238"), ("30", "run-232")]


def test_status_can_be_a_check(granule, out):
    process(granule, "--out", out)
    assert cli("status", "--out", out, "--check").exit_code == 0
    granule.write_bytes(b"")
    process(granule, "--out", out)
    assert [cli("status", "--out", out, *flags).exit_code for flags in ([], ["--check"], ["--check", "--json"])] == [
        0,
        1,
        1,
    ]


def test_a_bad_redelivery_is_shown_as_held_but_makes_no_gap(out):
    ledger = Ledger(open_store(str(out)), "v1")
    enter(ledger, 0, status=Status.REJECTED, delivery="bb")
    for slot in range(3):
        enter(ledger, slot)
    enter(ledger, 1, status=Status.REJECTED, delivery="cc")
    enter(ledger, 2, status=Status.FAILED)
    report = status(out)
    assert (report["counts"], report["gaps"]) == ({"published": 2, "rejected": 1}, [])


def test_retry_runs_a_held_granule_with_the_settings_now_in_force(quarantined, out):
    assert "stripes_left" in cli("status", "--out", out).stdout
    assert cli("retry", "20250115060000", "--out", out).exit_code == 0
    assert (status(out)["counts"], status(out)["held"]) == ({"published": 1}, [])
    again = cli("retry", "20250115060000", "--out", out)
    assert (again.exit_code, "it is published" in again.stderr) == (2, True)


def test_release_publishes_without_the_refused_correction_and_records_why(quarantined, granule, out, served):
    delivered = counts_of(granule)
    granule.unlink()
    assert cli("release", granule.name, "--out", out, "--reason", " ").exit_code == 2
    outcome = json.loads(cli("release", granule.name, "--out", out, "--reason", "C14 is unused", "--json").stdout)
    released, held = counts_of(outcome["product"]), counts_of(quarantined["candidate"])
    assert np.array_equal(released["C14"], delivered["C14"]) and np.array_equal(released["C09"], held["C09"])
    properties = json.loads(Path(outcome["provenance"]).read_text())["properties"]
    assert properties["destripe:record"]["release_reason"] == "C14 is unused"
    assert properties["destripe:uncorrected_bands"] == ["C14"]
    assert (problems_in(out), status(out)["held"]) == ([], [])


def test_an_altered_candidate_is_not_released(quarantined, granule, out):
    with Path(quarantined["candidate"]).open("ab") as file:
        file.write(b"x")
    assert (cli("release", granule.name, "--out", out, "--reason", "x").exit_code, keys(out)) == (4, [])


def test_runs_carry_tags_a_report_and_an_event(api, tmp_path, out, monkeypatch):
    sources = [deliver(tmp_path / "in", slot) for slot in (40, 41, 42)]
    Path(sources[1]).write_bytes(b"")
    outcomes = process(*sources[:2], "--out", out)[1]
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION", "1e9")
    outcomes += process(sources[2], "--out", out)[1]
    assert [outcome["status"] for outcome in outcomes] == ["published", "rejected", "quarantined"]
    for outcome in outcomes:
        assert set(api.get(f"/flow_runs/{outcome['flow_run']}").json()["tags"]) == {
            "FY4B",
            "REGC",
            "4000m",
            "collection:v1",
        }
        (report,) = api.post("/artifacts/filter", json={"flow_runs": {"id": {"any_": [outcome["flow_run"]]}}}).json()
        assert outcome["status"] in report["data"]
        assert ("| C09 |" in report["data"]) == ("(data:image/png;base64," in report["data"]) == bool(outcome["bands"])
        about = {"filter": {"resource": {"id": [f"agri-destripe.granule.{outcome['granule']}"]}}}
        (event,) = eventually(lambda: api.post("/events/filter", json=about).json()["events"])  # noqa: B023
        assert (event["event"], event["payload"]["reason"]) == (
            f"agri-destripe.granule.{outcome['status']}",
            outcome["reason"],
        )


def test_the_health_flow_shows_the_report_with_its_chart(api, quarantined, out):
    from agri_destripe.orchestration.health import health_flow

    state = health_flow(str(out), return_state=True)
    assert (state.name, state.message) == ("Unhealthy", "granules held in the last day: 1")
    report = api.get("/artifacts/health-report/latest").json()["data"]
    assert all(part in report for part in ("1 quarantined", "| FY4B C09 |", "data:image/png"))


def test_deploy_is_safe_to_repeat_and_keeps_the_webhook_secret(api, tmp_path, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__WEBHOOK_URL", "http://127.0.0.1:9/hush-hush")
    monkeypatch.setattr(
        "agri_destripe.orchestration.automations._LOADING_SECONDS", 0
    )  # This server runs no automations.

    def registered():
        return [api.post(f"/{kind}/filter").json() for kind in ("deployments", "automations")]

    try:
        for _ in range(2):
            result = cli("deploy", "--inbox", "in", "--out", "out")
            assert result.exit_code == 0, result.stderr
        deployments, automations = registered()
        assert (len(deployments), len(automations)) == (7, 8)
        assert {d["name"]: len(d["schedules"]) for d in deployments if d["schedules"]} == {
            "scan": 1,
            "health": 1,
            "nightly-gaps": 1,
        }
        assert {d["parameters"]["out"] for d in deployments} == {str(tmp_path / "out")}
        fields = [field for d in deployments for field in d["parameter_openapi_schema"]["properties"].values()]
        assert fields and all(field["description"] for field in fields)
        assert all(d["entrypoint"].startswith("agri_destripe.") for d in deployments)
        assert "hush" not in json.dumps(registered()) + result.output + cli("config").stdout
        monkeypatch.delenv("AGRI_DESTRIPE_MONITORING__WEBHOOK_URL")
        assert cli("deploy").exit_code == 0
        deployments, automations = registered()
        assert (len(automations), [d for d in deployments if d["schedules"]]) == (3, [])
    finally:
        for kind, found in zip(("deployments", "automations"), registered(), strict=True):
            for item in found:
                api.delete(f"/{kind}/{item['id']}").raise_for_status()
