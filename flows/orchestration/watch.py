"""The watcher's scan as a flow, for a schedule. `agri-destripe watch` runs the same scan in a loop."""

from collections import Counter
from functools import partial
from typing import Any

from prefect import State, flow

from flows.dispatch import flow_runner
from flows.ingest.watcher import Watcher
from flows.monitoring.sending import tell
from flows.monitoring.sentry import Sentry
from flows.orchestration.reporting import end_state, sign_of_life
from flows.orchestration.session import begin_run
from flows.outcome import Status


@flow(name="destripe-scan", flow_run_name="scan", persist_result=False)
def scan_flow(inbox: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Run every new granule in `inbox`, newest first, each as a flow run of its own."""
    in_force = begin_run(settings)
    watcher = Watcher(inbox, out, in_force, flow_runner(out, in_force))
    counts, sentry = Counter[Status](), Sentry(out, in_force, partial(sign_of_life, in_force), at_once=False)
    with sentry.on_duty():
        for outcome in watcher.scheduled():
            counts[outcome.status] += 1
            sentry.notice(outcome)
    tell(out, in_force, live=True, if_due=not counts)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items()) or "nothing new"
    good = not counts[Status.FAILED]
    return end_state("Completed" if good else "Failed", summary, dict(counts), good=good)
