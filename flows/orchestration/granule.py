"""The flows for one granule: the pipeline with each step as a task, ending in a state named after the outcome."""

from collections.abc import Callable
from typing import Any, TypeVar

import structlog
from prefect import State, Task, flow, tags
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Completed

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from destripe_core.records import BandRecord
from flows.granule.held import find_held, release_granule
from flows.granule.pipeline import process_granule
from flows.granule.runner import FINAL, Runner
from flows.orchestration.reporting import announce, outcome_state, report_granule, result_of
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


def _run_name() -> str:
    return label_of(flow_run.parameters["source"])


@flow(name="destripe-granule", flow_run_name=_run_name, persist_result=False)
def granule_flow(source: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Detect, correct, gate and publish one granule. `source` and `out` are paths or s3:// URIs."""
    in_force = begin_run(settings)
    return _conclude(process_granule(source, out, in_force, _runner(in_force)))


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
    return _conclude(process_granule(find_held(granule, out, in_force).input, out, in_force, _runner(in_force)))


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
    return _conclude(release_granule(find_held(granule, out, in_force), reason, out, in_force, _runner(in_force)))


def _runner(settings: Settings) -> Runner:
    return TaskRunner(settings.retries, flow_run=flow_run.id)


def _conclude(outcome: Outcome) -> State[Any]:
    report_granule(outcome)
    announce(outcome)
    return outcome_state(outcome)


def run_granule(source: str, out: str, settings: Settings) -> Outcome:
    """Run the flow in this process."""
    name = GranuleName.parse(source.rpartition("/")[2])
    with tags(
        f"collection:{settings.collection}", *([name.platform, name.region, f"{name.resolution}m"] if name else [])
    ):
        outcome: Outcome = result_of(granule_flow(source, out, as_parameter(settings), return_state=True))
    return outcome
