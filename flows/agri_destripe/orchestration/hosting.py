"""What our flow needs of Prefect in another's program, whose environment and settings are not ours to change."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, settings
from prefect.events import emit_event
from prefect.runtime import flow_run

from ..machine.repeating import repeated
from ..prefect_environment import ENVIRONMENT, HEARTBEAT_SECONDS

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_DEFAULTS = {getattr(settings, name): value for name, value in ENVIRONMENT.items() if name.startswith("PREFECT_")}


def guest_flow(
    name: str, run_name: Callable[[], str]
) -> Callable[[Callable[Arguments, Value]], Flow[Arguments, Value]]:
    """In place of `prefect.flow`."""
    return lambda body: _GuestFlow(_with_heartbeat(body), name=name, flow_run_name=run_name, persist_result=False)


class _GuestFlow(Flow[Arguments, Value]):
    """For the length of a call, telemetry is off and the API's timeouts are short, unless the host has set them."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with settings.temporary_settings(set_defaults=_DEFAULTS):
            return super().__call__(*args, **kwargs)


def _with_heartbeat(body: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Prefect's own heartbeat has the host's pace, which may be too slow for the automation that ends dead runs."""

    @wraps(body)
    def beating(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with repeated(HEARTBEAT_SECONDS, _beat):
            return body(*args, **kwargs)

    return beating


def _beat() -> None:
    resource = {"prefect.resource.id": f"prefect.flow-run.{flow_run.id}", "prefect.resource.name": flow_run.name}
    emit_event("prefect.flow-run.heartbeat", resource)
