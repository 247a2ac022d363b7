"""Going through the granules of two collections. One pair of products is on disk at a time, and one band in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, channels_of
from destripe_core.agri.names import GranuleName
from destripe_core.figures.difference import draw_difference
from destripe_core.messages import unknown
from destripe_core.records import ProductRecord

from ..granule.fetch import Copy, download
from ..granule.reading import read_header
from ..granule.worker import Worker, borrowed_worker
from ..ledger import Ledger, open_output
from ..machine.deadline import LONG_STEP, within
from ..provenance import Provenance
from ..scratch import scratch_folder
from ..selection import Selection
from ..settings import Settings, SettingsError
from ..text import describe
from .holdings import Holdings, in_order
from .report import Counts, Differing, Figures, OtherInput, Problem, Report
from .steps import measure_band
from .tally import BandTally, ChangeTally

Track = Callable[[Sequence[GranuleName]], Iterable[GranuleName]]


def compare_collections(
    a: str, b: str, out: str, selection: Selection, settings: Settings, track: Track = iter
) -> tuple[Report, bytes | None]:
    """The report, and a picture if any value differs. `track` is handed the granules that both have, for progress."""
    store, known = open_output(out, settings)
    for name in (a, b):
        if name not in known:
            raise SettingsError(f"{store.location()}: {unknown('collection', name, known)}")
    limit = LONG_STEP * settings.retries.store_seconds
    first, second = (
        within(limit, f"listing {name}", partial(Holdings.listed, Ledger(store, name), selection)) for name in (a, b)
    )
    only_in_a = within(limit, "reading the ledger", partial(second.absences, first.products))
    only_in_b = within(limit, "reading the ledger", partial(first.absences, second.products))
    run = _Comparison(first, second, settings)
    for granule in track(in_order(first.products.keys() & second.products.keys())):
        run.compare(granule)
    run.compare_latest_records()
    report = Report(
        out=store.location(), a=a, b=b, counts=Counts(**run.counts, only_in_a=len(only_in_a), only_in_b=len(only_in_b)),
        settings=run.changes.of_kind("settings"), software=run.changes.of_kind("software"),
        outcomes=run.changes.of_kind("outcomes"), missing=only_in_a + only_in_b, different_inputs=run.other_inputs,
        bands=run.bands.summaries(), granules=run.differing, problems=run.problems,
    )  # fmt: skip
    sheets = run.bands.sheets()
    return report, draw_difference(sheets, a, b) if sheets else None


class _Unreadable(Exception):
    """The message says what could not be read, and why."""


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _Unreadable(f"{what}: {error if isinstance(error, BadGranule) else describe(error)}") from error


@dataclass
class _Comparison:
    a: Holdings
    b: Holdings
    settings: Settings
    counts: Counter[str] = field(default_factory=Counter)
    changes: ChangeTally = field(default_factory=ChangeTally)
    bands: BandTally = field(default_factory=BandTally)
    other_inputs: list[OtherInput] = field(default_factory=list)
    differing: list[Differing] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def compare(self, name: GranuleName) -> None:
        earlier_problems, verdict = len(self.problems), ""
        with self._noting_problems(name):
            verdict = self._compare(name)
        self.counts[verdict if len(self.problems) == earlier_problems else "not_compared"] += 1

    def compare_latest_records(self) -> None:
        """So that the settings are compared even for a satellite and resolution with no granule in common."""
        latest_a, latest_b = (
            {(name.platform, name.resolution): name for name in in_order(side.products)} for side in (self.a, self.b)
        )
        shared = {(name.platform, name.resolution) for name in self.a.products.keys() & self.b.products.keys()}
        for series in sorted(latest_a.keys() & latest_b.keys() - shared):
            items = []
            for side, name in ((self.a, latest_a[series]), (self.b, latest_b[series])):
                with self._noting_problems(name):
                    items.append(self._provenance(side, name))
            if len(items) == 2:
                self.changes.add(series[0], items[0].record, items[1].record)

    @contextmanager
    def _noting_problems(self, name: GranuleName) -> Iterator[None]:
        try:
            yield
        except _Unreadable as error:
            self.problems.append(Problem(granule=str(name), reason=str(error)))

    def _compare(self, name: GranuleName) -> str:
        """Returns which of the `Counts` it belongs to."""
        a, b = self._provenance(self.a, name), self._provenance(self.b, name)
        with _naming("the settings on record"):
            self.changes.add(name.platform, a.record, b.record)
        if a.record.input_sha256 != b.record.input_sha256:
            self.other_inputs.append(OtherInput(granule=str(name), a=a.record.input_sha256, b=b.record.input_sha256))
        selected = {band.band for band in a.record.bands + b.record.bands}
        for channel in channels_of(name.platform).values():
            if channel.name in selected:
                self.bands.include(name, channel)
        if a.product_sha256 == b.product_sha256:
            return "identical"
        if not (bands := self._compare_values(name, a, b)):
            return "same_values"
        self.differing.append(Differing(granule=str(name), bands=bands))
        return "different"

    def _compare_values(self, name: GranuleName, a: Provenance, b: Provenance) -> dict[str, Figures]:
        limit, differing = self.settings.retries.step_timeout_seconds, {}
        with borrowed_worker(limit) as worker, scratch_folder(self.settings.scratch) as folder:
            copy_a, header_a = self._fetch(self.a, name, a, folder, worker)
            copy_b, header_b = self._fetch(self.b, name, b, folder, worker)
            if (header_a.shape, header_a.geometry) != (header_b.shape, header_b.geometry):
                raise _Unreadable("the two products cover different parts of the disk")
            for channel in sorted({*header_a.channels, *header_b.channels}, key=lambda channel: channel.number):
                if _is_untouched(channel, a.record, b.record):
                    continue
                with self._noting_problems(name), _naming(channel.name):
                    measured = worker.read(measure_band, copy_a, copy_b, channel)
                    if measured and measured[0].differs:
                        self.bands.add(name, channel, *measured)
                        differing[channel.name] = Figures(mean=measured[0].mean, rms=measured[0].rms)
        return differing

    def _provenance(self, side: Holdings, name: GranuleName) -> Provenance:
        with _naming(f"the product in {side.ledger.collection}"):
            return within(self.settings.retries.store_seconds, "reading it", partial(side.provenance, name))

    def _fetch(
        self, side: Holdings, name: GranuleName, item: Provenance, folder: Path, worker: Worker
    ) -> tuple[Copy, Header]:
        with _naming(f"the product in {side.ledger.collection}"):
            fetch = partial(download, side.ledger.store, side.products[name].key, folder)
            copy = within(self.settings.retries.store_seconds, "fetching it", fetch)
            if copy.sha256 != item.product_sha256:
                raise BadGranule("its SHA-256 is not the one in its provenance")
            return copy, worker.read(read_header, copy)


def _is_untouched(channel: Channel, a: ProductRecord, b: ProductRecord) -> bool:
    """Whether both hold the band as one and the same input had it, so that it need not be decoded."""
    touched = {band.band for band in a.bands + b.bands if band.original_sha256 or band.flagged}
    return a.input_sha256 == b.input_sha256 and channel.name not in touched
