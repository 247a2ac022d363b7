import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import pystac
import pytest

from agri_destripe.archive.prune import Request, delete, find_prunable
from agri_destripe.ledger import Ledger
from agri_destripe.storage import open_store
from tests.support import PREFIX, cli, keys, problems_in
from tests.tiny import content, name_of, once, run

LATER = 96 * 40
CUT_OFF = ["--older-than", "2025-02-01"]


def deliver(inbox, slot, kind="good", seed=0):
    open_store(str(inbox)).write(name_of(slot), content(kind, seed, slot))
    return str(inbox / name_of(slot))


@pytest.fixture
def inbox(tmp_path, place):
    """An old product that was revised, an old held candidate, and a recent product that had been held at first."""
    for slot, kind, seed in [
        (0, "good", 0),
        (0, "good", 1),
        (1, "garbled", 0),
        (LATER, "garbled", 0),
        (LATER, "good", 0),
    ]:
        run(deliver(tmp_path / "in", slot, kind, seed), place)
    return tmp_path / "in"


def pruned(out, *flags):
    result = cli("prune", "--out", out, "--json", *flags)
    assert result.exit_code == 0, result.stderr
    return [json.loads(line)["kind"] for line in result.stdout.splitlines()]


def test_it_deletes_only_what_is_asked_for(inbox, place):
    before = keys(place, "", "")
    assert [cli("prune", "--out", place, *flags).exit_code for flags in ([], ["--only", "held"])] == [2, 2]
    assert pruned(place, *CUT_OFF, "--resolved", "--dry-run") == ["published", "superseded", "resolved"]
    assert cli("prune", "--out", place, *CUT_OFF, "--collection", "v2").exit_code == 2
    assert keys(place, "", "") == before
    assert pruned(place, "--resolved") == ["resolved"]
    assert pruned(place, *CUT_OFF) == ["published", "superseded"]
    assert [len(keys(place, folder, "")) for folder in ("published", "superseded", "quarantine")] == [3, 0, 3]
    assert pruned(place, *CUT_OFF, "--only", "held") == ["held"]
    assert problems_in(place) == []


def test_nothing_is_processed_again_unless_it_is_asked_for_or_new(inbox, place):
    pruned(place, *CUT_OFF)
    assert once(inbox, place) == []
    assert cli("reprocess", inbox, "--out", place, "--dry-run", "--only", "missing,failed").stdout == ""
    (inbox / name_of(0)).touch()
    assert (once(inbox, place), len(keys(place))) == (["ignored"], 1)
    assert run(inbox / name_of(0), place).status == "published"
    pruned(place, *CUT_OFF)
    deliver(inbox, 0, seed=2)
    assert once(inbox, place) == ["published"]


def test_a_revision_that_is_published_meanwhile_stands(inbox, place):
    found = find_prunable(
        ledger := Ledger(open_store(place), "v1"), Request.typed("2025-02-01", ["published"], False)
    ).prunable
    run(deliver(inbox, 0, seed=2), place)
    assert (len(found), list(delete(ledger, found)), len(keys(place)), problems_in(place)) == (1, [], 2, [])
    assert not ledger.state(found[0].place.granule).pruned


def test_beside_a_watcher_every_granule_is_run_once_and_every_product_is_whole(tmp_path, out):
    out.mkdir()
    for slot in range(30):
        deliver(tmp_path / "in", slot)
    with ThreadPoolExecutor(1) as pool:
        watching, ledger = pool.submit(once, tmp_path / "in", out), Ledger(open_store(str(out)), "v1")
        request, gone = Request.typed("2025-01-15 10:00", (), False), 0
        while not watching.done():
            gone += len(list(delete(ledger, find_prunable(ledger, request).prunable)))
    # A prune that is faster than a publication can make that fail, which the next pass mends.
    assert gone and set(watching.result() + once(tmp_path / "in", out)) <= {"published", "failed"}
    assert (len(keys(out, "ledger", ".published.json")), problems_in(out)) == (30, [])


