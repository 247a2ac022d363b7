"""A year in a bucket, 35,000 granules among 140,000 keys, at 150 ms a page: `python -m tests.benchmarks.year`.

The store is a mock in a thread of this process, so its work counts against the watcher's.
"""

import os
import threading
import time

from agri_destripe.ingest.backlog import Backlog
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.logs import configure_logs
from agri_destripe.monitoring.alerts import Alerts
from agri_destripe.monitoring.health import assess
from agri_destripe.outcome import Outcome
from agri_destripe.settings.models import Logs
from tests.benchmarks.common import main, table
from tests.fake_s3 import Stored, fake_s3
from tests.support import eventually
from tests.tiny import quick
from tests.year import LAYOUTS, NEWEST, SLOT, fill, key_of

SLOTS, PAGE_SECONDS, DAY = 35_000, 0.15, 86_400


def lists(s3, call):
    before = s3.requests["LIST"]
    call()
    return s3.requests["LIST"] - before


def requests_a_day(s3, places):
    """Each kind of look is counted once, and multiplied by how often the default settings make it."""
    settings = quick()
    watcher = Watcher(*places, settings, None)
    backlog, alerts = (
        Backlog(watcher.inbox, watcher.ledger, settings.watch),
        Alerts(watcher.ledger, settings.monitoring, print),
    )
    backlog.scan()
    assess(watcher.ledger, settings.monitoring)
    full, recent = lists(s3, backlog.scan), lists(s3, backlog.scan_recent)
    review, status = (
        lists(s3, call)
        for call in (lambda: alerts.review(live=True), lambda: assess(watcher.ledger, settings.monitoring))
    )
    first, later = (lists(s3, lambda: list(Watcher(*places, settings, None).scheduled())) for _ in range(2))
    hourly, shared = DAY / settings.watch.full_scan_seconds, 96 * review + 24 * status
    watching = DAY / settings.watch.scan_seconds * recent + hourly * full + shared
    scheduled = (DAY / settings.deployment.scan_seconds - hourly) * later + hourly * first + shared
    return [str(recent), str(full), str(status), f"{watching:,.0f}", f"{scheduled:,.0f}"]


def starts(s3, places, layout, *, notified):
    """The longest wait of five new granules, from the start of a watcher and so during its full scan."""
    started, waits, settings = {}, [], quick(watch={"scan_seconds": 30 if notified else 2})

    def run(source):
        started[source] = time.perf_counter()
        time.sleep(0.2)
        return Outcome.failure(source, "v1", "")

    watcher = Watcher(*places, settings, run)
    (thread := threading.Thread(target=lambda: list(watcher.forever()))).start()
    if not notified:  # Until the whole backlog is known.
        eventually(lambda: any(f"{NEWEST - 100 * SLOT:%Y%m%d%H%M%S}_" in source for source in list(started)), 300)
    for n in range(5):
        time.sleep(3 if notified else 0.5)
        s3.put(f"drop/{(key := key_of(layout, NEWEST + SLOT + (n if notified else n + 5) * SLOT / 15))}", Stored())
        arrived = time.perf_counter()
        if notified:
            watcher.hint(key)
        waits.append(eventually(lambda: started.get(f"s3://drop/{key}")) - arrived)
    watcher.stop()
    thread.join()
    return f"{max(waits):.1f} s"


def a_year(work):
    configure_logs(Logs(level="error"))

    def row(layout):
        with fake_s3() as s3:
            os.environ["AWS_ENDPOINT_URL"] = s3.url
            places = fill(s3, layout, SLOTS)
            counted = requests_a_day(s3, places)
            s3.page_seconds = PAGE_SECONDS
            overtaking = (places[0], "s3://empty")
            return [
                layout,
                *counted,
                starts(s3, places, layout, notified=True),
                starts(s3, overtaking, layout, notified=False),
            ]

    header = [
        "Inbox",
        "Frequent scan",
        "Full scan",
        "`status`",
        "A day of `watch`",
        "Of scheduled scans",
        "Notified",
        "Behind a backlog",
    ]
    yield from table(header, map(row, LAYOUTS))


if __name__ == "__main__":
    main(a_year)
