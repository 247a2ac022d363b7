"""Ways in which the wrong product once stood, or a granule was stranded."""

import hashlib
import json
import os
import time
from pathlib import Path

import pytest

from flows.granule.publication import Publisher
from flows.storage import open_store
from flows.storage.local import LocalStore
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
    first, between, again = (put(tmp_path / folder, what) for folder, what in (("1", A), ("2", B), ("3", A)))
    assert [run(source, out).status for source in (first, again, between)] == ["published", "skipped", "skipped"]
    assert stands(out, A)


def test_a_product_comes_back_if_its_bytes_came_again_while_it_was_being_replaced(tmp_path, out, monkeypatch):
    first, between, again = (put(tmp_path / folder, what) for folder, what in (("1", A), ("2", B), ("3", A)))
    run(first, out)
    real = Publisher._archive

    def overtaken(*arguments):
        monkeypatch.setattr(Publisher, "_archive", real)
        assert run(again, out).status == "skipped"
        real(*arguments)

    monkeypatch.setattr(Publisher, "_archive", overtaken)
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
    from flows.orchestration.deployments import _deployments
    from flows.settings import Settings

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


@pytest.mark.parametrize(("slots", "with_folder"), [(3, False), (1, True)])
def test_changing_the_rights_of_an_inbox_reads_nothing(tmp_path, out, monkeypatch, slots, with_folder):
    sources = [put(tmp_path / "in", (*A, slot), name_of(slot)) for slot in range(slots)]
    assert len(once(tmp_path / "in", out)) == slots
    for path in [tmp_path / "in"] * with_folder + sources:
        Path(path).chmod(0o755)
    monkeypatch.setattr(LocalStore, "open", lambda *_: pytest.fail("a file was opened"))
    assert once(tmp_path / "in", out) == []


def test_a_rewrite_that_keeps_the_size_and_the_modification_time_is_still_seen(tmp_path, out):
    (tmp_path / "in").mkdir()
    for what in (A, B):
        (tmp_path / "in" / NAME).write_bytes(content(*what).ljust(10**5, b"\0"))
        os.utime(tmp_path / "in" / NAME, (10**9, 10**9))
        assert once(tmp_path / "in", out) == ["published"]
