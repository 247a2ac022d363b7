"""The steps of one granule in order: `Job.process` has them all, and `Job.carry_out` records the outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import structlog

from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.names import GranuleName
from destripe_core.records import BandOutcome, BandRecord

from ..archive.catalog import Catalogue
from ..collection import Collection
from ..layout import PROVENANCE, QUICKLOOK, Place
from ..ledger import FileId, Ledger
from ..logs import log
from ..outcome import Outcome, Status
from ..provenance import Arrival
from ..scratch import scratch_folder
from ..settings import Settings
from ..storage import Entry, Store, open_file, open_store
from ..text import describe, label_of
from .arrival import Order, Placed, believable
from .bands import check_first_methods, correct_bands, selected_channels, survey
from .candidate import Candidate
from .fetch import Copy, fetch, now_at_source, unpacked
from .publication import Publisher, Standing
from .runner import Runner
from .stac_item import Origin
from .tools import header_of
from .worker import Worker, borrowed_worker, reading, steps, yielding


def process_granule(source: str, out: str, settings: Settings, runner: Runner | None = None) -> Outcome:
    """Take one input through to publication. Whatever goes wrong is reported in the outcome, not raised."""
    with job_for(source, out, settings, runner) as job:
        return job.carry_out(job.process)


@contextmanager
def job_for(source: str, out: str, settings: Settings, runner: Runner | None) -> Iterator[Job]:
    runner = runner or Runner(settings.retries)
    background = bool(runner.campaign) or yielding.get()
    with borrowed_worker(settings.retries.step_timeout_seconds, background=background) as worker:
        yield Job(source, open_store(out, settings), settings, runner, worker)


class Job:
    """One input's run. `outcome` grows as the steps find things out, so that a failure still says what it knew."""

    def __init__(self, source: str, store: Store, settings: Settings, runner: Runner, worker: Worker) -> None:
        self.store, self.settings, self.runner, self.worker = store, settings, runner, worker
        self.ledger, self._folders = Ledger(store, settings.collection), ExitStack()
        self._placed: tuple[Copy, Placed] | None = None
        unfinished = Outcome.failure(source, settings.collection, "")
        self.outcome = unfinished.changed(flow_run=runner.flow_run, campaign=runner.campaign)

    def carry_out(self, work: Callable[[Path], None]) -> Outcome:
        """Do `work` in a scratch folder, turn its exceptions into a status, and enter that in the ledger."""
        with structlog.contextvars.bound_contextvars(granule=label_of(self.outcome.input)), self._folders:
            try:
                self.worker.start()
                work(self._folders.enter_context(scratch_folder(self.settings.scratch)))
            except NothingToDo as verdict:
                self.note(status=Status.IGNORED, reason=str(verdict))
            except BadGranule as verdict:
                self.note(status=Status.REJECTED, reason=str(verdict))
            except Exception as error:
                log.debug("traceback", exc_info=True)
                self.note(status=Status.FAILED, reason=describe(error))
            self.note(finished=datetime.now(UTC))
            self._add_to_the_catalogue()
            self._record()
            say = {0: log.info, 3: log.warning}.get(self.outcome.status.exit_code, log.error)
            say(self.outcome.status.value, reason=self.outcome.reason)
        return self.outcome

    def note(self, **fields: object) -> None:
        self.outcome = self.outcome.changed(**fields)

    def process(self, folder: Path) -> None:
        """A granule's way. Each named step is tried again after a fault, and is a task in Prefect's UI."""
        runner, worker, settings = self.runner, self.worker, self.settings

        copy = runner.run_limited("fetch", self._fetch, folder)
        header = runner.run("identify", self._identify, copy)
        channels = selected_channels(header, settings)
        publisher, standing = runner.run_limited("look up", self._look_up, header.name, copy, folder)
        if standing:
            self.note_standing(standing)
            return

        check_first_methods(header, settings)
        runner.run("survey", survey, worker, copy, channels)
        bands = correct_bands(runner, worker, copy, header, settings, self._log_band)
        self.note(bands=bands)
        candidate = runner.run("write", self._write_and_read_back, copy, bands)

        file_name = header.name.spelt_like(copy.file_name)
        if not candidate.record.refused:
            self.note_standing(runner.run_limited("publish", self._publish, publisher, candidate, file_name))
        elif standing := runner.run_limited("look up", publisher.existing):  # A release or a retry has overtaken us.
            self.note_standing(standing)
        else:
            self._note_held(candidate, runner.run_limited("quarantine", publisher.quarantine, candidate, file_name))

    def _fetch(self, folder: Path) -> Copy:
        """Even an input that is rejected takes its place in the order, if its name tells the granule."""
        copy = fetch(self.outcome.input, folder, self.settings, self._note_delivery)
        try:
            copy = unpacked(copy)
        finally:
            self.note(input_sha256=copy.sha256)
            if name := GranuleName.parse(copy.file_name):
                self._place(name, copy)
        return copy

    def _identify(self, copy: Copy) -> Header:
        header = self.worker.read(reading.read_header, copy)
        self.note(granule=str(header.name))
        return header

    def _place(self, name: GranuleName, copy: Copy) -> Placed:
        if self._placed is None or self._placed[0] != copy:
            self._placed = copy, Order(self.ledger, Place(self.settings.collection, name)).of_input(copy)
        placed = self._placed[1]
        self.note(arrived=placed.arrival.stored, same_as=placed.same_as)
        return placed

    def _look_up(self, name: GranuleName, copy: Copy, folder: Path) -> tuple[Publisher, Standing | None]:
        placed, at_source = self._place(name, copy), partial(now_at_source, copy, self.settings, folder)
        publisher = self.publisher(name, copy.source, placed.arrival, folder, at_source)
        standing = publisher.existing()
        if standing is None and publisher.order.is_pruned(copy, placed):
            raise NothingToDo("these bytes or later ones were published before, and the product has been pruned")
        return publisher, standing

    def _write_and_read_back(self, copy: Copy, bands: tuple[BandRecord, ...]) -> Candidate:
        try:
            path = self.worker.run(steps.write_product, copy, bands, self.settings)
            return self.worker.run(steps.read_back, path, copy.file_name)
        except BadGranule as error:  # The input was read whole before, so this is no verdict on it.
            raise OSError(f"the product did not read back as written: {error}") from error

    def _publish(self, publisher: Publisher, candidate: Candidate, file_name: str) -> Standing:
        self.store.prepare()
        Collection(self.store, self.settings.collection).admit(self.settings)
        return publisher.publish(candidate, file_name)

    def publisher(
        self, name: GranuleName, source: str, arrival: Arrival, folder: Path, at_source: Callable[[], str | None]
    ) -> Publisher:
        def examine(held: Copy) -> Candidate:
            return self.worker.read(steps.read_back, held.path, held.file_name)

        assert self.outcome.input_sha256
        place, sha256 = Place(self.settings.collection, name), self.outcome.input_sha256
        origin = Origin(self.settings.collection, source, self.outcome.started, self.runner.flow_run, arrival)
        return Publisher(self.store, place, Order(self.ledger, place), folder, origin, sha256, examine, at_source)

    def note_standing(self, standing: Standing) -> None:
        bands = standing.record.bands
        names = {kind: " ".join(band.band for band in bands if band.outcome is kind) for kind in BandOutcome}
        parts = [standing.reason]
        if standing.fresh:
            if standing.record.release_reason:
                parts.append(f"released: {standing.record.release_reason}")
            parts.append(f"corrected {names[BandOutcome.CORRECTED] or 'no band'}")
            parts += [
                f"{kind} {names[kind]}" for kind in (BandOutcome.PASSTHROUGH, BandOutcome.UNUSABLE) if names[kind]
            ]
            if flagged := " ".join(band.band for band in bands if band.flagged_share):
                parts.append(f"flagged pixels in {flagged}")
        self.note(
            status=Status.PUBLISHED if standing.fresh else Status.SKIPPED, reason="; ".join(filter(None, parts)),
            product=self.store.location(standing.key), bands=bands, **self._beside(standing.key),
        )  # fmt: skip

    def _note_held(self, candidate: Candidate, key: str) -> None:
        reason = "; ".join(f"{band.band} {band.reason}" for band in candidate.record.refused)
        self.note(status=Status.QUARANTINED, reason=reason, candidate=self.store.location(key), **self._beside(key))

    def _note_delivery(self, entry: Entry) -> None:
        self.note(delivery=str(FileId.of(entry)), arrived=believable(entry), input_sha256=None, same_as=None)

    def _add_to_the_catalogue(self) -> None:
        """If there is one. It comes before the ledger, so that the run which follows a kill makes it good."""

        def add(name: GranuleName) -> None:
            catalogue = Catalogue(self.store, partial(header_of, settings=self.settings))
            if catalogue.exists():
                catalogue.add(Place(self.settings.collection, name))

        if self.outcome.product and (name := GranuleName.parse(self.outcome.granule or "")):
            try:
                Runner(self.settings.retries).run_limited("catalogue", add, name)
            except Exception as error:
                log.warning("the catalogue lacks it until the day's next granule, or `catalog`", error=describe(error))

    def _record(self) -> None:
        try:
            inbox, key = open_file(self.outcome.input)  # A path as typed may be relative, and a retry needs it whole.
            self.runner.run_limited("record", self.ledger.record, self.outcome.changed(input=inbox.location(key)))
        except Exception as error:  # With no entry in the ledger, the next scan runs this delivery again.
            log.warning("the outcome could not be recorded", error=describe(error))

    def _beside(self, key: str) -> dict[str, str]:
        return {"provenance": self.store.location(key + PROVENANCE), "quicklook": self.store.location(key + QUICKLOOK)}

    def _log_band(self, band: BandRecord) -> None:
        """A campaign has its progress and its report in place of these lines."""
        say = log.info if band.is_sound and not band.findings else log.warning
        method = {"method": band.method} if band.method else {}
        (log.debug if self.runner.campaign else say)(
            f"band {band.outcome}", band=band.band, reason=band.reason, **method
        )
