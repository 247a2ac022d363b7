"""How a flow's result reaches its caller: in the final state, or through the API if a worker ran it."""

from __future__ import annotations

import json
from functools import partial
from typing import Any
from uuid import UUID

from prefect import State, get_client
from prefect.artifacts import create_markdown_artifact
from prefect.client.schemas.filters import ArtifactFilter
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.states import Completed, Failed

from ..outcome import NeedsAttention, Outcome
from ..settings import Settings
from ..text import printable
from .circuit_breaker import best_effort
from .internals import data_of

_OUTCOME_KEY, _BEFORE, _AFTER = "granule-outcome", "```json\n", "\n```"


def end_state(name: str, message: str, result: object, *, good: bool) -> State[Any]:
    message = printable(message)
    if good:
        return Completed(name=name, message=message, data=result)
    return Failed(name=name, message=message, data=NeedsAttention(message, result))


def outcome_state(outcome: Outcome) -> State[Any]:
    return end_state(outcome.status.title(), outcome.reason, outcome, good=not outcome.status.is_held)


def result_of(state: State[Any]) -> Any:
    """What `end_state` was given. A run that broke off raises its error."""
    result = data_of(state)
    if isinstance(result, NeedsAttention):
        return result.result
    if isinstance(result, BaseException):
        raise result
    return result


def leave_for_the_caller(outcome: Outcome, settings: Settings) -> None:
    """A deployment's caller shares no memory with its run, and perhaps no storage, so the outcome is an artifact."""
    if (context := FlowRunContext.get()) and context.flow_run and context.flow_run.deployment_id:
        text = _BEFORE + json.dumps(outcome.model_dump(mode="json"), indent=1) + _AFTER
        create = partial(create_markdown_artifact, text, _OUTCOME_KEY, "The outcome, for `agri_destripe.outcome_of`")
        best_effort("the outcome", settings.retries.prefect_seconds, create)


def outcome_of(run: FlowRun | State[Any] | UUID | str) -> Outcome:
    """The outcome of a granule's flow run that has ended, whether it was published or not.

    Args:
        run: What `run_deployment` returned, or its id; or the state of `granule_flow(..., return_state=True)`.

    Raises:
        LookupError: The run has not ended, or it broke off before it had an outcome.
    """
    if isinstance(run, State) and run.data is not None and isinstance(result := result_of(run), Outcome):
        return result
    run_id = run.state_details.flow_run_id if isinstance(run, State) else run.id if isinstance(run, FlowRun) else run
    wanted = ArtifactFilter.model_validate({"key": {"any_": [_OUTCOME_KEY]}, "flow_run_id": {"any_": [run_id]}})
    with get_client(sync_client=True) as client:
        for artifact in client.read_artifacts(artifact_filter=wanted):
            return Outcome.model_validate(json.loads(str(artifact.data).removeprefix(_BEFORE).removesuffix(_AFTER)))
        state = client.read_flow_run(UUID(str(run_id))).state
    raise LookupError(f"the flow run {run_id} has left no outcome; its state is {state}")
