"""The production shape: PostgreSQL, a Prefect server with authentication, a process worker, SeaweedFS and a browser."""

import os
import secrets
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest
from dotenv import dotenv_values

from agri_destripe.orchestration.server import prefect_server
from agri_destripe.storage import open_store
from tests.support import COMMAND, ROOT, background, deliver, eventually, keys, problems_in
from tests.system.drill import drill
from tests.system.services import BIN, api_client, browser_page, postgres, seaweed, webhook_server

pytestmark = pytest.mark.system


@pytest.fixture(scope="class")
def site(tmp_path_factory):
    folder, password = tmp_path_factory.mktemp("site"), f"admin:{secrets.token_hex()}"
    with ExitStack() as stack:
        hook = stack.enter_context(webhook_server())
        alerts = hook.texts
        _, bucket = stack.enter_context(seaweed(folder))
        settings = dotenv_values(ROOT / "deploy/prefect-server.env") | {
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": stack.enter_context(postgres(folder)),
            "PREFECT_SERVER_API_AUTH_STRING": password,
        }
        url = stack.enter_context(prefect_server(folder / "server", environment=settings))
        variables = os.environ | dotenv_values(ROOT / "deploy/worker.env")
        variables |= {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": password}
        inbox, out = f"{bucket}/in", f"{bucket}/out"
        (folder / "settings.toml").write_text(f"""
            collection = "site"
            [deployment]
            inbox = "{inbox}"
            out = "{out}"
            scan_seconds = 45
            nightly_cron = ""
            nightly_days = 3660
            [monitoring]
            webhook_url = "{hook.url}"
            silence_minutes = 0.7
        """)

        def run(*command, **more):
            done = subprocess.run(command, env=variables | more, cwd=folder, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr

        run(*COMMAND, "deploy", "--config", "settings.toml")
        worker = [BIN / "prefect", "worker", "start", "--pool", "agri-destripe", "--limit", 2]
        stack.enter_context(background(worker, folder / "worker.log", env=variables, cwd=folder))
        api = stack.enter_context(api_client(url, auth=tuple(password.split(":"))))
        yield SimpleNamespace(**locals())


def runs(site, name):
    return site.api.post("/flow_runs/filter", json={"flow_runs": {"name": {"like_": name}}}).json()


def run_deployment(site, name, **parameters):
    """The final state of a run on the worker."""
    deployment = site.api.get(f"/deployments/name/{name}").json()
    run = site.api.post(f"/deployments/{deployment['id']}/create_flow_run", json={"parameters": parameters}).json()

    def ended():
        state = site.api.get(f"/flow_runs/{run['id']}").json()["state"]
        return state["type"] not in ("SCHEDULED", "PENDING", "RUNNING") and state

    return eventually(ended, 180)


class TestSite:
    """One story, in order."""

    def test_the_api_needs_its_password(self, site):
        assert httpx.post(f"{site.url}/flow_runs/filter").status_code == 401

    def test_a_watcher_is_killed_in_the_middle_of_a_granule(self, site):
        """Its output is blocked, so the run waits in a retry."""
        deliver(site.inbox, 0)
        (site.folder / "blocked").mkdir()
        (site.folder / "blocked" / "published").touch()
        command = [*COMMAND, "watch", site.inbox, "--out", site.folder / "blocked", "--collection", "doomed"]
        with background(
            command, site.folder / "watch.log", env=site.variables | {"AGRI_DESTRIPE_RETRIES__DELAY_SECONDS": "999"}
        ) as watch:
            eventually(lambda: "step failed" in (site.folder / "watch.log").read_text())
            heartbeats = {
                "filter": {
                    "event": {"name": ["prefect.flow-run.heartbeat"]},
                    "related": {"id": ["prefect.tag.collection:doomed"]},
                }
            }
            eventually(lambda: site.api.post("/events/filter", json=heartbeats).json()["events"])
            watch.kill()

    def test_the_scheduled_scan_publishes_with_the_deployed_settings(self, site):
        bad = deliver(site.inbox, 1).rpartition("/")[2]
        open_store(site.inbox).write(bad, b"<html>")
        eventually(
            lambda: len(keys(site.out, "ledger/site", ".json")) >= 2 and keys(site.out, "ledger", ".rejected.json"), 180
        )
        eventually(lambda: keys(site.out, "ledger", ".published.json"))
        assert (len(keys(site.out, "published/site")), problems_in(site.out)) == (1, [])
        eventually(lambda: any("granule rejected" in alert and "not an HDF5 file" in alert for alert in site.alerts))

    def test_the_ui_shows_a_runs_report_and_picture(self, site, tmp_path):
        from playwright.sync_api import expect

        (run,) = eventually(lambda: [run for run in runs(site, "06:00:00") if run["state_name"] == "Published"])
        origin, asked = site.url.removesuffix("/api"), []
        with browser_page() as page:
            page.on("request", lambda request: asked.append(request.url))
            page.goto(f"{origin}/v2/runs")
            page.locator("input[type=password]").fill(site.password)
            page.keyboard.press("Enter")
            expect(page.locator("input[type=password]")).to_have_count(0, timeout=30_000)
            page.goto(f"{origin}/v2/runs")
            expect(page.get_by_text("Rejected").first).to_be_visible(timeout=30_000)
            page.screenshot(path=tmp_path / "runs.png")
            page.goto(f"{origin}/v2/runs/flow-run/{run['id']}")
            page.get_by_role("tab", name="Artifacts").click()
            expect(page.get_by_text("granule-report").last).to_be_visible(timeout=30_000)
            page.screenshot(path=tmp_path / "run.png")
            (report,) = site.api.post("/artifacts/filter", json={"flow_runs": {"id": {"any_": [run["id"]]}}}).json()
            page.goto(f"{origin}/v2/artifacts/artifact/{report['id']}")
            expect(page.get_by_role("cell", name="C09")).to_be_visible(timeout=30_000)
            expect(page.get_by_alt_text("picture")).to_have_js_property("naturalWidth", 1100)
            page.screenshot(path=tmp_path / "report.png")
        assert [url for url in asked if not url.startswith((origin, "data:", "blob:"))] == []

    def test_the_nightly_campaign_fills_a_gap(self, site):
        deliver(f"{site.bucket}/archive", 2)
        state = run_deployment(site, "destripe-campaign/nightly-gaps", source=f"{site.bucket}/archive")
        assert (state["name"], len(keys(site.out))) == ("Completed", 2), state["message"]

    def test_a_held_granule_can_be_retried_from_the_ui(self, site):
        state = run_deployment(site, "destripe-retry/retry", granule="20250115061500")
        assert (state["name"], "not an HDF5 file" in state["message"]) == ("Rejected", True)

    def test_a_silent_feed_raises_an_alert_and_a_health_report(self, site):
        eventually(lambda: any("silent feed: collection site: FY4B REGC" in alert for alert in site.alerts), 240)
        # The campaign's granule may have ended that silence. The next begins within the limit.
        eventually(lambda: "no granule since" in run_deployment(site, "destripe-health/health")["message"], 240)

    def test_the_dead_run_is_marked_crashed_and_no_other(self, site):
        def crashed():
            return site.api.post(
                "/flow_runs/filter", json={"flow_runs": {"state": {"type": {"any_": ["CRASHED"]}}}}
            ).json()

        assert [run["tags"].count("collection:doomed") for run in eventually(crashed, 240)] == [1]
        (alert,) = eventually(lambda: [alert for alert in site.alerts if "run crashed" in alert])
        assert "stopped answering" in alert and crashed()[0]["id"] in alert
        (site.folder / "blocked" / "published").unlink()
        site.run(*COMMAND, "watch", site.inbox, "--out", site.folder / "blocked", "--collection", "doomed", "--once")
        assert len(keys(site.folder / "blocked")) == 1

    def test_prefect_yaml_registers_the_same_deployments(self, site):
        def registered():
            found = site.api.post("/deployments/filter").json()
            return {
                d["id"]: (d["entrypoint"], d["work_queue_name"], d["parameters"].keys() - {"settings"}) for d in found
            }

        before = registered()
        places = {"AGRI_DESTRIPE_DEPLOYMENT__INBOX": site.inbox, "AGRI_DESTRIPE_DEPLOYMENT__OUT": site.out}
        site.run(
            BIN / "prefect", "--no-prompt", "deploy", "--all", "--prefect-file", ROOT / "deploy/prefect.yaml", **places
        )
        assert registered() == before
        assert run_deployment(site, "destripe-health/health")["message"] == "collection v1: no granules yet"


def test_a_short_fault_drill(tmp_path):
    happened, broken = drill(24, tmp_path)
    assert broken == []
    assert (happened["kill before"], happened["kill after"], happened["published and verified"]) == (5, 5, 24)
    assert (happened["revised"], happened["released"] > 0) == (4, True)


def test_systemd_accepts_the_units(tmp_path):
    for unit in (ROOT / "deploy/systemd").iterdir():
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/agri-destripe/.venv/bin", str(BIN)))
    units = [str(unit).replace("@", "@live") for unit in tmp_path.iterdir()]
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (checked.returncode, [line for line in checked.stderr.splitlines() if "agri-destripe" in line]) == (0, [])
