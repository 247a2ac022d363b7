"""The output store that release 0.2 wrote, frozen in an archive, under today's code. `write_0_2.py` says what it holds.

It is unpacked at another path than it was written at, as after a move to another machine.
"""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pystac
import pytest
import xarray

from tests.support import ROOT, cli, contents_of, counts_of, process, products


@pytest.fixture
def site(tmp_path):
    with tarfile.open(Path(__file__).with_name("0.2.tar.xz")) as archive:
        archive.extractall(tmp_path / "site", filter="data")
    return tmp_path / "site"


def at(folder, time):
    (path,) = folder.glob(f"**/*_NOM_20250115{time}00_*.HDF")
    return path


def stored(site):
    """The products and all that lies beside them."""
    folders = ("published", "quarantine", "superseded")
    files = (path for folder in folders for path in (site / "out" / folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files}


def test_status_reads_it(site):
    reports = json.loads(cli("status", "--out", site / "out", "--json").stdout)["collections"]
    assert {report["collection"]: report["counts"] for report in reports} == {
        "solar": {"published": 1},
        "v1": {"published": 4, "quarantined": 1, "rejected": 1},
        "v2": {"published": 2},
    }
    assert [held["status"] for held in reports[1]["held"]] == ["rejected", "quarantined"]
    assert not any("missing" in alert or "damaged" in alert for report in reports for alert in report["alerts"])


def test_detectors_counts_its_records_as_without_a_measurement(site):
    report = json.loads(cli("detectors", "--out", site / "out", "--json").stdout)
    assert (report["granules"], report["older_records"], report["series"]) == (5, 5, [])


def test_every_product_verifies(site):
    kept = [*products(site / "out"), at(site / "out/superseded", "0645")]
    assert [cli("verify", product).exit_code for product in kept] == [0] * 7


@pytest.mark.parametrize(
    ("collection", "time", "folder", "layer"),
    [
        ("v1", "0600", "inbox", "C09_flags"),
        ("v1", "0645", "inbox/again", "C09"),
        ("solar", "0815", "solar", "C02_gain"),
    ],
)
def test_products_restore_exactly(site, collection, time, folder, layer):
    product = at(site / "out/published" / collection, time)
    with h5py.File(product) as file:
        assert layer in file["Destriping"]
    assert cli("restore", product, "--out", "restored").exit_code == 0
    assert contents_of(Path("restored", product.name)) == contents_of(site / folder / product.name)


def test_the_manuals_function_reads_a_predicted_layer(site):
    exec((ROOT / "docs/formats.md").read_text().split("```python\n")[1].split("```")[0], manual := {})
    product = at(site / "out/published/solar", "0815")
    with h5py.File(product) as file:
        original = manual["original_counts"](file["Destriping"], "C02", counts_of(product)["C02"])
    assert np.array_equal(original, counts_of(site / "solar" / product.name)["C02"])


@pytest.mark.parametrize("damage", [lambda gain: gain + 100, lambda gain: gain[:, :-1]], ids=["values", "shape"])
def test_a_damaged_prediction_is_not_restored(site, damage):
    product = at(site / "out/published/solar", "0815")
    with h5py.File(product, "r+") as file:
        file["Destriping/C02_gain"] = damage(file["Destriping"].pop("C02_gain")[()])
    assert cli("restore", product, "--out", "restored").exit_code == 4


def test_its_products_open_in_xarray(site):
    flagged = xarray.open_dataset(at(site / "out/published/v1", "0600"), engine="agri_destripe")
    assert (flagged.C09.attrs["destriping"], flagged.C09.attrs["error_left_kelvin"] > 0) == ("corrected", True)
    assert np.unique(np.nonzero(flagged.C09_flags.values)[0]).tolist() == [60]
    predicted = xarray.open_dataset(at(site / "out/published/solar", "0815"), engine="agri_destripe")
    assert 0 < float(predicted.C02.mean()) < 1


def test_its_held_granule_can_be_released(site):
    held = at(site / "inbox", "0615")
    outcome = json.loads(cli("release", held.name, "--out", site / "out", "--reason", "needed", "--json").stdout)
    assert (outcome["status"], cli("verify", outcome["product"]).exit_code) == ("published", 0)
    assert (counts_of(outcome["product"])["C09"] == counts_of(held)["C09"]).all()


def test_what_is_published_is_skipped(site):
    before = stored(site)
    assert process(at(site / "inbox", "0600"), "--out", site / "out")[1][0]["status"] == "skipped"
    assert stored(site) == before


def test_its_campaign_goes_on(site, api):
    Path("v2.toml").write_text('collection = "v2"\n[defaults]\nparams = { strength = 0.9 }')
    before = stored(site)
    result = cli("reprocess", site / "archive", "--out", site / "out", "--config", "v2.toml", "--json")
    assert (result.exit_code, len(products(site / "out"))) == (0, 7)
    assert json.loads(result.stdout)["counts"].keys() <= {"published", "skipped"}
    assert before.items() <= stored(site).items()


def test_its_catalogue_is_kept_up(site):
    assert cli("catalog", "--out", site / "out").exit_code == 0
    items = pystac.Catalog.from_file(site / "out/catalog.json").get_items(recursive=True)
    assert sorted(item.collection_id for item in items) == ["solar", "v1", "v1", "v1", "v2", "v2"]


def test_its_old_files_can_be_pruned(site):
    result = cli("prune", "--out", site / "out", "--collection", "v1", "--older-than", "2025-02-01", "--json")
    kinds = sorted(json.loads(line)["kind"] for line in result.stdout.splitlines())
    assert kinds == ["published", "published", "published", "resolved", "superseded"]
    assert at(site / "out/quarantine", "0615").exists()


def test_its_collections_can_be_compared_though_they_share_no_granule(site):
    report = json.loads(cli("diff", "v1", "v2", "--out", site / "out", "--json").stdout)
    assert [(one["name"], one["a"], one["b"], one["granules"]) for one in report["settings"]] == [
        ("scanline.strength", 1.0, 0.9, 0)
    ]
    assert (report["counts"]["only_in_a"], report["counts"]["only_in_b"]) == (3, 2)


def test_its_products_can_be_compared_with_todays(site):
    process(*site.glob("inbox/*_20241216*"), at(site / "inbox", "0600"), "--out", site / "out", "--collection", "v3")
    report = json.loads(cli("diff", "v1", "v3", "--out", site / "out", "--json").stdout)
    assert [one["status"] for one in report["missing"] if one["collection"] == "v1"] == ["pruned"]
    assert report["counts"]["different"] + report["counts"]["same_values"] == 1
    assert report["problems"] == report["different_inputs"] == []


def test_what_it_has_told_is_not_told_again(site, webhook, monkeypatch):
    from agri_destripe.monitoring.sending import tell
    from agri_destripe.settings import load_settings

    monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__WEBHOOK_URL", webhook.url)
    assert tell(str(site / "out"), load_settings()) is not None
    assert webhook.texts == []


def test_its_settings_file_loads_and_is_accepted_for_its_collection(site):
    result = cli("process", site / "archive", "--out", site / "out", "--config", site / "settings.toml")
    assert (result.exit_code, len(products(site / "out"))) == (0, 9)


def test_its_inbox_has_moved_and_that_changes_nothing(site, api):
    next(site.glob("inbox/*_20250115064500_*")).touch()  # The earlier of two deliveries now looks the later.
    products_before = {path: data for path, data in stored(site).items() if "quarantine" not in path.parts}
    result = cli("watch", site / "inbox", "--out", site / "out", "--once")
    assert result.stdout.strip() == "4 skipped, 1 ignored, 1 quarantined, 1 rejected"
    assert {path: data for path, data in stored(site).items() if "quarantine" not in path.parts} == products_before
    test_status_reads_it(site)
