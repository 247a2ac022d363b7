"""Ways in which the wrong product once stood, or a granule was stranded."""

import bz2
import gzip
import hashlib
import json
import lzma
import os
import time
from datetime import timedelta
from pathlib import Path

import pytest
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

from agri_destripe.granule.publication import Publisher
from agri_destripe.storage import open_store
from agri_destripe.storage.local import LocalStore
from agri_destripe.storage.s3_client import client
from tests.support import PREFIX, cli, keys, problems_in
from tests.tiny import NAME, content, name_of, once, run

A, B, C = (("good", seed) for seed in range(3))


def put(place, what, key=NAME):
    (store := open_store(str(place))).write(key, content(*what))
    time.sleep(0.012)
    return store.location(key)


def stands(out, what):
    (key,) = keys(out, "published", ".json")
    record = json.loads(open_store(str(out)).read(key)[0])["properties"]["destripe:record"]
    return record["input_sha256"] == hashlib.sha256(content(*what)).hexdigest() and not problems_in(out)


def status(out):
    return json.loads(cli("status", "--out", out, "--json").stdout)["collections"][0]["counts"]


def failing_once(monkeypatch):
    real = Publisher.publish

    def publish(*_):
        monkeypatch.setattr(Publisher, "publish", real)
        raise OSError("the store hiccuped")

    monkeypatch.setattr(Publisher, "publish", publish)


def test_the_retry_of_old_bytes_does_not_replace_newer_ones_under_another_name(place, out, monkeypatch):
    failing_once(monkeypatch)
    old = put(place, A)
    assert [run(source, out).status for source in (old, put(place, B, PREFIX + NAME), old)] == [
        "failed",
        "published",
        "skipped",
    ]
    assert (stands(out, B), status(out)) == (True, {"published": 1})


@pytest.mark.parametrize("between", [B, ("cut", 0)], ids=["other bytes", "cut short"])
def test_bytes_that_come_back_to_one_key_count_again(place, out, between):
    for what in (A, between, A):
        put(place, what)
        assert len(once(place, out)) == 1
    assert (stands(out, A), status(out), once(place, out)) == (True, {"published": 1}, [])


def test_bytes_that_came_again_outrank_what_came_in_between(tmp_path, out):
    first, between, again = put(tmp_path, A), put(tmp_path / "2", B), put(tmp_path, A, PREFIX + NAME)
    assert [run(source, out).status for source in (first, again, between)] == ["published", "skipped", "skipped"]
    assert stands(out, A)


def test_a_product_comes_back_if_its_bytes_came_again_while_it_was_being_replaced(tmp_path, out, monkeypatch):
    first, between, again = put(tmp_path, A), put(tmp_path / "2", B), put(tmp_path, A, PREFIX + NAME)
    run(first, out)
    real = LocalStore.write

    def overtaken(store, key, *arguments):
        if key.startswith("superseded/"):
            monkeypatch.setattr(LocalStore, "write", real)
            assert run(again, out).status == "skipped"
        return real(store, key, *arguments)

    monkeypatch.setattr(LocalStore, "write", overtaken)
    assert (run(between, out).status, stands(out, A)) == ("skipped", True)


@pytest.mark.parametrize("change", [Path.touch, lambda path: path.chmod(0o600)], ids=["touch", "chmod"])
def test_superseded_bytes_do_not_come_back_with_new_times_or_rights(tmp_path, out, change):
    old = put(tmp_path / "in", A)
    put(tmp_path / "in", B, PREFIX + NAME)
    assert once(tmp_path / "in", out) == ["published", "published"]
    time.sleep(0.06)
    change(Path(old))
    assert (once(tmp_path / "in", out), stands(out, B)) == (["skipped"], True)


def test_a_name_in_lower_case_is_published_in_upper_case(tmp_path, out):
    product = run(put(tmp_path / "in", A, (PREFIX + NAME).lower().replace(".hdf", ".h5")), out).product
    assert Path(product).name == PREFIX + NAME


def test_a_download_waits_while_its_control_file_is_there(tmp_path, out):
    source = put(tmp_path / "in", A)
    (control := Path(f"{source}.aria2")).touch()
    assert once(tmp_path / "in", out) == []
    assert "still being downloaded" in run(source, tmp_path / "by-hand").reason
    control.unlink()
    assert once(tmp_path / "in", out) == ["published"]


