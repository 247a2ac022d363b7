import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import pystac
import pytest

from flows.archive.prune import Request, delete, find_prunable
from flows.storage import open_store
from tests.support import cli, keys, problems_in
from tests.tiny import content, name_of, once, quick, run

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
    assert pruned(place, *CUT_OFF, "--collection", "v2") == []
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
    found = find_prunable(store := open_store(place), Request.typed("2025-02-01", ["published"], False, None))
    run(deliver(inbox, 0, seed=2), place)
    assert (len(found), list(delete(store, found, quick())), len(keys(place)), problems_in(place)) == (1, [], 2, [])


def test_beside_a_watcher_every_granule_is_run_once_and_every_product_is_whole(tmp_path, out):
    out.mkdir()
    for slot in range(30):
        deliver(tmp_path / "in", slot)
    with ThreadPoolExecutor(1) as pool:
        watching, store = pool.submit(once, tmp_path / "in", out), open_store(str(out))
        request, gone = Request.typed("2025-01-15 10:00", (), False, None), 0
        while not watching.done():
            gone += len(list(delete(store, find_prunable(store, request), quick())))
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
    found, kind = find_prunable(store, Request.typed("2025-02-01", (), False, None)), type(store)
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
        pruning = pool.submit(list, delete(store, found, quick()))
        assert waiting.wait(90)
        # As a run would that had begun before the prune, and so has not seen its marker.
        monkeypatch.setattr("flows.granule.arrival.Order.was_pruned", lambda *_: False)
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
