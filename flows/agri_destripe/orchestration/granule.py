"""The flows that process, retry and release granules. A granule's run ends in a state named after its outcome."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from functools import partial
from pathlib import PurePath
from threading import Lock
from typing import Annotated, Any

from prefect import State, flow, tags
from prefect.runtime import flow_run
from prefect.states import Cancelled
from pydantic import BeforeValidator

from destripe_core.agri.names import GranuleName

from ..collection import check_collection, retrying
from ..granule.held import Wanted, release_granule, select_held
from ..granule.pipeline import process_granule
from ..granule.runner import Runner
from ..machine.deadline import in_background
from ..outcome import Outcome
from ..settings import Settings
from ..tables import outcome_table
from ..text import describe, label_of
from . import circuit_breaker
from .alerting import tell
from .announcing import announce
from .hosting import guest_flow
from .reporting import publish_report, report_granule
from .results import end_state, leave_for_the_caller, outcome_state, result_of
from .session import as_parameter, begin_run
from .tasks import TaskRunner

# Text in a form, and a path too from Python.
Location = Annotated[str, BeforeValidator(lambda given: os.fspath(given) if isinstance(given, os.PathLike) else given)]


class _Caller:
    """What a flow run shares with `run_granule`, which waits for it in another thread."""

    def __init__(self) -> None:
        self.begun: Future[None] = Future()
        self.outcome: Future[Outcome] = Future()
        self._turn = Lock()

    def begin(self) -> bool:
        """True for the first who asks, who is then the one to do the work."""
        if first := self._turn.acquire(blocking=False):
            self.begun.set_result(None)
        return first


_caller: ContextVar[_Caller] = ContextVar("caller")


def _run_name() -> str:
    return label_of(os.fspath(flow_run.parameters["source"]))


@guest_flow("destripe-granule", _run_name)
def granule_flow(source: Location, out: Location, settings: dict[str, Any] | None = None) -> State[Any]:
    """Detect, correct, gate and publish one granule.

    As a subflow it returns the `Outcome`, and raises `NeedsAttention` if the granule is held or has failed.

    Args:
        source: An AGRI L1 file: a path or an s3:// URI, as the worker sees it.
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
    """
    in_force = begin_run(settings)
    if (caller := _caller.get(None)) and not caller.begin():
        return Cancelled(message="Prefect was too slow to start this run, and the granule was processed without it")
    if caller is None:  # A caller has looked at its own start.
        check_collection(out, in_force)
    return _conclude(process_granule(source, out, in_force, _runner(in_force)), out, in_force)


@flow(
    name="destripe-retry",
    flow_run_name=lambda: f"retry {label_of(flow_run.parameters['granule'])}",
    persist_result=False,
)
def retry_flow(
    granule: str,
    out: str,
    collection: str | None = None,
    settings: dict[str, Any] | None = None,
    start: str | None = None,
    end: str | None = None,
    matching: str | None = None,
    dry_run: bool = False,
) -> State[Any]:
    """Run held granules again from their inputs.

    Args:
        granule: A held granule, by the name of its run or its file, or any part that only it has. Or "all".
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        collection: The folder under published/, in place of the one in the settings.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
        start: Only the slots from this time on, such as 2025-02-26T07:00, yesterday or 3d. UTC unless it names a zone.
        end: Only the slots up to this time. A date means all of it.
        matching: Only the granules whose status or reason holds these words, such as C09 or truncated.
        dry_run: List the granules in the run's report, and do nothing.
    """
    in_force, wanted = begin_run(settings, collection), Wanted(granule, start, end, matching)
    held = select_held(wanted, out, in_force)
    with retrying():
        if wanted.may_be_many or dry_run:
            subflow = partial(granule_flow, out=out, settings=as_parameter(in_force), return_state=True)
            return _for_each(held, lambda one: subflow(one.input), dry_run, in_force)
        return _conclude(process_granule(held[0].input, out, in_force, _runner(in_force)), out, in_force)


@flow(
    name="destripe-release",
    flow_run_name=lambda: f"release {label_of(flow_run.parameters['granule'])}",
    persist_result=False,
)
def release_flow(
    granule: str,
    reason: str,
    out: str,
    collection: str | None = None,
    settings: dict[str, Any] | None = None,
    start: str | None = None,
    end: str | None = None,
    matching: str | None = None,
    dry_run: bool = False,
) -> State[Any]:
    """Publish quarantined granules with their refused bands uncorrected.

    Args:
        granule: A held granule, by the name of its run or its file, or any part that only it has. Or "all".
        reason: Why, and who decided. It goes into each product.
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        collection: The folder under published/, in place of the one in the settings.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
        start: Only the slots from this time on, such as 2025-02-26T07:00, yesterday or 3d. UTC unless it names a zone.
        end: Only the slots up to this time. A date means all of it.
        matching: Only the granules whose status or reason holds these words, such as C09 or truncated.
        dry_run: List the granules in the run's report, and do nothing.
    """
    in_force, wanted = begin_run(settings, collection), Wanted(granule, start, end, matching)
    held = select_held(wanted, out, in_force, to_release=True)

    def release(one: Outcome) -> State[Any]:
        return release_flow(str(one.granule), reason, out, settings=as_parameter(in_force), return_state=True)

    if wanted.may_be_many or dry_run:
        return _for_each(held, release, dry_run, in_force)
    return _conclude(release_granule(held[0], reason, out, in_force, _runner(in_force)), out, in_force)


def _for_each(
    held: Sequence[Outcome], run: Callable[[Outcome], State[Any]], dry_run: bool, settings: Settings
) -> State[Any]:
    """A subflow for each granule, and a report on all."""

    def outcome_after(one: Outcome) -> Outcome:
        try:
            outcome: Outcome = result_of(run(one))
        except Exception as error:
            return Outcome.failure(one.input, one.collection, describe(error))
        return outcome

    outcomes = list(held if dry_run else map(outcome_after, held))
    counts = ", ".join(f"{count} {status}" for status, count in Counter(o.status for o in outcomes).items())
    headline = ("a dry run, which would take " if dry_run else "") + (counts or "no held granule")
    publish_report("held-granules", headline, [outcome_table(outcomes)], settings)
    if dry_run:
        return end_state("DryRun", headline, outcomes, good=True)
    good = not any(outcome.status.is_held for outcome in outcomes)
    return end_state("Completed" if good else "Incomplete", headline, outcomes, good=good)


def _runner(settings: Settings) -> Runner:
    return TaskRunner(settings.retries, flow_run=flow_run.id)


def _conclude(outcome: Outcome, out: str, settings: Settings) -> State[Any]:
    """A caller gathers the alerts of many runs. A run on a worker has none, and sends its own."""
    announce(outcome, out, settings)  # First, since a caller that has its outcome may exit.
    if caller := _caller.get(None):
        caller.outcome.set_result(outcome)
    elif outcome.status.is_held:
        tell(out, settings)
    leave_for_the_caller(outcome, settings)
    report_granule(outcome, settings)
    return outcome_state(outcome)


def flow_runner(out: str, settings: Settings) -> Callable[[str], Outcome]:
    """A function from an input to its outcome, which does not raise and does not need Prefect to be up."""

    def without_a_run(source: str) -> Outcome:
        # If a run that broke off got as far as publishing, this one skips.
        announce(outcome := process_granule(source, out, settings), out, settings)
        return outcome

    return lambda source: run_granule(source, out, settings) or without_a_run(source)


def run_granule(source: str, out: str, settings: Settings) -> Outcome | None:
    """Run the flow in this process. None if Prefect is failing, and the work is still to be done."""
    # Prefect cannot store a path that is not UTF-8, which is no reason to think it down.
    if circuit_breaker.is_failing() or re.search("[\ud800-\udfff]", source + out):
        return None
    name, caller, seconds = GranuleName.parse(PurePath(source).name), _Caller(), settings.retries.prefect_seconds
    labels = [name.platform, name.region, f"{name.resolution}m"] if name else []

    def run() -> None:
        _caller.set(caller)
        with tags(f"collection:{settings.collection}", *labels):
            state = granule_flow(source, out, as_parameter(settings), return_state=True)
        if not caller.outcome.done():
            raise RuntimeError(state.message)

    running = in_background(run)
    wait([running, caller.begun], seconds, FIRST_COMPLETED)
    if not caller.begin():  # The steps have their own limits, and none of them waits for the API.
        either: list[Future[Any]] = [running, caller.outcome]
        wait(either, return_when=FIRST_COMPLETED)
        wait([running], seconds)
    if error := running.exception() if running.done() else TimeoutError(f"no answer within {seconds:g} s"):
        circuit_breaker.note_failure(error)
    return caller.outcome.result() if caller.outcome.done() else None
