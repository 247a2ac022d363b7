"""What an operator can do with a granule that was not published: retry it, or release it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from flows.granule import steps
from flows.granule.fetch import Copy, download
from flows.granule.pipeline import Job, job_for
from flows.granule.provenance import Provenance
from flows.granule.runner import Runner
from flows.layout import PROVENANCE, Place
from flows.ledger import Ledger, verdict
from flows.outcome import Outcome, Status
from flows.settings import Settings, SettingsError
from flows.storage import open_store


def find_held(wanted: str, out: str, settings: Settings) -> Outcome:
    """The outcome of the one held granule whose name is, or contains, `wanted`."""
    ledger, part = Ledger(open_store(out), settings.collection), wanted.rpartition("/")[2]
    name = GranuleName.parse(part)
    history = ledger.history([name] if name else None)
    found = [verdict(lines) for granule, lines in history.items() if (str(name) if name else part.upper()) in granule]
    held = [line for line in found if line.status.is_held]
    if len(held) > 1:
        raise SettingsError(f"{len(held)} held granules match {wanted!r}; give more of the name")
    if not (outcome := next(ledger.outcomes(held), None)):
        state = f"it is {found[0].status}" if len(found) == 1 else "`status` lists the held ones"
        raise SettingsError(f"no held granule in collection {settings.collection} matches {wanted!r}; {state}")
    return outcome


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

    def fetch() -> Copy:
        copy, report = download(job.store, key, folder / "input"), Provenance.parse(job.store.read(key + PROVENANCE)[0])
        if report is None or report.product_sha256 != copy.sha256:
            raise BadGranule("the held candidate does not match its report; retry the granule")
        return copy

    copy = job.runner.run("fetch", fetch)
    candidate = job.runner.run("write", lambda: job.sandbox.call(steps.release, copy, reason))
    publisher = job.publisher(name, held.input, held.input_sha256, lambda: True)
    job.note_standing(job.runner.run("publish", lambda: publisher.publish(candidate, file_name)))
