"""What an operator sees in a real browser, and what other people's flows get from a real worker."""

import os
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from dotenv import dotenv_values

from agri_destripe.orchestration.server import prefect_server
from tests.support import COMMAND, ROOT, background, eventually, keys, small_granule
from tests.system.services import BIN, api_client, browser_page, postgres
from tests.test_docs import blocks

pytestmark = pytest.mark.system
LABEL = "FY4B REGC 2025-01-15 06:00:00 4000 m"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """One granule is quarantined for C09 and C14. The worker runs in a project that has a package `flows`."""
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    folder = tmp_path_factory.mktemp("day")
    (folder / "project/flows").mkdir(parents=True)
    (folder / "project/flows/__init__.py").touch()
    with ExitStack() as stack:
        database = {"PREFECT_SERVER_DATABASE_CONNECTION_URL": stack.enter_context(postgres(folder))}
        url = stack.enter_context(prefect_server(folder / "server", None, database))
        variables = os.environ | dotenv_values(ROOT / "deploy/worker.env") | {"PREFECT_API_URL": url}

        def run(*command, **more):
            return subprocess.run(command, env=variables | more, cwd=folder, capture_output=True, text=True)

        unscheduled = {f"AGRI_DESTRIPE_DEPLOYMENT__{name}_CRON": "0 0 29 2 *" for name in ("HEALTH", "NIGHTLY")}
        run(
            *COMMAND,
            "deploy",
            "--inbox",
            "in",
            "--out",
            "out",
            AGRI_DESTRIPE_DEPLOYMENT__SCAN_SECONDS="0",
            **unscheduled,
        )
        worker = [BIN / "prefect", "worker", "start", "--pool", "agri-destripe"]
        beside_theirs = variables | {"PYTHONPATH": str(folder / "project")}
        stack.enter_context(background(worker, folder / "worker.log", env=beside_theirs, cwd=folder / "project"))
        run(
            *COMMAND,
            "process",
            small_granule(folder / "in"),
            "--out",
            "out",
            AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION="1e9",
        )
        api = stack.enter_context(api_client(url))
        (held,) = api.post("/flow_runs/filter", json={"flow_runs": {"name": {"like_": LABEL}}}).json()
        page, ui = stack.enter_context(browser_page()), url.removesuffix("/api") + "/v2"
        yield SimpleNamespace(**locals())


def shot(site, name):
    site.page.screenshot(path=site.folder / f"{name}.png")


def open_artifact(site, key):
    found = eventually(lambda: site.api.post("/artifacts/filter", json={"artifacts": {"key": {"any_": [key]}}}).json())
    site.page.goto(f"{site.ui}/artifacts/artifact/{found[0]['id']}")


def open_form(site, name):
    deployment = site.api.get(f"/deployments/name/{name}").json()
    site.page.goto(f"{site.ui}/deployments/deployment/{deployment['id']}/run")
    return deployment["parameter_openapi_schema"]["properties"]


def test_the_log_is_sentences_and_a_refused_band_is_red(site):
    page, expect = site.page, site.expect
    page.goto(f"{site.ui}/runs/flow-run/{site.held['id']}")
    expect(page.get_by_text("The gate refused C09").first).to_be_visible()
    expect(page.get_by_text("Finished in state")).to_have_count(0)
    shot(site, "log")
    page.get_by_role("tab", name="Task Runs").click()
    expect(page.get_by_text("Refused", exact=True)).to_have_count(2)
    shot(site, "tasks")

    def colour(state):
        """Red, green and blue as the browser paints them, in whatever notation the page has them."""
        paint = """badge => { const pen = new OffscreenCanvas(1, 1).getContext('2d');
            pen.fillStyle = getComputedStyle(badge).color; pen.fillRect(0, 0, 1, 1);
            return Array.from(pen.getImageData(0, 0, 1, 1).data); }"""
        return page.get_by_text(state, exact=True).first.evaluate(paint)[:3]

    assert colour("Refused")[0] > 2 * colour("Refused")[1] and colour("Clean")[1] > 2 * colour("Clean")[0]


def test_the_report_pictures_both_refused_bands(site):
    open_artifact(site, "granule-report")
    site.expect(site.page.get_by_alt_text("picture")).to_have_js_property("naturalHeight", 2 * 664)
    shot(site, "refused")


def test_the_health_report_leads_with_its_verdict_and_links_to_the_held_run(site):
    deployment = site.api.get("/deployments/name/destripe-health/health").json()
    site.api.post(f"/deployments/{deployment['id']}/create_flow_run", json={})
    open_artifact(site, "health-report")
    link = site.page.get_by_role("link", name="open", exact=True)
    site.expect(link).to_have_attribute("href", f"{site.ui}/runs/flow-run/{site.held['id']}")
    shot(site, "health")
    text = site.page.locator("body").inner_text()
    assert text.index("Needs attention.") < text.index("Stripes, rms in K") < text.index("Held, by reason")
    assert link.bounding_box()["y"] < 1300


def test_the_campaigns_form_has_help_lists_a_method_and_a_dry_run(site):
    page, fields = site.page, open_form(site, "destripe-campaign/reprocess")
    for field in fields.values():
        site.expect(page.get_by_text(field["description"][:30]).first).to_be_visible()
    for field, choice in (("platforms", "FY4B"), ("method", "hmatv")):
        help_text = page.get_by_text(fields[field]["description"])
        help_text.locator("xpath=following::button[contains(., 'Select')][1]").click()
        page.get_by_role("option", name=choice).click()
        page.keyboard.press("Escape")
    page.get_by_text(fields["dry_run"]["description"]).locator("xpath=following::*[@role='switch'][1]").click()
    shot(site, "form")
    page.get_by_role("button", name="Submit").click()
    dry = {"flow_runs": {"state": {"name": {"any_": ["DryRun"]}}}}
    (run,) = eventually(lambda: site.api.post("/flow_runs/filter", json=dry).json())
    assert (run["parameters"]["method"], run["parameters"]["platforms"]) == ("hmatv", ["FY4B"])
    assert run["state"]["message"] == "collection v1: 1 selected, of which 0 would run"


def test_a_caller_of_a_deployment_gets_the_outcome_and_the_event_starts_a_downstream_flow(site):
    """These are the manual's examples."""
    caller, downstream = (code for code in blocks("python", [ROOT / "docs/prefect.md"]) if "deployment" in code.lower())
    (site.folder / "downstream.py").write_text(downstream)
    serving = site.variables | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with background([sys.executable, "downstream.py"], site.folder / "downstream.log", env=serving, cwd=site.folder):
        eventually(lambda: "polling" in (site.folder / "downstream.log").read_text())
        source = small_granule(site.folder / "in", 1)
        called = site.run(sys.executable, "-c", f"source = {str(source)!r}\n{caller}")
        (product,) = keys(site.folder / "out")
        assert called.stdout.split() == ["published", str(site.folder / "out" / product)], called.stderr
        eventually(lambda: f"{product} has a mean of" in (site.folder / "downstream.log").read_text().replace("\n", ""))
