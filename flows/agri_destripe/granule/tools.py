"""The jobs that look at one file and publish nothing: inspect, verify and restore."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.header import Header
from destripe_core.geometry import ScanGeometry
from destripe_core.records import BandRecord

from ..layout import PROVENANCE, QUICKLOOK
from ..machine.deadline import within
from ..provenance import Provenance
from ..scratch import scratch_folder
from ..settings import Settings, SettingsError
from ..storage import ABSENT, Conflict, open_file, open_store
from .bands import survey
from .fetch import Copy, fetch, unpacked
from .worker import Worker, borrowed_worker, reading, steps


@contextmanager
def fetched(source: str, settings: Settings) -> Iterator[tuple[Copy, Worker]]:
    with borrowed_worker(settings.retries.step_timeout_seconds) as worker, scratch_folder(settings.scratch) as folder:
        worker.start()
        limit = settings.retries.store_seconds
        yield within(limit, f"fetching {source}", lambda: unpacked(fetch(source, folder, settings))), worker


def header_of(source: str, settings: Settings) -> Header:
    with fetched(source, settings) as (copy, worker):
        return worker.read(reading.read_header, copy)


def inspect_granule(source: str, settings: Settings) -> tuple[Header, ScanGeometry, list[BandRecord]]:
    """The diagnosis of every infrared band, and of the solar bands that the settings select."""
    with fetched(source, settings) as (copy, worker):
        header = worker.read(reading.read_header, copy)
        channels = tuple(c for c in header.channels if c.infrared or settings.selects(header.name.platform, c))
        channels = channels or header.channels
        geometry = survey(worker, copy, channels)
        records = [worker.run(steps.diagnose_band, copy, settings, channel) for channel in channels]
    return header, geometry, records


def verify_product(product: str, settings: Settings) -> list[str]:
    """Every way in which a product and its provenance disagree."""
    store, key = open_file(product, settings)
    stored, _ = store.read(key + PROVENANCE)
    item, problems, record = Provenance.parse(stored), [], None
    try:
        with fetched(product, settings) as (copy, worker):
            if item and copy.sha256 != item.product_sha256:
                problems.append("the file's SHA-256 is not the one in its provenance")
            record = worker.read(steps.check_product, copy)
    except BadGranule as error:
        problems.append(str(error))
    if item is None:
        return [*problems, f"the provenance file {key + PROVENANCE} is {'missing' if stored is None else 'damaged'}"]
    if record and record != item.record:
        problems.append("the record inside the file differs from the one in its provenance")
    if not item.describes(store.read(key + QUICKLOOK)[0]):
        problems.append("the quicklook is missing or altered")
    return problems


def restore_product(product: str, out: str, settings: Settings) -> str:
    """Write the granule with its original counts into `out`, and return where it is. Nothing is overwritten."""
    store = open_store(out, settings)
    with fetched(product, settings) as (copy, worker):
        original = worker.read(steps.restore, copy)
        try:
            store.write(copy.file_name, original, ABSENT)
        except Conflict:
            raise SettingsError(f"{store.location(copy.file_name)} exists; choose another --out") from None
    return store.location(copy.file_name)
