"""The flow for one granule: the pipeline with each step as a task, ending in a state named after the outcome."""

from collections.abc import Callable
from typing import Any, TypeVar

import structlog
from prefect import State, Task, flow, tags
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Completed, Failed

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from destripe_core.records import BandRecord
from flows.granule.pipeline import process_granule
from flows.granule.runner import FINAL, Runner
from flows.orchestration.session import as_parameter, begin_run
from flows.outcome import Outcome
from flows.settings import Settings
from flows.text import describe, printable

Value = TypeVar("Value")


class NotPublished(Exception):
    """The result of a run that needs an operator's attention."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return printable(self.outcome.reason)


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


def run_name() -> str:
    file_name = str(flow_run.parameters["source"]).rpartition("/")[2]
    name = GranuleName.parse(file_name)
    return name.label if name else printable(file_name)[:120]


@flow(name="destripe-granule", flow_run_name=run_name, persist_result=False)
def granule_flow(source: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Detect, correct, gate and publish one granule. `source` and `out` are paths or s3:// URIs."""
    in_force = begin_run(settings)
    runner = TaskRunner(in_force.retries)
    runner.flow_run = flow_run.id
    return final_state(process_granule(source, out, in_force, runner))


def final_state(outcome: Outcome) -> State[Any]:
    """Held and rejected granules count as failures, so that they are never among the green runs."""
    name, message = outcome.status.title(), printable(outcome.reason)
    if outcome.status.exit_code:
        return Failed(name=name, message=message, data=NotPublished(outcome))
    return Completed(name=name, message=message, data=outcome)


def run_granule(source: str, out: str, settings: Settings) -> Outcome:
    """Run the flow in this process."""
    name = GranuleName.parse(source.rpartition("/")[2])
    with tags(
        f"collection:{settings.collection}", *([name.platform, name.region, f"{name.resolution}m"] if name else [])
    ):
        state = granule_flow(source, out, as_parameter(settings), return_state=True)
    result: object = state.result(raise_on_failure=False)
    if isinstance(result, NotPublished):
        return result.outcome
    if isinstance(result, Outcome):
        return result
    raise result if isinstance(result, BaseException) else RuntimeError(f"the run ended as {state.name}")
