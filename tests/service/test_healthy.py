"""A verdict of "Healthy" is checked against the output."""

import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from agri_destripe.storage import open_store
from tests.support import cli, keys
from tests.tiny import TINY, content, name_of, run


def publish(out, slot):
    Path(name_of(slot)).write_bytes(content(slot=slot))
    assert run(name_of(slot), out).status == "published"


def checked(out):
    result = cli("status", "--out", out, "--check", "--json")
    return result.exit_code, json.loads(result.stdout)["collections"][0]


@pytest.mark.parametrize("suffix", [".HDF", ".json"])
def test_a_lost_product_is_told_until_it_is_made_again(place, suffix):
    for slot in (0, 1):
        publish(place, slot)
    assert checked(place)[0] == 0
    store, key = open_store(place), keys(place, suffix=suffix)[0]
    store.delete(key, store.stat(key).version)
    code, report = checked(place)
    assert (code, report["lost"], "products missing" in report["alerts"][0]) == (1, [name_of(0)], True)
    assert run(name_of(0), place).status == "published"
    assert checked(place)[0] == 0


def test_a_pruned_product_is_not_lost_but_its_neighbour_can_be(out):
    for slot in (0, 1):
        publish(out, slot)
    cli("prune", "--out", out, "--older-than", "2025-01-15 06:10")
    assert checked(out)[0] == 0
    shutil.rmtree(out / "published")
    assert checked(out)[1]["lost"] == [name_of(1)]


def test_a_lost_ledger_is_told(out):
    publish(out, 0)
    shutil.rmtree(out / "ledger")
    assert checked(out)[1]["alerts"] == ["there are products, but the ledger has no entries"]


@pytest.mark.parametrize(
    "command",
    [
        ["status"], ["status", "--check"], ["retry", "all"], ["release", "all", "--reason", "why"], ["catalog"],
        ["prune", "--resolved"], ["adopt", "--reason", "why"],
    ],
)  # fmt: skip
def test_a_folder_that_is_no_output_is_an_error(place, command):
    open_store(place).write("notes.txt", b"")
    result = cli(*command, "--out", place)
    assert (result.exit_code, "is no output" in result.stderr, keys(place, "", "")) == (2, True, ["notes.txt"])


def test_a_collection_that_is_not_there_is_an_error(out):
    publish(out, 0)
    result = cli("status", "--out", out, "--check", "--collection", "V1")
    assert (result.exit_code, "only v1" in result.stderr) == (2, True)


def test_a_slot_in_the_future_is_named_and_has_no_latency(out):
    publish(out, (datetime.now(UTC) + timedelta(hours=5) - TINY.start) // timedelta(minutes=15))
    _, report = checked(out)
    assert (report["latency_seconds"], "dated in the future" in report["alerts"][0]) == ({}, True)


def test_satpy_opens_a_product_that_has_the_broadcast_prefix(out):
    import satpy
    import yaml

    from tests.support import PREFIX, ROOT, deliver

    product = run(deliver("in", prefix=PREFIX), out).product
    scene = satpy.Scene([product], reader="agri_fy4b_l1")
    scene.load(["C09"])
    assert Path(product).name.startswith(PREFIX) and 200 < float(scene["C09"].mean()) < 300
    for ours in ROOT.glob("flows/**/etc/readers/agri_fy4?_l1.yaml"):
        theirs = yaml.load((Path(satpy.__file__).parent / "etc/readers" / ours.name).read_text(), yaml.BaseLoader)
        for kind, added in yaml.safe_load(ours.read_text())["file_types"].items():
            assert set(theirs["file_types"][kind]["file_patterns"]) < set(added["file_patterns"]), "none is hidden"
