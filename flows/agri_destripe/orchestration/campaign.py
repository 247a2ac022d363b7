"""A campaign as a flow, with one task a granule, on threads or on Dask."""

import contextvars
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from functools import partial
from threading import Event
from typing import Annotated, Any

from prefect import State, flow, task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run, task_run
from prefect.states import Cancelled
from pydantic import Field

from destripe_core.agri.instrument import PLATFORMS
from destripe_core.agri.names import GranuleName
from destripe_core.methods import METHODS

from ..campaign.plan import Plan, Stalled, make_plan, with_method
from ..campaign.report import conclude
from ..granule.pipeline import process_granule
from ..granule.runner import Runner
from ..ingest.admission import Admission
from ..ingest.inbox import Delivery
from ..logs import log
from ..machine.deadline import LONG_STEP, within
from ..outcome import Outcome, Status
from ..selection import MISSING, Selection
from ..settings import Settings
from ..tables import Table
from ..text import describe, label_of
from .alerting import tell
from .announcing import announce, send_missed
from .circuit_breaker import best_effort
from .reporting import publish_report
from .results import end_state, outcome_state, result_of
from .session import as_parameter, begin_run

Submit = Callable[[dict[str, Any]], State[Any]]

# Told the granules done and the total, for a progress display in the process that runs the flow.
on_progress: contextvars.ContextVar[Callable[[int, int], None]] = contextvars.ContextVar("on_progress")
# Once that process sets this, the granules in hand are finished and no more are begun.
interruption: contextvars.ContextVar[Event] = contextvars.ContextVar("interruption")
_PROGRESS_SECONDS = 10
_MOST_LISTED = 200

# A form offers these as lists. A program may use any spelling that the command takes.
PlatformName = Annotated[str, Field(json_schema_extra={"enum": [*PLATFORMS]})]
EarlierOutcome = Annotated[str, Field(json_schema_extra={"enum": [MISSING, *map(str, Status)]})]
MethodName = Annotated[str, Field(json_schema_extra={"enum": [*METHODS]})]


@task(
    name="granule",
    task_run_name=lambda: label_of(task_run.parameters["source"]),
    cache_policy=NO_CACHE,
    persist_result=False,
)
def granule_task(source: str, out: str, campaign: str, settings: dict[str, Any]) -> "State[Any]":
    """Its steps are retried inside it: a task for each would fill Prefect's database in a long campaign."""
    # The return type is quoted because Dask pickles it, and with some versions its scheduler cannot load State[Any].
    in_force = begin_run(settings)
    outcome = process_granule(source, out, in_force, Runner(in_force.retries, flow_run=flow_run.id, campaign=campaign))
    announce(outcome, out, in_force)
    return outcome_state(outcome)


def _run_name() -> str:
    given = flow_run.parameters
    return f"reprocess {given['start'] or 'the start'} to {given['end'] or 'now'}"


@flow(name="destripe-campaign", flow_run_name=_run_name, persist_result=False)
def campaign_flow(
    source: str,
    out: str,
    start: str | None = None,
    end: str | None = None,
    platforms: list[PlatformName] | None = None,
    only: list[EarlierOutcome] | None = None,
    collection: str | None = None,
    dask: str | None = None,
    settings: dict[str, Any] | None = None,
    catch_up: bool = False,
    method: MethodName | None = None,
    dry_run: bool = False,
) -> State[Any]:
    """Reprocess an archive into a collection. What that has already is passed over, so the same request resumes.

    Args:
        source: The archive: a folder or s3://bucket/prefix, as the worker sees it.
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        start: The first slot, such as 2025-02, 2025-02-26T15:00+08:00, yesterday or 3d. UTC unless it names a zone.
        end: The last slot. A date or a month means all of it.
        platforms: Only these satellites.
        only: Only the granules whose last outcome was one of these. "missing" are those that have none.
        collection: The folder under published/, in place of the settings'. Give another method a new one.
        dask: "local", or a Dask scheduler's address such as tcp://scheduler:8786. Without one, it uses threads.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
        catch_up: List only what is recent, and also take every granule that has failed, however old its slot.
        method: For the infrared bands that have no method of their own, in place of the settings'.
        dry_run: List what would run in the run's report, and write nothing.
    """
    in_force = with_method(begin_run(settings, collection), method)
    plan = make_plan(source, out, Selection.typed(start, end, platforms or (), only or ()), in_force, catch_up=catch_up)
    if dry_run:
        return _list_only(plan, in_force)
    limit = in_force.retries.store_seconds
    within(limit, "the test of the output", plan.ledger.store.check_writable)
    within(limit, "storing the plan", plan.save)
    log.info(
        "campaign resumed" if plan.resumed else "campaign started",
        selected=len(plan.selected),
        to_run=len(plan.pending),
    )
    progress, failures = _Progress(len(plan.pending), in_force.retries.prefect_seconds), {}
    if plan.pending:
        with _workers(dask, in_force) as (submit, width):
            # A cluster's memory is not this machine's.
            admission = Admission(in_force) if dask in (None, "local") else None
            for delivery, outcome in _run_all(plan, in_force, submit, width, admission):
                if outcome.status is Status.FAILED:
                    failures[str(delivery.id)] = outcome
                progress.advance()
    send_missed(out, in_force)
    if progress.done < len(plan.pending):
        return Cancelled(message=f"interrupted after {progress.done} granules; the same request resumes it")
    report = within(LONG_STEP * limit, "the campaign's report", partial(conclude, plan, failures, progress.seconds))
    publish_report("campaign-report", report.headline, report.tables(), in_force)
    if report.held:
        tell(out, in_force)
    log.info("campaign ended", summary=report.headline)
    name = "Failed" if failures else "Incomplete" if report.held else "Completed"
    return end_state(name, report.headline, report, good=not report.held)


