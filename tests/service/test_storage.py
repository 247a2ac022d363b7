from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from agri_destripe.settings import SettingsError
from agri_destripe.storage import ABSENT, Conflict, open_file, open_store
from tests.support import cli, contents_of, deliver, process


def test_writes_honour_their_conditions(place):
    store = open_store(place)
    assert (store.stat("a/b"), store.read("a/b")) == (None, (None, ABSENT))
    first = store.write("a/b", b"one", ABSENT)
    assert store.read("a/b") == (b"one", first)
    second = store.write("a/b", b"two", first)
    for key, expect in (("a/b", ABSENT), ("a/b", first), ("absent", second)):
        with pytest.raises(Conflict):
            store.write(key, b"lost", expect)
    assert [(entry.key, entry.size, entry.version) for entry in store.list("a")] == [("a/b", 3, second)]


def test_one_of_many_racers_wins(place):
    store = open_store(place)

    def race(number):
        with suppress(Conflict):
            store.write("prize", bytes([number]), ABSENT)
            return bytes([number])

    with ThreadPoolExecutor(8) as pool:
        assert list(filter(None, pool.map(race, range(8)))) == [store.read("prize")[0]]


def test_listing_steps_round_folders_and_keeps_to_its_own(place):
    store = open_store(place)
    for key in ("top", "a/1", "ab/2", "a/out/published/3", "a/out/kept/4", "风云 +%/5"):
        store.write(key, b"")
    assert sorted(entry.key for entry in store.list("a")) == ["a/1", "a/out/kept/4", "a/out/published/3"]
    assert {entry.key[-1] for entry in store.list(without=["a/out/published"])} == set("p1245")
    other, key = open_file(store.location("风云 +%/5"))
    assert other.stat(key).size == 0


@pytest.mark.parametrize("key", ["../up", "/root", "a/../../up", "a//b", ""])
def test_no_key_leads_outside(place, key):
    with pytest.raises(ValueError, match="outside"):
        open_store(place).write(key, b"")


@pytest.mark.parametrize("location", ["gs://bucket/x", "s3:/bucket", "s3://", "s3://key:secret@bucket/x", ""])
def test_other_uris_are_not_taken_for_paths(location):
    with pytest.raises(SettingsError):
        open_store(location)


def test_a_missing_bucket_is_a_fault_and_not_a_missing_file(bucket):
    with pytest.raises(OSError, match="NoSuchBucket") as caught:
        open_store("s3://no-such-bucket").read("key")
    assert not isinstance(caught.value, FileNotFoundError)


def test_every_file_command_works_on_s3(bucket, granule, tmp_path):
    source = deliver(f"{bucket}/in")
    code, (outcome,) = process(source, "--out", f"{bucket}/out/")
    assert (code, outcome["product"]) == (0, f"{bucket}/out/published/v1/FY4B/2025/01/15/{granule.name}")
    for arguments in (
        ("inspect", source),
        ("verify", outcome["product"]),
        ("simulate", f"{bucket}/sim", "--rows", "0:20"),
    ):
        assert cli(*arguments).exit_code == 0
    assert cli("restore", outcome["product"], "--out", f"{bucket}/back").exit_code == 0
    (tmp_path / "back").write_bytes(open_store(bucket).read(f"back/{granule.name}")[0])
    assert contents_of(tmp_path / "back") == contents_of(granule)
    assert "1 published" in cli("status", "--out", f"{bucket}/out").stdout
