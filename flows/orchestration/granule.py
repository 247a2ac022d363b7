"""The flows for one granule: the pipeline with each step as a task, ending in a state named after the outcome."""

import re
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from threading import Lock
from typing import Any, TypeVar

import structlog
from prefect import State, Task, flow, tags
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Cancelled, Completed

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from destripe_core.records import BandRecord
from flows.granule.fetch import Archived
from flows.granule.held import find_held, release_granule
from flows.granule.pipeline import process_granule
from flows.granule.runner import FINAL, Runner
from flows.machine.deadline import in_background
from flows.monitoring.sending import tell
from flows.orchestration import patience
from flows.orchestration.reporting import announce, outcome_state, report_granule
from flows.orchestration.session import as_parameter, begin_run
from flows.outcome import Outcome
from flows.settings import Settings
from flows.text import describe, label_of

Value = TypeVar("Value")


class TaskRunner(Runner):
    """Makes each step a task run, so that Prefect does the retries and shows them."""

    def run(self, name: str, step: Callable[[], Value]) -> Value:
        results: list[Any] = []

        def attempt() -> State[Any]:
            # A verdict on the file leaves as a state: as an exception Prefect would retry it and print a traceback.
            try:
                results.append(value := step())
            except FINAL as verdict:
                results.append(verdict)
                if isinstance(verdict, Archived):
                    return Completed(name="Archived", message=str(verdict))
                return Completed(
                    name="Rejected" if isinstance(verdict, BadGranule) else "Ignored", message=str(verdict)
                )
            except Exception as error:
                structlog.get_logger().warning("step failed", step=name, error=describe(error))
                raise
            if isinstance(value, BandRecord):
                return Completed(name=value.outcome.title(), message=value.reason)
            return Completed()

        self.on_step(name)
        Task(
            attempt,
            name=name,
            task_run_name=name,
            retries=self.retries.count,
            retry_delay_seconds=self.retries.delays or 0,
            cache_policy=NO_CACHE,
            persist_result=False,
        )()
        if isinstance(results[-1], FINAL):
            raise results[-1]
        return results[-1]  # type: ignore[no-any-return]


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
    return label_of(flow_run.parameters["source"])


@flow(name="destripe-granule", flow_run_name=_run_name, persist_result=False)
def granule_flow(source: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Detect, correct, gate and publish one granule. `source` and `out` are paths or s3:// URIs."""
    in_force = begin_run(settings)
    if (caller := _caller.get(None)) and not caller.begin():
        return Cancelled(message="Prefect was too slow to start this run, and the granule was processed without it")
    return _conclude(process_granule(source, out, in_force, _runner(in_force)), out, in_force)


@flow(
    name="destripe-retry",
    flow_run_name=lambda: f"retry {label_of(flow_run.parameters['granule'])}",
    persist_result=False,
)
def retry_flow(
    granule: str, out: str, collection: str | None = None, settings: dict[str, Any] | None = None
) -> State[Any]:
    """Run a held granule again from its input. `granule` is its file name, or any part that only it has."""
    in_force = begin_run(settings, collection)
    source = find_held(granule, out, in_force).input
    return _conclude(process_granule(source, out, in_force, _runner(in_force)), out, in_force)


@flow(
    name="destripe-release",
    flow_run_name=lambda: f"release {label_of(flow_run.parameters['granule'])}",
    persist_result=False,
)
def release_flow(
    granule: str, reason: str, out: str, collection: str | None = None, settings: dict[str, Any] | None = None
) -> State[Any]:
    """Publish a quarantined granule with its refused bands uncorrected. `reason` goes into the product."""
    in_force = begin_run(settings, collection)
    held = find_held(granule, out, in_force, to_release=True)
    return _conclude(release_granule(held, reason, out, in_force, _runner(in_force)), out, in_force)


def _runner(settings: Settings) -> Runner:
    return TaskRunner(settings.retries, flow_run=flow_run.id)


def _conclude(outcome: Outcome, out: str, settings: Settings) -> State[Any]:
    """A caller gathers the alerts of many runs. A run on a worker has none, and sends its own."""
    if caller := _caller.get(None):
        caller.outcome.set_result(outcome)
    elif outcome.status.is_held:
        tell(out, settings)
    report_granule(outcome, settings)
    announce(outcome, settings)
    return outcome_state(outcome)


def run_granule(source: str, out: str, settings: Settings) -> Outcome | None:
    """Run the flow in this process. None if Prefect is failing, and the work is still to be done."""
    # Prefect cannot store a path that is not UTF-8, which is no reason to think it down.
    if patience.is_failing() or re.search("[\ud800-\udfff]", source + out):
        return None
    name, caller, seconds = GranuleName.parse(source.rpartition("/")[2]), _Caller(), settings.retries.prefect_seconds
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
        patience.note_failure(error)
    return caller.outcome.result() if caller.outcome.done() else None
