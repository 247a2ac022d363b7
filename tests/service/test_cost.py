"""Cost follows new work, and not the age of the inbox or of the ledger."""

import json
import threading
from contextlib import contextmanager
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agri_destripe.campaign.plan import make_plan
from agri_destripe.ingest.backlog import Backlog
from agri_destripe.ingest.dates import Since
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.ledger import Ledger
from agri_destripe.outcome import Outcome, Status
from agri_destripe.selection import Selection
from agri_destripe.storage import open_store
from tests.fake_s3 import Stored
from tests.support import cli, eventually
from tests.tiny import quick
from tests.year import LAYOUTS, NEWEST, SLOT, fill, inbox_keys, key_of

SLOTS = 3000
LATE = NEWEST - 1500 * SLOT - timedelta(minutes=1)
each_layout = pytest.mark.parametrize("layout", LAYOUTS)


def recording(started, inbox, out, before=lambda: None, **watch):
    def run(source):
        started.append(source.removeprefix(f"{inbox}/"))
        before()
        return Outcome.failure(source, "v1", "").changed(status=Status.IGNORED)

    return Watcher(inbox, out, quick(watch={"settle_seconds": 0, "concurrency": 1} | watch), run)


@contextmanager
def running(watcher, loop="forever"):
    (thread := threading.Thread(target=lambda: list(getattr(watcher, loop)()))).start()
    try:
        yield
    finally:
        watcher.stop()
        thread.join()


@given(
    st.sampled_from(
        ["{:%Y/%m/%d}/", "a/{:%Y%m%d}/", "{:%Y/%j}/", "{:%Y-%m}/2000/", "{0:%Y}/{0.month}/{0.day}/", "{:%d.%m.%Y}/", ""]
    ),
    st.lists(st.datetimes(datetime(2024, 1, 1), datetime(2026, 1, 1)), min_size=3, max_size=3),
)
def test_a_jump_never_passes_a_recent_granule(folders, times):
    old, first, recent = sorted(times)
    last, wanted = (folders.format(time) + f"FY4B_NOM_{time:%Y%m%d%H%M%S}_4000M.HDF" for time in (old, recent))
    assert Since(first)(wanted) is None
    assert not last < wanted < (Since(first)(last) or "")


@each_layout
def test_a_frequent_scan_costs_a_few_pages_and_a_full_one_finds_a_late_file(s3, layout):
    watcher = recording([], *fill(s3, layout, SLOTS))
    backlog = Backlog(watcher.inbox, watcher.ledger, quick().watch)
    backlog.scan()
    s3.requests.clear()
    assert (backlog.scan_recent(), s3.requests["LIST"] <= 3, s3.requests.keys()) == (False, True, {"LIST"})
    for start in (NEWEST + SLOT, LATE):
        s3.put(f"drop/{key_of(layout, start)}", Stored())
    backlog.scan_recent()
    assert (new := backlog.take(())).name.start == NEWEST + SLOT
    assert backlog.take({new.name}) is None
    backlog.scan()
    assert backlog.take({new.name}).name.start == LATE


@each_layout
def test_a_frequent_scan_of_a_folder_passes_over_what_is_old(tmp_path, layout):
    for key in inbox_keys(layout, 1500):
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).touch()
    listed = {entry.key for entry in open_store(str(tmp_path)).list(skip=Since(NEWEST - 48 * SLOT))}
    assert set(inbox_keys(layout, 48)) <= listed
    assert len(listed) < 1500


def test_a_notified_granule_starts_while_a_full_scan_hangs(s3):
    started, hanging, let_go = [], threading.Event(), threading.Event()
    watcher = recording(started, *fill(s3, "flat", SLOTS), scan_seconds=3600)

    def quirk(method, key, _):
        if (method, key) == ("LIST", "drop") and s3.requests["LIST"] > 9:
            hanging.set()
            let_go.wait()

    s3.quirk = quirk
    with running(watcher):
        eventually(hanging.is_set)
        s3.put(f"drop/{(key := key_of('flat', LATE))}", Stored())
        watcher.hint(key)
        eventually(lambda: started == [key])
        let_go.set()


@pytest.mark.parametrize("loop", ["forever", "scheduled"])
def test_a_new_granule_overtakes_a_backlog(s3, loop):
    started, places = [], fill(s3, "nested", 600, done=False)
    with running(recording(started, *places, lambda: threading.Event().wait(0.05), scan_seconds=0.1), loop):
        eventually(lambda: len(started) > 3)
        s3.put(f"drop/{(key := key_of('nested', NEWEST + SLOT))}", Stored())
        eventually(lambda: key in started)
    assert started.index(key) < 300


def test_a_scheduled_pass_goes_on_scanning_between_runs_that_end_at_once(s3):
    started, key = [], key_of("nested", NEWEST + SLOT)

    def arrive():
        if len(started) == 20:
            s3.put(f"drop/{key}", Stored())

    watcher = recording(started, *fill(s3, "nested", 600, done=False), arrive, scan_seconds=0.01)
    for _ in watcher.scheduled():
        if key in started:
            watcher.stop()
    assert key in started


def test_scheduled_scans_make_a_full_one_only_when_it_is_due(s3):
    started, places = [], fill(s3, "flat", SLOTS)
    list(recording(started, *places).scheduled())
    s3.put(f"drop/{(key := key_of('flat', LATE))}", Stored())
    s3.requests.clear()
    list(recording(started, *places).scheduled())
    assert (started, s3.requests["LIST"] <= 6) == ([], True)
    list(recording(started, *places, full_scan_seconds=0.5).scheduled())
    assert started == [key]


def test_status_and_the_nightly_plan_cost_their_window_and_still_see_every_change(s3, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__WINDOW_DAYS", "2")
    inbox, out = fill(s3, "nested", 12_000)

    def status():
        return json.loads(cli("status", "--out", out, "--json").stdout)["collections"][0]

    assert status()["counts"] == {"published": 12_000}
    s3.put(f"drop/{(key := key_of('nested', LATE))}", Stored())
    Ledger(open_store(out), "v1").record(Outcome.failure(f"{inbox}/{key}", "v1", "why").changed(delivery="aa"))
    s3.requests.clear()
    report = status()
    assert (report["counts"], len(report["held"])) == ({"published": 12_000, "failed": 1}, 1)
    assert (s3.requests["LIST"] <= 6, s3.requests["GET"] < 70) == (True, True), s3.requests
    s3.requests.clear()
    plan = make_plan(inbox, out, Selection.typed("3d", None, (), ["missing", "failed"]), quick(), catch_up=True)
    assert ([delivery.entry.key for delivery in plan.pending], s3.requests["LIST"] <= 14) == ([key], True), s3.requests
