"""Kills, rivals and repeated deliveries, on a folder and on S3."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from agri_destripe.granule.pipeline import process_granule
from agri_destripe.granule.publication import Publisher
from agri_destripe.settings import Settings
from agri_destripe.storage import open_file, open_store
from tests import support
from tests.support import PREFIX, keys, problems_in

deliver = partial(support.deliver, slight=True)


@pytest.fixture
def granule(tmp_path):
    return Path(deliver(tmp_path / "inbox"))


class Killed(BaseException):
    pass


def run(source, out, **settings):
    return process_granule(str(source), str(out), Settings.model_validate({"retries": {"delay_seconds": 0}} | settings))


def provenance(outcome):
    store, key = open_file(outcome.provenance)
    return json.loads(store.read(key)[0])["properties"]


def kill_at_write(monkeypatch, place, number):
    kind, written = type(open_store(place)), []
    real = kind.write

    def write(self, key, *arguments):
        if not key.startswith(("changes/", "collections/")):
            written.append(key)
        if len(written) == number and written[-1] is key:
            raise Killed
        return real(self, key, *arguments)

    monkeypatch.setattr(kind, "write", write)
    return written


@pytest.mark.parametrize("number", range(1, 6))
def test_a_kill_before_any_write_is_healed_by_the_next_attempt(granule, place, monkeypatch, number):
    written = kill_at_write(monkeypatch, place, number)
    with pytest.raises(Killed):
        run(granule, place)
    # Other settings, so that the second attempt's bytes differ from any that the first left.
    outcome = run(granule, place, gate={"max_bias_kelvin": 1.5})
    assert outcome.status == ("skipped" if number == 5 else "published")
    assert (len(keys(place)), problems_in(place), len(keys(place, "ledger", ".json"))) == (1, [], 1)
    assert [key.rpartition(".")[2] for key in written[:number]] == ["name", "HDF", "png", "json", "json"][:number]


@pytest.mark.parametrize("number", range(1, 7))
def test_a_kill_during_a_revision_loses_neither_product(tmp_path, place, monkeypatch, number):
    first = run(deliver(tmp_path / "in"), place)
    source = deliver(tmp_path / "in", seed=1)
    kill_at_write(monkeypatch, place, number)
    with pytest.raises(Killed):
        run(source, place)
    second = run(source, place)
    assert (second.status, second.product, provenance(second)["destripe:revision"]) == ("published", first.product, 2)
    assert provenance(second)["destripe:record"]["input_sha256"] == second.input_sha256
    assert problems_in(place) == []
    (old,) = keys(place, "superseded")
    assert first.input_sha256[:16] in old
    assert keys(place, "superseded", "") == [old, f"{old}.json", f"{old}.png"]


def test_the_same_bytes_under_another_name_give_one_product(tmp_path, place):
    outcomes = [run(deliver(tmp_path / "in", prefix=prefix), place) for prefix in (PREFIX, "")]
    assert [outcome.status for outcome in outcomes] == ["published", "skipped"]
    assert [key.rpartition("/")[2][: len(PREFIX)] for key in keys(place)] == [PREFIX]


def test_superseded_bytes_return_only_by_arriving_again(tmp_path, out):
    old, new = deliver(tmp_path / "a"), deliver(tmp_path / "b", seed=1)
    assert [run(source, out).status for source in (old, new, old, new)] == [
        "published",
        "published",
        "skipped",
        "skipped",
    ]
    assert provenance(run(deliver(tmp_path / "b"), out))["destripe:revision"] == 3


def test_a_slow_run_does_not_undo_a_later_delivery(tmp_path, out, monkeypatch):
    real, later = Publisher.publish, []

    def overtaken(self, *arguments):
        monkeypatch.setattr(Publisher, "publish", real)
        later.append(run(deliver(tmp_path / "in", seed=1), out))
        return real(self, *arguments)

    monkeypatch.setattr(Publisher, "publish", overtaken)
    assert run(deliver(tmp_path / "in"), out).status == "skipped"
    assert provenance(later[0])["destripe:record"]["input_sha256"] == later[0].input_sha256


@pytest.mark.parametrize("suffix", ["", ".png", ".json"])
def test_a_lost_or_cut_file_is_made_again(granule, out, suffix):
    path = Path(run(granule, out).product + suffix)
    path.write_bytes(b"cut") if suffix != ".png" else path.unlink()
    assert (run(granule, out).status, problems_in(out)) == ("published", [])


def test_a_newer_format_is_never_overwritten(granule, out):
    item = Path(run(granule, out).provenance)
    item.write_text(newer := item.read_text().replace('"destripe:format_version": 3', '"destripe:format_version": 4'))
    assert "a newer release can read it" in run(granule, out).reason
    assert item.read_text() == newer


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("other_bytes", [False, True])
def test_rivals_leave_one_product_that_matches_its_provenance(tmp_path, place, monkeypatch, seed, other_bytes):
    """Three runs reach publication together, and then take their reads and writes in a seeded random order."""
    rng, turn, waiting, active = random.Random(seed), threading.Condition(), {}, set()
    start, real_publish = threading.Barrier(3, timeout=120), Publisher.publish

    def publish(self, *arguments):
        if threading.get_ident() in active:  # It is bringing a product back.
            return real_publish(self, *arguments)
        active.add(threading.get_ident())
        try:
            start.wait()
            return real_publish(self, *arguments)
        finally:
            with turn:
                active.remove(threading.get_ident())
                turn.notify_all()

    def in_turn(real):
        def step(*arguments):
            if (me := threading.get_ident()) in active:
                with turn:
                    waiting[me] = rng.random()
                    turn.notify_all()
                    assert turn.wait_for(lambda: waiting.keys() == active and min(waiting, key=waiting.get) == me, 30)
                    del waiting[me]
            return real(*arguments)

        return step

    sources = [
        deliver(tmp_path / "a"),
        deliver(tmp_path / "b", prefix=PREFIX),
    ]
    time.sleep(0.012)  # A file system's clock ticks.
    sources.append(deliver(tmp_path / "c", seed=int(other_bytes)))
    monkeypatch.setattr(Publisher, "publish", publish)
    for name in ("open", "write"):
        monkeypatch.setattr(type(open_store(place)), name, in_turn(getattr(type(open_store(place)), name)))
    with ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(lambda n: run(sources[n], place, gate={"max_bias_kelvin": 1 + n / 9}), range(3)))
    assert (len(keys(place)), problems_in(place)) == (1, [])
    assert {outcome.status for outcome in outcomes} <= {"published", "skipped"}
    if other_bytes:
        kept = provenance(outcomes[0])["destripe:record"]["input_sha256"] + "".join(keys(place, "superseded"))
        assert all(outcome.input_sha256[:16] in kept for outcome in outcomes if outcome.status == "published")
        assert kept.startswith(outcomes[2].input_sha256), "the last delivery stands"
    else:
        assert [outcome.status for outcome in outcomes].count("published") == 1