def _list_only(plan: Plan, settings: Settings) -> State[Any]:
    inputs = list(map(plan.location, plan.pending))
    headline = f"collection {settings.collection}: {len(plan.selected)} selected, of which {len(inputs)} would run"
    title = f"The first {_MOST_LISTED}" if len(inputs) > _MOST_LISTED else ""
    table = Table(title, ("Input",), [(source,) for source in inputs[:_MOST_LISTED]])
    publish_report("campaign-dry-run", headline, [table], settings)
    return end_state("DryRun", headline, inputs, good=True)


def _workers(dask: str | None, settings: Settings) -> AbstractContextManager[tuple[Submit, int]]:
    """A function that runs one task to its end, and how many to keep going at once."""
    if dask is None:
        return nullcontext(
            (lambda parameters: granule_task(**parameters, return_state=True), settings.campaign.workers)
        )
    from .cluster import dask_workers

    return dask_workers(dask, granule_task, settings)


def _run_all(
    plan: Plan, settings: Settings, submit: Submit, width: int, admission: Admission | None
) -> Iterator[tuple[Delivery, Outcome]]:
    """Never more are submitted than `width` and the memory allow, and two deliveries of one granule never together."""
    shared = {"out": plan.ledger.store.location(), "campaign": plan.key, "settings": as_parameter(settings)}

    def run(source: str) -> Outcome:
        try:
            outcome: Outcome = result_of(submit({"source": source, **shared}))
        except Stalled:
            raise
        except Exception as error:
            log.error("failed", input=source, reason=describe(error))
            return Outcome.failure(source, settings.collection, describe(error))
        return outcome

    def may_start(name: GranuleName) -> bool:
        names = [delivery.name for delivery in running.values()]
        return len(names) < width and name not in names and (admission is None or admission.fits(name, names))

    running: dict[Future[Outcome], Delivery] = {}
    waiting, interrupted = plan.pending[::-1], interruption.get(Event())
    with ThreadPoolExecutor(width) as pool:
        while waiting or running:
            if interrupted.is_set():
                waiting.clear()
            while waiting and may_start(waiting[-1].name):
                delivery = waiting.pop()
                running[pool.submit(contextvars.copy_context().run, run, plan.location(delivery))] = delivery
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


class _Progress:
    """Tells the terminal after each granule, and the log and the UI now and then."""

    def __init__(self, total: int, prefect_seconds: float) -> None:
        self._total, self.done, self._prefect_seconds = total, 0, prefect_seconds
        self._began = self._told = time.monotonic()
        self._show = on_progress.get(lambda *_: None)
        self._show(0, total)
        create = partial(create_progress_artifact, 0 if total else 100, description=f"0 of {total}")
        self._artifact: Any = best_effort("the progress", prefect_seconds, create)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self) -> None:
        self.done += 1
        self._show(self.done, self._total)
        if self.done < self._total and time.monotonic() - self._told < _PROGRESS_SECONDS:
            return
        self._told = time.monotonic()
        left = timedelta(seconds=round(self.seconds / self.done * (self._total - self.done)))
        log.info("progress", done=self.done, of=self._total, time_left=str(left))
        if self._artifact:
            share, text = 100 * self.done / self._total, f"{self.done} of {self._total}, {left} left"
            best_effort(
                "the progress", self._prefect_seconds, partial(update_progress_artifact, self._artifact, share, text)
            )