def test_a_release_that_meets_a_passing_fault_can_be_repeated(tmp_path, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__COUNT", "0")
    assert run(put(tmp_path / "in", ("garbled", 3)), out).status == "quarantined"
    failing_once(monkeypatch)
    release = ("release", NAME, "--out", out, "--reason", "needed")
    assert (cli(*release).exit_code, status(out)) == (1, {"quarantined": 1})
    assert (cli(*release).exit_code, status(out)) == (0, {"published": 1})


def test_a_later_bad_delivery_hides_no_candidate_and_a_release_displaces_no_later_product(tmp_path, out):
    for what in (("garbled", 3), ("cut", 0)):
        run(put(tmp_path / "in", what), out)
    assert cli("release", NAME, "--out", out, "--reason", "needed").exit_code == 0
    for what in (("garbled", 4), C):
        run(put(tmp_path / "in", what), out)
    assert (cli("release", NAME, "--out", out, "--reason", "needed").exit_code, stands(out, C)) == (2, True)


def test_a_refused_head_goes_on_record_and_backs_off(s3, out):
    put("s3://drop", A)
    s3.quirk = lambda method, *_: (403, "AccessDenied", "") if method == "HEAD" else None
    few = {"watch": {"max_attempts": 2}}
    assert [once("s3://drop", out, **few) for _ in range(3)] == [["failed"], ["failed"], []]
    assert status(out) == {"failed": 1}
    s3.quirk = lambda *_: None
    assert once("s3://drop", out, **few) == ["published"]


def test_the_nightly_campaign_takes_up_whatever_failed_however_old(api, tmp_path, out, monkeypatch):
    from agri_destripe.orchestration.deployments import _deployments
    from agri_destripe.settings import Settings

    failing_once(monkeypatch)
    assert run(put(tmp_path / "in", A), out).status == "failed"
    places = Settings.model_validate({"deployment": {"inbox": str(tmp_path / "in"), "out": str(out)}})
    (nightly,) = (deployment for deployment in _deployments(places) if deployment.name == "nightly-gaps")
    assert nightly.flow(**nightly.parameters, return_state=True).name == "Completed"
    assert status(out) == {"published": 1}


def test_an_archived_input_is_reported_once_and_taken_up_when_restored(s3, out):
    put("s3://drop", A)
    s3.objects[f"drop/{NAME}"].storage_class = "GLACIER"
    assert [once("s3://drop", out) for _ in range(3)] == [["failed"], [], []]
    assert (s3.requests["GET"], "needs a restore" in cli("status", "--out", out).stdout) == (0, True)
    s3.objects[f"drop/{NAME}"].restored = True
    assert once("s3://drop", out) == ["published"]


def test_a_restore_that_no_listing_shows_is_found(s3, out):
    put("s3://drop", A)
    stored = s3.objects[f"drop/{NAME}"]
    stored.storage_class = "GLACIER"
    as_cold = stored.as_listed()
    stored.as_listed = lambda: as_cold
    assert [once("s3://drop", out) for _ in range(3)] == [["failed"], [], []]
    stored.restored = True
    assert once("s3://drop", out) == ["published"]


def test_a_multipart_upload_arrives_when_it_ends(bucket, out):
    s3, where = client("s3"), {"Bucket": bucket[5:], "Key": PREFIX + NAME}
    put(bucket, A)
    assert once(bucket, out) == ["published"]
    where["UploadId"] = s3.create_multipart_upload(**where)["UploadId"]
    part = s3.upload_part(**where, PartNumber=1, Body=content(*B))
    s3.complete_multipart_upload(**where, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]})
    stored = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(bucket[5:], PREFIX + NAME)
    stored.last_modified -= timedelta(minutes=5)  # As on Amazon, it bears the time of its start.
    assert (once(bucket, out), stands(out, B)) == (["published"], True)


def test_changing_the_rights_of_an_inbox_reads_it_once(tmp_path, out):
    sources = [put(tmp_path / "in", (*A, slot), name_of(slot)) for slot in range(3)]
    assert len(once(tmp_path / "in", out)) == 3
    for path in [tmp_path / "in", *sources]:
        Path(path).chmod(0o755)
    assert [once(tmp_path / "in", out) for _ in range(2)] == [["skipped"] * 3, []]


def test_files_rewritten_together_with_their_old_sizes_and_times_are_seen(tmp_path, out):
    (tmp_path / "in").mkdir()
    for seed in (0, 1):
        for slot in range(3):
            (path := tmp_path / "in" / name_of(slot)).write_bytes(content("good", seed, slot).ljust(10**5, b"\0"))
            os.utime(path, (10**9, 10**9))
        (tmp_path / "in").chmod(0o755)
        assert once(tmp_path / "in", out) == ["published"] * 3


