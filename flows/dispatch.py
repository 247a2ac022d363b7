"""Choosing how a granule is run: as a Prefect flow if there is an API, and directly if there is none or it is down."""

from __future__ import annotations

from collections.abc import Callable

from flows.granule.pipeline import process_granule
from flows.granule.runner import Runner
from flows.outcome import Outcome
from flows.prefect_environment import configured_api
from flows.settings import Settings
from flows.storage import open_store

Run = Callable[[str], Outcome]


def granule_runner(out: str, settings: Settings, on_step: Callable[[str], None] = lambda _: None) -> Run:
    """A function from an input to its outcome, which does not raise."""
    out = open_store(out).location()
    if configured_api():
        return flow_runner(out, settings)
    return lambda source: process_granule(source, out, settings, Runner(settings.retries, on_step=on_step))


def flow_runner(out: str, settings: Settings) -> Run:
    from flows.orchestration.granule import run_granule

    # If a run that broke off got as far as publishing, the second one skips.
    return lambda source: run_granule(source, out, settings) or process_granule(source, out, settings)
