"""A campaign as a flow, with one task a granule, on threads or on Dask."""

import contextvars
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from functools import partial
from typing import Any

import structlog
from prefect import State, flow, task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run, task_run

from flows.campaign.plan import Plan, Selection, Stalled, make_plan
from flows.campaign.report import conclude
from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.ingest.inbox import Delivery
from flows.machine.deadline import LONG_STEP, within
from flows.monitoring.sending import tell
from flows.orchestration.patience import best_effort
from flows.orchestration.reporting import announce, end_state, outcome_state, publish_report, result_of
from flows.orchestration.session import as_parameter, begin_run
from flows.outcome import Outcome, Status
from flows.settings import Settings
from flows.text import describe, label_of

log = structlog.get_logger()
Submit = Callable[[dict[str, Any]], State[Any]]

# Told the granules done and the total, for a progress display in the process that runs the flow.
on_progress: contextvars.ContextVar[Callable[[int, int], None]] = contextvars.ContextVar("on_progress")
_PROGRESS_SECONDS = 10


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
    announce(outcome, in_force)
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
    platforms: list[str] | None = None,
    only: list[str] | None = None,
    collection: str | None = None,
    dask: str | None = None,
    settings: dict[str, Any] | None = None,
    catch_up: bool = False,
) -> State[Any]:
    """Reprocess an archive into a collection. The parameters are those of `agri-destripe reprocess`.

    With `catch_up` it lists only what is recent, and takes up every granule that failed, however old its slot.
    """
    in_force = begin_run(settings, collection)
    plan = make_plan(source, out, Selection.typed(start, end, platforms or (), only or ()), in_force, catch_up=catch_up)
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
            for delivery, outcome in _run_all(plan, in_force, submit, width):
                if outcome.status is Status.FAILED:
                    failures[delivery.id] = outcome
                progress.advance()
    report = within(LONG_STEP * limit, "the campaign's report", partial(conclude, plan, failures, progress.seconds))
    publish_report("campaign-report", report.headline, report.tables(), in_force)
    if report.held:
        tell(out, in_force)
    name = "Failed" if failures else "Incomplete" if report.held else "Completed"
    return end_state(name, report.headline, report, good=not report.held)


def _workers(dask: str | None, settings: Settings) -> AbstractContextManager[tuple[Submit, int]]:
    """A function that runs one task to its end, and how many to keep going at once."""
    if dask is None:
        return nullcontext(
            (lambda parameters: granule_task(**parameters, return_state=True), settings.campaign.workers)
        )
    from flows.orchestration.cluster import dask_workers

    return dask_workers(dask, granule_task, settings)


def _run_all(plan: Plan, settings: Settings, submit: Submit, width: int) -> Iterator[tuple[Delivery, Outcome]]:
    """Never more than `width` are submitted, and two deliveries of one granule never together."""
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

    running: dict[Future[Outcome], Delivery] = {}
    waiting = plan.pending[::-1]
    with ThreadPoolExecutor(width) as pool:
        while waiting or running:
            while (
                waiting and len(running) < width and all(other.name != waiting[-1].name for other in running.values())
            ):
                delivery = waiting.pop()
                running[pool.submit(contextvars.copy_context().run, run, plan.location(delivery))] = delivery
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


class _Progress:
    """Tells the terminal after each granule, and the log and the UI now and then."""

    def __init__(self, total: int, patience: float) -> None:
        self._total, self._done, self._patience = total, 0, patience
        self._began = self._told = time.monotonic()
        self._show = on_progress.get(lambda *_: None)
        self._show(0, total)
        create = partial(create_progress_artifact, 0 if total else 100, description=f"0 of {total}")
        self._artifact: Any = best_effort("the progress", patience, create)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self) -> None:
        self._done += 1
        self._show(self._done, self._total)
        if self._done < self._total and time.monotonic() - self._told < _PROGRESS_SECONDS:
            return
        self._told = time.monotonic()
        left = timedelta(seconds=round(self.seconds / self._done * (self._total - self._done)))
        log.info("progress", done=self._done, of=self._total, time_left=str(left))
        if self._artifact:
            share, text = 100 * self._done / self._total, f"{self._done} of {self._total}, {left} left"
            best_effort("the progress", self._patience, partial(update_progress_artifact, self._artifact, share, text))
