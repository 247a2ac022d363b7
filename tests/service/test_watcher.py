"""The watcher's rules. Most run it without Prefect, which it does not depend on."""

import json
import os
import shutil
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

from agri_destripe.granule.pipeline import process_granule
from agri_destripe.ingest.backlog import Backlog
from agri_destripe.ingest.hints import hints_from, keys_in
from agri_destripe.ingest.inbox import Inbox
from agri_destripe.ingest.scanner import EVERYTHING
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.layout import Place
from agri_destripe.ledger import Ledger
from agri_destripe.outcome import Outcome
from agri_destripe.settings import load_settings
from agri_destripe.storage import open_store
from agri_destripe.storage.local import LocalStore
from agri_destripe.storage.s3_client import client
from tests import support
from tests.support import PREFIX, eventually, keys, problems_in, process, slot_name

deliver = partial(support.deliver, slight=True)


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


def watcher(inbox, out, run=None, **watch):
    settings = load_settings(watch={"scan_seconds": 0.1, "file_events": False} | watch)
    return Watcher(str(inbox), str(out), settings, run or (lambda source: process_granule(source, str(out), settings)))


def once(*arguments, **watch):
    return [outcome.status for outcome in watcher(*arguments, **watch).once()]


@contextmanager
def running(inbox, out, run=None, **watch):
    """Yields the growing list of statuses."""
    service, statuses = watcher(inbox, out, run, **watch), []
    thread = threading.Thread(target=lambda: statuses.extend(outcome.status for outcome in service.forever()))
    with hints_from(service.inbox.store, load_settings(watch={"file_events": False} | watch).watch, service.hint):
        thread.start()
        try:
            yield statuses
        finally:
            service.stop()
            thread.join()


def test_nested_folders_go_newest_first_and_a_bad_granule_stops_nothing(place, out):
    sources = [deliver(place, slot, folder=folder) for slot, folder in ((1, "a/b/"), (0, ""), (3, "c/"))]
    open_store(place).write(str(slot_name(2)), b"<html>503</html>")
    outcomes = list(watcher(place, out, concurrency=1, settle_seconds=0).once())
    assert [outcome.status for outcome in outcomes] == ["published", "rejected", "published", "published"]
    assert [outcomes[index].input for index in (2, 3, 0)] == sources
    assert once(place, out) == []
    assert len(keys(place, "")) == 4, "inputs stay where they are"


def test_an_idle_scan_opens_nothing(place, out, monkeypatch):
    deliver(place)
    assert once(place, out) == ["published"]
    idle = watcher(place, out)
    for kind in {LocalStore, type(open_store(place))}:
        monkeypatch.setattr(kind, "open", lambda *_: pytest.fail("a file was opened"))
    assert list(idle.once()) == []


def test_a_running_watcher_asks_the_ledger_only_about_what_is_new(inbox, out, monkeypatch):
    settings, ledger = load_settings(), Ledger(open_store(str(out)), "v1")
    source = Inbox(open_store(str(inbox)), ledger.store, settings)
    for slot in range(5000):
        (inbox / str(slot_name(slot))).touch()
    for delivery in source.deliveries():
        line = out / "ledger" / Place("v1", delivery.name).day / f"{delivery.name}.1.0.{delivery.id}.published.json"
        line.parent.mkdir(parents=True, exist_ok=True)
        line.touch()
    listed, real = [], LocalStore.list
    monkeypatch.setattr(
        LocalStore, "list", lambda self, prefix="", **more: listed.append(prefix) or real(self, prefix, **more)
    )
    backlog = Backlog(source, ledger, settings.watch)
    backlog.scan()
    backlog.scan()
    (inbox / str(slot_name(-1))).touch()
    backlog.scan()
    assert [prefix for prefix in listed if prefix] == ["ledger/v1", "ledger/v1/FY4B/2025/01/15"]
    assert eventually(lambda: backlog.take(())).name == slot_name(-1)


def test_every_scan_sees_new_keys_past_the_first_page(bucket, out):
    for number in range(1005):
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(bucket[5:], f"a/{number}", b"")
    with running(bucket, out) as statuses:
        for slot in (0, 1):
            deliver(bucket, slot, folder="z/")
            eventually(lambda: statuses == ["published"] * (slot + 1))  # noqa: B023


def test_concurrency_is_bounded(inbox, out):
    together, lock, counts = threading.Barrier(3, timeout=60), threading.Lock(), [0]

    def run(source):
        with lock:
            counts.append(counts[-1] + 1)
        together.wait()
        with lock:
            counts.append(counts[-1] - 1)
        return Outcome.failure(source, "v1", "")

    for slot in range(9):
        (inbox / str(slot_name(slot))).touch()
    assert len(once(inbox, out, run, concurrency=3)) == 9
    assert max(counts) == 3


def test_a_file_that_is_still_arriving_is_put_off_and_then_processed_once_whole(inbox, out, granule):
    whole, arriving = granule.read_bytes(), granule
    arriving.write_bytes(whole[:1000])
    settings = load_settings(watch={"settle_seconds": 0.05})
    ledger = Ledger(open_store(str(out)), "v1")
    backlog = Backlog(Inbox(open_store(str(inbox)), ledger.store, settings), ledger, settings.watch)
    backlog.scan()
    for size in (2000, 3000, len(whole)):
        time.sleep(0.06)
        arriving.write_bytes(whole[:size])
        assert backlog.take(()) is None
    assert eventually(lambda: backlog.take(())).entry.size == len(whole), "with no further scan or event"


def test_a_transfer_that_pauses_is_rejected_and_taken_again_when_it_grows(inbox, out, granule):
    whole = granule.read_bytes()
    granule.write_bytes(whole[:1000])
    with running(inbox, out) as statuses:
        eventually(lambda: statuses == ["rejected"])
        granule.write_bytes(whole)
        eventually(lambda: statuses[-1] == "published")
    assert problems_in(out) == []


