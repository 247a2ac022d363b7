"""An output store that an earlier release wrote, with that release's own code from git history, under today's."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pystac
import pytest
import xarray

from tests.support import ROOT, cli, contents_of, counts_of, process, products, small_granule

# So that all run in one worker, and the release compiles its kernels once.
pytestmark = pytest.mark.usefixtures("prefect_url")
RECORDS = ("published", "quarantine", "superseded", "names", "ledger", "campaigns")
RELEASES = ["a2b2936"]
# Slot 0 is published, 1 quarantined and 2 rejected. A campaign over 0, 3 and 4 into `v2` stops after two of them.
WRITE = """
import sys
from pathlib import Path
import flows
from flows.campaign.plan import Selection, make_plan
from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.settings import Settings

assert Path(flows.__path__[0]).parent == Path.cwd()
inbox, archive, out = sys.argv[1:]
strict = Settings.model_validate({"bands": {"C09": {"params": {"strength": 0}}}, "gate": {"max_stripes_left": 0.3}})
for path, settings in zip(sorted(Path(inbox).iterdir()), (Settings(), strict, Settings())):
    print(process_granule(str(path), out, settings).status)
settings = Settings(collection="v2")
plan = make_plan(archive, out, Selection(), settings)
plan.save()
for delivery in plan.pending[:2]:
    print(process_granule(plan.location(delivery), out, settings, Runner(settings.retries, campaign=plan.key)).status)
from flows.settings.printing import as_toml
Path(out, "..", "settings.toml").write_text(as_toml(strict))
"""


def source_of(release, folder):
    command = ["git", "archive", "--format=zip", release, "destripe_core", "flows"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"git history does not hold release {release}")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return folder


@pytest.fixture(scope="module", params=RELEASES)
def written(request, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    *_, cut = (small_granule(site / "inbox", slot) for slot in range(3))
    cut.write_bytes(cut.read_bytes()[:5000])
    for slot in (0, 3, 4):
        small_granule(site / "archive", slot)
    source = source_of(request.param, tmp_path_factory.mktemp("release"))
    command = [sys.executable, "-c", WRITE, *(site / name for name in ("inbox", "archive", "out"))]
    run = subprocess.run(command, cwd=source, env=os.environ | {"PYTHONPATH": source}, capture_output=True, text=True)
    statuses = [line for line in run.stdout.splitlines() if line.isalpha()]
    assert statuses == ["published", "quarantined", "rejected", "published", "published"], run.stderr
    shutil.copytree(site / "out", site / "as-written")
    return site


@pytest.fixture
def site(written):
    """The store as the release left it, at the path where it did."""
    shutil.rmtree(written / "out")
    shutil.copytree(written / "as-written", written / "out")
    return written


def files_in(out):
    kept = (path for path in Path(out).rglob("*") if path.is_file() and path.relative_to(out).parts[0] in RECORDS)
    return {path.relative_to(out): path.read_bytes() for path in kept}


def test_status_reads_it(site):
    first, second = json.loads(cli("status", "--out", site / "out", "--json").stdout)["collections"]
    assert (first["counts"], second["counts"]) == ({"published": 1, "quarantined": 1, "rejected": 1}, {"published": 2})
    assert "stripes_left" in cli("status", "--out", site / "out").stdout


def test_its_products_verify_and_restore(site):
    assert [cli("verify", product).exit_code for product in products(site / "out")] == [0, 0, 0]
    product = products(site / "out")[0]
    assert json.loads(Path(f"{product}.json").read_text())["properties"]["destripe:format_version"] == 1
    assert cli("restore", product, "--out", "restored").exit_code == 0
    assert contents_of(Path("restored", product.name)) == contents_of(site / "inbox" / product.name)


def test_its_quarantined_candidate_can_be_released(site):
    held, (candidate,) = sorted((site / "inbox").iterdir())[1], (site / "out").glob("quarantine/**/*.HDF")
    outcome = json.loads(cli("release", held.name, "--out", site / "out", "--reason", "needed", "--json").stdout)
    assert (outcome["status"], cli("verify", outcome["product"]).exit_code) == ("published", 0)
    released = counts_of(outcome["product"])
    assert (released["C09"] == counts_of(held)["C09"]).all()
    assert (released["C14"] == counts_of(candidate)["C14"]).all()


def test_nothing_is_run_again(site, api):
    result = cli("watch", site / "inbox", "--out", site / "out", "--once")
    assert (result.exit_code, result.stdout.strip()) == (0, "nothing new")
    assert process(sorted((site / "inbox").iterdir())[0], "--out", site / "out")[1][0]["status"] == "skipped"
    assert files_in(site / "as-written").items() == files_in(site / "out").items()


def test_its_campaign_resumes(site, api):
    report = json.loads(
        cli("reprocess", site / "archive", "--out", site / "out", "--collection", "v2", "--json").stdout
    )
    assert (report["counts"], report["processed"]) == ({"published": 3}, 1)
    before, after = files_in(site / "as-written"), files_in(site / "out")
    assert all(after[name] == content for name, content in before.items() if not name.name.endswith(".plan.json"))
    assert len([name for name in after.keys() - before.keys() if name.parts[0] == "ledger"]) == 1
    assert len(list((site / "out").glob("campaigns/**/*.json"))) == 2


def test_its_products_get_footprints_in_the_catalogue(site):
    assert cli("catalog", "--out", site / "out").exit_code == 0
    items = list(pystac.Catalog.from_file(site / "out/catalog.json").get_items(recursive=True))
    (today,) = process(small_granule(Path("new")), "--out", "today")[1]
    assert [item.collection_id for item in items] == ["v1", "v2", "v2"]
    assert all(item.bbox == pystac.Item.from_file(today["provenance"]).bbox for item in items)
    assert files_in(site / "as-written").items() == files_in(site / "out").items()


def test_its_products_open_in_xarray(site):
    band = xarray.open_dataset(products(site / "out")[0], engine="agri_destripe")["C09"]
    assert (band.attrs["destriping"], "error_left_kelvin" in band.attrs) == ("corrected", False)


def test_its_products_can_be_compared_with_todays(site):
    process(sorted((site / "inbox").iterdir())[0], "--out", site / "out", "--collection", "v3")
    report = json.loads(cli("diff", "v1", "v3", "--out", site / "out", "--json").stdout)
    assert (report["counts"]["different"], report["problems"]) == (1, [])
    assert ("agri-destripe", "0.1.0") in [(one["name"], one["a"]) for one in report["software"]]


def test_its_settings_load(site):
    assert "max_stripes_left = 0.3" in cli("config", "--config", site / "settings.toml").stdout
