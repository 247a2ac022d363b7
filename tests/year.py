"""A year of FY-4B in an inbox, and the ledger that says it is all done."""

from datetime import UTC, datetime, timedelta
from functools import cache

from agri_destripe.ingest.inbox import Inbox
from agri_destripe.layout import Place
from agri_destripe.storage import open_store
from destripe_core.agri.names import GranuleName
from tests.tiny import quick

LAYOUTS = {"flat": "", "nested": "%Y/%m/%d/"}
SLOT = timedelta(minutes=15)
# The last slot that has ended. Of a slot's files only the first has a band that is selected.
NEWEST = datetime.fromtimestamp(datetime.now(UTC).timestamp() // 900 * 900, UTC) - 2 * SLOT
_FILES = [("FDI", 4000), ("FDI", 1000), ("FDI", 500), ("GEO", 4000)]


def key_of(layout, start, kind="FDI", resolution=4000):
    name = GranuleName("FY4B", "DISK", "1050E", kind, start, start + SLOT - timedelta(seconds=1), resolution)
    return start.strftime(LAYOUTS[layout]) + str(name)


@cache
def inbox_keys(layout, slots):
    return tuple(key_of(layout, NEWEST - age * SLOT, *file) for age in range(slots) for file in _FILES)


def ledger_keys(inbox, out):
    deliveries = Inbox(open_store(inbox), open_store(out), quick()).deliveries()
    return [
        f"ledger/{Place('v1', d.name).day}/{d.name}.1.{d.name.end.timestamp() * 1000:.0f}.{d.id}.published.json"
        for d in deliveries
    ]


def fill(s3, layout, slots, *, done=True):
    """Returns the inbox and the output."""
    s3.fill(f"drop/{key}" for key in inbox_keys(layout, slots))
    if done:
        s3.fill(f"out/{key}" for key in ledger_keys("s3://drop", "s3://out"))
    s3.requests.clear()
    return "s3://drop", "s3://out"
