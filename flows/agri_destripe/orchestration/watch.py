"""The watcher's scan as a flow, for a schedule. `agri-destripe watch` runs the same scan in a loop."""

from collections import Counter
from functools import partial
from typing import Any

from prefect import State, flow

from ..ingest.watcher import Watcher
from ..outcome import Status
from .alert_loop import AlertLoop
from .alerting import tell
from .announcing import send_missed
from .granule import flow_runner
from .reporting import sign_of_life
from .results import end_state
from .session import begin_run


@flow(name="destripe-scan", flow_run_name="scan", persist_result=False)
def scan_flow(inbox: str, out: str, settings: dict[str, Any] | None = None) -> State[Any]:
    """Run every new granule in `inbox`, newest first, each as a flow run of its own.

    Args:
        inbox: The drop zone: a folder or s3://bucket/prefix, as the worker sees it.
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
    """
    in_force = begin_run(settings)
    send_missed(out, in_force)
    watcher = Watcher(inbox, out, in_force, flow_runner(out, in_force))
    counts, alert_loop = Counter[Status](), AlertLoop(out, in_force, partial(sign_of_life, in_force), at_once=False)
    with alert_loop.running():
        for outcome in watcher.scheduled():
            counts[outcome.status] += 1
            alert_loop.notice(outcome)
    tell(out, in_force, live=True, if_due=not counts)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items()) or "nothing new"
    good = not counts[Status.FAILED]
    return end_state("Completed" if good else "Failed", summary, dict(counts), good=good)
