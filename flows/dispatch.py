"""Choosing how a granule is run: as a Prefect flow if an API is configured, else directly."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime

import structlog

from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.outcome import Outcome, Status
from flows.prefect_environment import configured_api
from flows.settings import Settings
from flows.storage import open_store
from flows.text import describe


def granule_runner(
    out: str, settings: Settings, on_step: Callable[[str], None] = lambda _: None
) -> Callable[[str], Outcome]:
    """A function from an input to its outcome, which does not raise."""
    out = open_store(out).location()
    if not configured_api():
        return lambda source: process_granule(source, out, settings, Runner(settings.retries, on_step))

    from flows.orchestration.granule import run_granule

    def as_flow(source: str) -> Outcome:
        started = datetime.now(UTC)
        on_step("flow run")
        try:
            return run_granule(source, out, settings)
        except Exception as error:
            reason = f"the flow run broke off: {describe(error)}"
            structlog.get_logger().error("failed", input=source, reason=reason)
            return Outcome(
                input=source, status=Status.FAILED, reason=reason, collection=settings.collection,
                started=started, finished=datetime.now(UTC),
            )  # fmt: skip

    return as_flow