@pytest.mark.parametrize("moment", ["after the publication", "during it"])
def test_a_product_that_comes_back_while_it_is_pruned_keeps_its_quicklook(tmp_path, place, monkeypatch, moment):
    """The prune has deleted the product and found it gone, and deletes the quicklook only at that `moment`."""
    source, store = deliver(tmp_path / "in", 0), open_store(place)
    run(source, place)
    (item,) = keys(place, suffix=".json")
    assert store.delete(item, store.stat(item).version), "as in the middle of a publication"
    ledger, kind = Ledger(store, "v1"), type(store)
    found = find_prunable(ledger, Request.typed("2025-02-01", (), False)).prunable
    real_delete, real_write, waiting, go_on = kind.delete, kind.write, Event(), Event()

    def held_delete(self, key, version):
        if key.endswith(".png"):
            waiting.set()
            assert go_on.wait(90)
        return real_delete(self, key, version)

    def write(self, key, *arguments):
        if key.endswith(".HDF") and moment == "during it":
            go_on.set()
            pruning.result()
        return real_write(self, key, *arguments)

    monkeypatch.setattr(kind, "delete", held_delete)
    monkeypatch.setattr(kind, "write", write)
    with ThreadPoolExecutor(1) as pool:
        pruning = pool.submit(list, delete(ledger, found))
        assert waiting.wait(90)
        outcome = run(source, place)
        go_on.set()
    assert (outcome.status, len(keys(place)), problems_in(place)) == ("published", 1, [])
    assert bool(pruning.result()) == (moment == "during it")


def test_the_catalogue_follows(tmp_path, out):
    for slot in (0, LATER):
        run(deliver(tmp_path / "in", slot), out)
    cli("catalog", "--out", out)
    pruned(out, *CUT_OFF)
    (item,) = pystac.Catalog.from_file(out / "catalog.json").get_items(recursive=True)
    assert Path(item.assets["data"].get_absolute_href()).name == name_of(LATER)
    assert not (out / "published/v1/FY4B/2025/01").exists()
    assert not (out / "catalog/v1/FY4B/2025/01").exists()


@pytest.mark.parametrize("age", ["6M", "6m", "6 M ago", "0d", "now", "2999-01-01", "90", "01/02/2025"])
def test_an_age_that_is_ambiguous_or_not_past_is_refused(tmp_path, out, age):
    run(deliver(tmp_path / "in", 0), out)
    result = cli("prune", "--out", out, "--older-than", age)
    assert (result.exit_code, "nothing was deleted" in result.stderr, len(keys(out))) == (2, True, 1)


def test_it_takes_the_collection_of_the_settings_unless_asked_for_all(tmp_path, out, monkeypatch):
    for collection in ("v1", "v2", "v3"):
        run(deliver(tmp_path / "in", 0), out, collection=collection)
    monkeypatch.setenv("AGRI_DESTRIPE_COLLECTION", "v2")
    pruned(out, *CUT_OFF)
    assert [key.split("/")[1] for key in keys(out)] == ["v1", "v3"]
    assert (pruned(out, *CUT_OFF, "--all-collections"), keys(out)) == (["published"] * 2, [])


@pytest.mark.parametrize("linked", ["v1", "v1/FY4B/2025", f"v1/FY4B/2025/01/15/{name_of(0)}"])
def test_it_follows_no_link_and_names_it(tmp_path, out, linked):
    run(deliver(tmp_path / "in", 0), out)
    (link := out / "published" / linked).symlink_to(shutil.move(link, tmp_path / "archive"))
    result = cli("prune", "--out", out, *CUT_OFF, "--all-collections")
    assert (result.exit_code, f"left {link}: it is a link" in result.stderr) == (0, True)
    assert (len(keys(out)), problems_in(out)) == (1, [])


def test_it_leaves_and_names_what_the_service_did_not_write(tmp_path, place):
    for slot in (0, 1):
        run(deliver(tmp_path / "in", slot), place)
    cli("catalog", "--out", place)
    day, store = "v1/FY4B/2025/01/15", open_store(place)
    theirs = [
        f"published/{day}/{name_of(1)}", f"published/{day}/{name_of(2)}", f"published/{day}/{PREFIX}{name_of(0)}",
        f"published/{day}/notes.txt", f"superseded/{day}/mine/{name_of(0)}", f"quarantine/{day}/mine/{name_of(0)}",
        "catalog/index.html", f"catalog/{day}/mine.json", "catalog/backup/collection.json",
    ]  # fmt: skip
    for key in theirs:
        store.write(key, store.read("catalog/v1/collection.json")[0])
    result = cli("prune", "--out", place, *CUT_OFF, "--only", "published,superseded,resolved,held")
    assert "deleted 1 granules" in result.stderr
    assert [key for key in theirs if not store.stat(key) or f"left {store.location(key)}:" not in result.stderr] == []


def test_a_granule_that_is_held_after_it_was_pruned_is_held(tmp_path, out):
    run(source := deliver(tmp_path / "in", 0, "garbled"), out, gate={"max_flagged_share": 1})
    pruned(out, *CUT_OFF)
    assert run(source, out).status == "quarantined"
    assert json.loads(cli("status", "--out", out, "--json").stdout)["collections"][0]["counts"] == {"quarantined": 1}
    assert (pruned(out, "--resolved"), len(keys(out, "quarantine"))) == ([], 1)
