"""Choosing how a granule is run: as a Prefect flow if there is an API, and directly if there is none or it is down."""

from __future__ import annotations

from collections.abc import Callable

import structlog

from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.outcome import Outcome
from flows.prefect_environment import configured_api
from flows.settings import Settings
from flows.storage import open_store
from flows.text import describe

Run = Callable[[str], Outcome]


def granule_runner(out: str, settings: Settings, on_step: Callable[[str], None] = lambda _: None) -> Run:
    """A function from an input to its outcome, which does not raise."""
    out = open_store(out).location()
    if configured_api():
        return flow_runner(out, settings)
    return lambda source: process_granule(source, out, settings, Runner(settings.retries, on_step=on_step))


def flow_runner(out: str, settings: Settings) -> Run:
    from flows.orchestration.granule import run_granule

    def run(source: str) -> Outcome:
        try:
            return run_granule(source, out, settings)
        except Exception as error:
            # Prefect only shows the work. If the run got as far as publishing, this second one skips.
            structlog.get_logger().warning(
                "Prefect is failing; going on without it", input=source, error=describe(error)
            )
            return process_granule(source, out, settings)

    return run