@pytest.mark.parametrize(("first", "last"), [(A, B), (("cut", 0), B), (("garbled", 3), B), (A, ("cut", 0))], ids=str)
def test_moving_an_inbox_changes_nothing(tmp_path, place, out, first, last):
    put(tmp_path / "old", first, f"1/{NAME}")
    put(tmp_path / "old", last, f"2/{NAME}")
    once(tmp_path / "old", out)
    before = status(out), list(open_store(str(out)).list("published"))
    put(place, last, f"2025/{NAME}")
    assert len(once(place, out)) == 1
    put(place, first, NAME)
    assert len(once(place, out)) == 1
    assert (status(out), list(open_store(str(out)).list("published"))) == before


def test_a_copy_that_pauses_while_an_inbox_is_moved_changes_nothing(tmp_path, out):
    put(tmp_path / "old", A)
    put(tmp_path / "old", B, PREFIX + NAME)
    once(tmp_path / "old", out)
    assert [run(put(tmp_path / "new", what), out).status for what in (("cut", 0), A)] == ["rejected", "skipped"]
    assert (stands(out, B), status(out)) == (True, {"published": 1})


def test_bytes_that_come_back_to_their_path_stand_against_a_slow_run_of_those_between(tmp_path, out, monkeypatch):
    run(put(tmp_path / "in", A), out)
    real = Publisher.publish

    def overtaken(*arguments):
        monkeypatch.setattr(Publisher, "publish", real)
        run(put(tmp_path / "in", A), out)
        return real(*arguments)

    monkeypatch.setattr(Publisher, "publish", overtaken)
    assert (run(put(tmp_path / "in", B), out).status, stands(out, A)) == ("skipped", True)


def test_a_candidate_given_back_as_input_is_ignored_and_the_hold_stays(tmp_path, out):
    held = run(put(tmp_path / "in", ("garbled", 3)), out)
    assert (run(held.candidate, out).status, status(out)) == ("ignored", {"quarantined": 1})
    assert cli("release", NAME, "--out", out, "--reason", "needed").exit_code == 0


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["lost", "empty"])
def test_a_lost_name_is_rebuilt_from_the_product(tmp_path, out, damage):
    run(put(tmp_path / "in", A, PREFIX + NAME), out)
    damage(next(out.glob("names/**/*.name")))
    assert (run(put(tmp_path / "in", B), out).status, len(keys(out)), stands(out, B)) == ("published", 1, True)


def test_a_damaged_entry_is_named_and_blocks_no_release(tmp_path, out):
    run(put(tmp_path / "in", ("garbled", 3)), out)
    (entry := next(out.glob("ledger/**/*.json"))).write_bytes(b"{")
    assert entry.name in "".join(json.loads(cli("status", "--out", out, "--json").stdout)["collections"][0]["alerts"])
    assert cli("release", NAME, "--out", out, "--reason", "needed").exit_code == 0
    assert (stands(out, ("garbled", 3)), status(out)) == (True, {"published": 1})


@pytest.mark.parametrize(("suffix", "pack"), [(".gz", gzip.compress), (".bz2", bz2.compress), (".XZ", lzma.compress)])
def test_a_compressed_granule_is_read(tmp_path, out, suffix, pack):
    inbox = open_store(str(tmp_path / "in"))
    inbox.write(NAME + suffix, pack(content(*A))[:-100])
    assert (once(tmp_path / "in", out), "cannot be unpacked" in cli("status", "--out", out).stdout) == (
        ["rejected"],
        True,
    )
    inbox.write(NAME + suffix, pack(content(*A)))
    assert (once(tmp_path / "in", out), stands(out, A), Path(keys(out)[0]).name) == (["published"], True, NAME)
    assert run(put(tmp_path / "in", A), out).status == "skipped"


def test_an_archive_that_is_not_read_is_rejected_by_name(tmp_path, out):
    put(tmp_path / "in", A, f"{NAME}.zip")
    assert (once(tmp_path / "in", out), "packed as .zip" in cli("status", "--out", out).stdout) == (["rejected"], True)


def test_a_relative_path_can_be_retried_from_another_folder(tmp_path, out, monkeypatch):
    put("in", ("garbled", 3))
    assert run(f"in/{NAME}", out).status == "quarantined"
    monkeypatch.chdir(out)
    assert cli("retry", "all", "--out", out).exit_code == 3
