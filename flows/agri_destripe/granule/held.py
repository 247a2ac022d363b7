"""What an operator can do with a granule that was not published: retry it, or release it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName

from ..layout import PROVENANCE, QUARANTINE, Place
from ..ledger import GranuleState, Ledger, LedgerEntry, open_output
from ..ledger.overview import Overview
from ..machine.deadline import LONG_STEP, within
from ..outcome import Outcome, Status
from ..provenance import Arrival, Provenance
from ..selection import Selection
from ..settings import Settings, SettingsError
from ..text import label_of
from .fetch import Copy, download
from .pipeline import Job, job_for
from .runner import Runner
from .worker import steps

ALL = "all"


@dataclass(frozen=True)
class Wanted:
    """Held granules, as an operator names them.

    Attributes:
        granule: A file name, the name that the UI shows, a part of either, or `ALL`.
        start: The first slot, as typed.
        matching: Words that the status or the reason must hold.
    """

    granule: str
    start: str | None = None
    end: str | None = None
    matching: str | None = None

    @property
    def may_be_many(self) -> bool:
        return self.granule.strip().lower() == ALL or bool(self.start or self.end or self.matching)


def select_held(wanted: Wanted, out: str, settings: Settings, *, to_release: bool = False) -> list[Outcome]:
    """Their outcomes, oldest slot first. Of many, those that cannot be released are left out `to_release`."""
    if not wanted.may_be_many:
        return [find_held(wanted.granule, out, settings, to_release=to_release)]
    select = partial(_select_held, wanted, _ledger(out, settings), to_release)
    return within(LONG_STEP * settings.retries.store_seconds, "the search for the granules", select)


def _ledger(out: str, settings: Settings) -> Ledger:
    return Ledger(open_output(out, settings, settings.collection)[0], settings.collection)


def _select_held(wanted: Wanted, ledger: Ledger, to_release: bool) -> list[Outcome]:
    period = Selection.typed(wanted.start, wanted.end, (), ())
    part = "" if wanted.granule.strip().lower() == ALL else wanted.granule
    held = (GranuleName.parse(entry.granule) for entry in reversed(Overview.of(ledger).held))
    names = [name for name in held if name and period.covers(name) and _is_called(str(name), part)]
    history = ledger.history(names)
    states = [state for name in names if (state := GranuleState.of(history[str(name)])).is_held]
    entries = [entry for state in states if (entry := state.candidate if to_release else state.verdict)]
    words = (wanted.matching or "").lower()
    return [o for o in _outcomes(ledger, entries) if words in f"{o.status} {o.reason}".lower()]


def find_held(wanted: str, out: str, settings: Settings, *, to_release: bool = False) -> Outcome:
    """The outcome of the one held granule that is called `wanted`.

    That is its last delivery's. `to_release`, it is that of its last candidate, which a later failure does not hide.
    """
    find = partial(_find_held, wanted, _ledger(out, settings), to_release)
    return within(settings.retries.store_seconds, "the search for the granule", find)


def _find_held(wanted: str, ledger: Ledger, to_release: bool) -> Outcome:
    if not (name := GranuleName.parse(PurePath(wanted).name)):
        held = [entry for entry in Overview.of(ledger).held if _is_called(entry.granule, wanted)]
        if len(held) > 1:
            raise SettingsError(f"{len(held)} held granules match {wanted!r}; give more of the name, or a period")
        name = GranuleName.parse(held[0].granule) if held else None
    history = ledger.history([name] if name else None)
    found = [entries for granule, entries in history.items() if _is_called(granule, str(name or wanted))]
    state = GranuleState.of(found[0] if len(found) == 1 else [])
    if state.verdict and state.is_held:
        return _outcomes(ledger, [state.candidate if to_release and state.candidate else state.verdict])[0]
    hint = f"it is {state.verdict.status}" if state.verdict else "`status` lists the held ones"
    raise SettingsError(f"no held granule in collection {ledger.collection} matches {wanted!r}; {hint}")


def _outcomes(ledger: Ledger, entries: list[LedgerEntry]) -> list[Outcome]:
    return [
        _from_its_report(ledger, outcome) if outcome.status is Status.QUARANTINED and not outcome.candidate else outcome
        for outcome in ledger.outcomes(entries)
    ]


def _from_its_report(ledger: Ledger, damaged: Outcome) -> Outcome:
    """What a damaged entry has lost is also in the report beside its candidate, which has the same arrival."""
    name = GranuleName.parse(damaged.granule or "")
    assert name
    for file in ledger.store.list(f"{QUARANTINE}/{Place(ledger.collection, name).day}"):
        report = Provenance.parse(ledger.store.read(file.key)[0]) if file.key.endswith(f"{name}{PROVENANCE}") else None
        if report and (report.arrival is None or report.arrival.stored == damaged.arrived):
            candidate = ledger.store.location(file.key.removesuffix(PROVENANCE))
            return damaged.changed(input=report.source, input_sha256=report.record.input_sha256, candidate=candidate)
    return damaged


def _is_called(granule: str, text: str) -> bool:
    file_name = PurePath(text).name or text
    # The runs of a retry or a release have that word before the name, and an alert has a colon after it.
    part = " ".join(str(GranuleName.parse(file_name) or file_name).upper().split())
    part = part.removeprefix("RETRY ").removeprefix("RELEASE ").removesuffix(":")
    return part in granule or part in label_of(granule).upper()


def check_releasable(held: Outcome, reason: str) -> None:
    if held.status is not Status.QUARANTINED:
        raise SettingsError(f"{held.granule} is {held.status}, so there is no candidate to release; retry it")
    if not held.candidate:
        raise SettingsError(f"the candidate of {held.granule} cannot be found, since {held.reason}")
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
    candidate = job.runner.run("write", job.worker.run, steps.release, copy, reason)
    recorded = Arrival(held.arrived or held.started, held.started)
    arrival = report.arrival if report.arrival and report.arrival.stored == recorded.stored else recorded
    publisher = job.publisher(name, held.input, arrival, folder, lambda: None)
    job.note_standing(job.runner.run_limited("publish", publisher.publish, candidate, name.spelt_like(file_name)))
