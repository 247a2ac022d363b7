"""What an operator can do with a granule that was not published: retry it, or release it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from flows.granule import steps
from flows.granule.fetch import Copy, download
from flows.granule.pipeline import Job, job_for
from flows.granule.provenance import Arrival, Provenance
from flows.granule.runner import Runner
from flows.layout import PROVENANCE, Place
from flows.ledger import Ledger, verdict
from flows.ledger.lines import releasable
from flows.ledger.overview import Overview
from flows.machine.deadline import within
from flows.outcome import Outcome, Status
from flows.settings import Settings, SettingsError
from flows.storage import open_store


def find_held(wanted: str, out: str, settings: Settings, *, to_release: bool = False) -> Outcome:
    """The outcome of the one held granule whose name is, or contains, `wanted`.

    That is its last delivery's. `to_release`, it is that of its last candidate, which a later failure does not hide.
    """
    find = partial(_find_held, wanted, Ledger(open_store(out, settings), settings.collection), to_release)
    return within(settings.retries.store_seconds, "the search for the granule", find)


def _find_held(wanted: str, ledger: Ledger, to_release: bool) -> Outcome:
    part = wanted.rpartition("/")[2]
    if not (name := GranuleName.parse(part)):
        held = [line for line in Overview.of(ledger).held if part.upper() in line.granule]
        if len(held) > 1:
            raise SettingsError(f"{len(held)} held granules match {wanted!r}; give more of the name")
        name = GranuleName.parse(held[0].granule) if held else None
    history = ledger.history([name] if name else None)
    found = [lines for granule, lines in history.items() if (str(name) if name else part.upper()) in granule]
    if len(found) == 1 and (line := verdict(found[0])).status.is_held:
        if to_release:
            line = releasable(found[0]) or line
        for outcome in ledger.outcomes([line]):
            return outcome
    state = f"it is {verdict(found[0]).status}" if len(found) == 1 else "`status` lists the held ones"
    raise SettingsError(f"no held granule in collection {ledger.collection} matches {wanted!r}; {state}")


def check_releasable(held: Outcome, reason: str) -> None:
    if held.status is not Status.QUARANTINED:
        raise SettingsError(f"{held.granule} is {held.status}, so there is no candidate to release; retry it")
    if not reason.strip():
        raise SettingsError("a release needs a reason")


def release_granule(held: Outcome, reason: str, out: str, settings: Settings, runner: Runner | None = None) -> Outcome:
    """Publish a quarantined granule with its refused bands uncorrected, so that nothing published failed the gate."""
    check_releasable(held, reason)
    with job_for(held.input, out, settings, runner) as job:
        job.note(granule=held.granule, delivery=held.delivery, input_sha256=held.input_sha256, arrived=held.arrived)
        return job.carry_out(partial(_release, job, held, reason.strip()))


def _release(job: Job, held: Outcome, reason: str, folder: Path) -> None:
    name, file_name = GranuleName.parse(held.granule or ""), (held.candidate or "").rpartition("/")[2]
    assert name and held.input_sha256
    key = Place(held.collection, name).quarantined(file_name, held.input_sha256)

    def fetch() -> tuple[Copy, Provenance]:
        copy, report = download(job.store, key, folder), Provenance.parse(job.store.read(key + PROVENANCE)[0])
        if report is None or report.product_sha256 != copy.sha256:
            raise BadGranule("the held candidate does not match its report; retry the granule")
        return copy, report

    copy, report = job.runner.run_limited("fetch", fetch)
    candidate = job.runner.run("write", lambda: job.sandbox.call(steps.release, copy, reason))
    recorded = Arrival(held.arrived or held.started, held.started)
    arrival = report.arrival if report.arrival and report.arrival.stored == recorded.stored else recorded
    publisher = job.publisher(name, held.input, arrival, folder, lambda: False)
    job.note_standing(
        job.runner.run_limited("publish", lambda: publisher.publish(candidate, name.spelt_like(file_name)))
    )
