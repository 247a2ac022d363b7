"""Each step of a granule as a task run, so that Prefect does the retries and shows them."""

from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

from prefect import State, Task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.methods import NotEnoughMemory
from destripe_core.records import BandOutcome, BandRecord

from ..granule.runner import FINAL, Runner
from ..logs import log
from ..text import describe
from .results import end_state

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")


class TaskRunner(Runner):
    def run(self, name: str, step: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        results: list[Any] = []

        def attempt() -> State[Any]:
            # A verdict on the file leaves as a state: for an exception Prefect would print a traceback.
            try:
                results.append(step(*arguments))
            except FINAL as verdict:
                results.append(verdict)
            except Exception as error:
                log.warning("step failed", step=name, error=describe(error))
                raise
            return _state_for(results[-1])

        self.on_step(name)
        state = Task(
            attempt,
            name=name,
            task_run_name=name,
            retries=self.retries.count,
            retry_delay_seconds=self.retries.delays or 0,
            retry_condition_fn=lambda *_: not results,
            cache_policy=NO_CACHE,
            persist_result=False,
        )(return_state=True)
        if not results:
            state.result()
        if isinstance(results[-1], FINAL):
            raise results[-1]
        return results[-1]  # type: ignore[no-any-return]


def _state_for(result: object) -> State[Any]:
    """Red for what the gate refused, and for a file that cannot be used."""
    if isinstance(result, BandRecord):
        refused = result.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)
        return end_state(result.outcome.title(), result.reason, None, good=not refused)
    if isinstance(result, NothingToDo):
        return end_state("Ignored", str(result), None, good=True)
    if isinstance(result, NotEnoughMemory):
        return end_state("Failed", str(result), None, good=False)
    if isinstance(result, FINAL):
        return end_state("Rejected" if isinstance(result, BadGranule) else "Archived", str(result), None, good=False)
    return Completed()
