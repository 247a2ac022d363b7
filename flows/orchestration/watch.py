"""The watcher's scan as a flow, for a schedule. `agri-destripe watch` runs the same scan in a loop."""

from collections import Counter
from typing import Any

from prefect import State, flow

from flows.dispatch import flow_runner
from flows.ingest.watcher import Watcher
from flows.orchestration.reporting import end_state
from flows.orchestration.session import begin_run
from flows.outcome import Status


@flow(name="destripe-scan", flow_run_name="scan", persist_result=False)
def scan_flow(inbox: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Run every new granule in `inbox`, newest first, each as a flow run of its own."""
    in_force = begin_run(settings)
    watcher = Watcher(inbox, out, in_force, flow_runner(out, in_force))
    counts = Counter(outcome.status for outcome in watcher.once(back_off=True))
    summary = ", ".join(f"{count} {status}" for status, count in counts.items()) or "nothing new"
    good = not counts[Status.FAILED]
    return end_state("Completed" if good else "Failed", summary, dict(counts), good=good)