def test_an_unreadable_file_is_processed_once_it_can_be_read(inbox, out, granule, monkeypatch):
    real = LocalStore.open

    def denied(self, key):
        if self.root == inbox:
            raise PermissionError(13, "Permission denied")
        return real(self, key)

    # File modes do not stop root, who runs the tests in CI.
    monkeypatch.setattr(LocalStore, "open", denied)
    assert [once(inbox, out, max_attempts=2) for _ in range(3)] == [["failed"], ["failed"], []]
    monkeypatch.setattr(LocalStore, "open", real)
    assert once(inbox, out, max_attempts=2) == ["published"]


def test_a_failing_granule_is_retried_but_not_for_ever(inbox, out, granule, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__STEP_TIMEOUT_SECONDS", "0.001")
    with running(inbox, out, max_attempts=3, retry_after_seconds=0.01) as statuses:
        eventually(lambda: len(statuses) == 3)
        time.sleep(0.5)
    assert statuses == ["failed"] * 3
    assert once(inbox, out, max_attempts=3) == [], "the count outlives the process"


@pytest.mark.parametrize("year", [1971, 2200])
def test_times_change_nothing_and_touching_publishes_nothing(inbox, out, granule, year):
    os.utime(granule, (0, (year - 1970) * 365 * 86400))
    assert once(inbox, out) == ["published"]
    before = [entry.version for entry in open_store(str(out)).list("published")]
    granule.touch()
    assert (once(inbox, out), once(inbox, out)) == (["skipped"], [])
    assert [entry.version for entry in open_store(str(out)).list("published")] == before


def test_other_bytes_are_a_revision_and_the_same_bytes_are_not(place, out):
    deliver(place)
    deliver(place, prefix=PREFIX)
    assert once(place, out) == ["published", "skipped"]
    deliver(place, seed=1)
    assert (once(place, out), once(place, out)) == (["published"], [])
    assert (len(keys(out)), len(keys(out, "superseded"))) == (1, 1)


def test_stray_files_geo_files_and_solar_resolutions_are_passed_over_quietly(inbox, out):
    name = str(slot_name(0))
    for stray in ("notes.txt", f"{name}.part", f".{name}", name.replace("FDI", "GEO"), name.replace("4000M", "0500M")):
        (inbox / stray).write_text("never read")
    (inbox / "loop").symlink_to(inbox)
    os.mkfifo(inbox / str(slot_name(1)))
    assert once(inbox, out) == []
    assert not out.exists()


@pytest.mark.parametrize("inside", ["", "/results"])
def test_an_output_inside_the_inbox_causes_no_loop(place, inside):
    deliver(place)
    assert (once(place, place + inside), once(place, place + inside)) == (["published"], [])


def test_a_product_fed_back_is_never_corrected_twice(inbox, out, granule, tmp_path):
    shutil.copy(process(granule, "--out", tmp_path / "first")[1][0]["product"], granule)
    assert (once(inbox, out), keys(out)) == (["ignored"], [])


def test_an_inbox_that_goes_away_is_waited_for(inbox, out, capsys):
    with running(inbox, out) as statuses:
        inbox.rmdir()
        eventually(lambda: "the scan failed" in capsys.readouterr().err)
        deliver(inbox)
        eventually(lambda: statuses == ["published"])


def test_file_events_make_it_sooner(inbox, out, tmp_path):
    deliver(inbox)
    with running(inbox, out, scan_seconds=3600, file_events=True) as statuses:
        eventually(lambda: len(statuses) == 1)
        deliver(inbox, 1)
        eventually(lambda: len(statuses) == 2)
        Path(deliver(tmp_path / "elsewhere", 2)).parent.rename(inbox / "moved in")
        eventually(lambda: statuses == ["published"] * 3)


def test_s3_notifications_make_it_sooner(bucket, out):
    sqs = client("sqs")
    queue = sqs.create_queue(QueueName=bucket[5:])["QueueUrl"]
    arn = sqs.get_queue_attributes(QueueUrl=queue, AttributeNames=["QueueArn"])["Attributes"]["QueueArn"]
    deliver(f"{bucket}/in")
    rule = {"QueueConfigurations": [{"QueueArn": arn, "Events": ["s3:ObjectCreated:*"]}]}
    client("s3").put_bucket_notification_configuration(Bucket=bucket[5:], NotificationConfiguration=rule)
    sqs.purge_queue(QueueUrl=queue)
    with running(f"{bucket}/in", out, scan_seconds=3600, sqs_queue_url=queue) as statuses:
        eventually(lambda: len(statuses) == 1)
        deliver(f"{bucket}/in", 1, folder="a b+c/")
        eventually(lambda: statuses == ["published"] * 2)


def test_notifications_of_every_form():
    notice = json.dumps(
        {"Records": [{"s3": {"bucket": {"name": "b"}, "object": {"key": key}}} for key in ("in%2Fa+b", "x")]}
    )
    assert keys_in(notice, "s3://b/in/") == keys_in(json.dumps({"Message": notice}), "s3://b/in/") == ["a b"]
    bridged = json.dumps({"detail": {"bucket": {"name": "b"}, "object": {"key": "in/a+b"}}})
    assert keys_in(bridged, "s3://b/in/") == keys_in(json.dumps({"Message": bridged}), "s3://b/in/") == ["a b", "a+b"]
    assert keys_in(bridged, "s3://other/") == []
    for other in ('{"Event": "s3:TestEvent"}', "[]", "7", "not JSON"):
        assert keys_in(other, "s3://b/in/") == [EVERYTHING]
