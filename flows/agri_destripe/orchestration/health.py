"""The health report as a flow, for a schedule and for the automation that notices a silent feed."""

from typing import Any

from prefect import State, flow
from prefect.events import emit_event

from ..ledger import Ledger, open_output
from ..machine.deadline import within
from ..monitoring.chart import draw_trends
from ..monitoring.health import assess
from .alerting import tell
from .reporting import publish_report
from .results import end_state
from .session import begin_run

RISE_EVENT = "agri-destripe.stripes.rising"


@flow(name="destripe-health", flow_run_name="health report", persist_result=False)
def health_flow(out: str, collection: str | None = None, settings: dict[str, Any] | None = None) -> State[Any]:
    """Report latency, gaps, held granules and each band's stripe amplitude. Ends as Unhealthy if any needs a look.

    Args:
        out: The output: a folder or s3://bucket/prefix, as the worker sees it.
        collection: The folder under published/, in place of the one in the settings.
        settings: Tables as in the settings file. If there are none, the worker's own apply.
    """
    in_force = begin_run(settings, collection)
    ledger, limit = (
        Ledger(open_output(out, in_force, collection)[0], in_force.collection),
        in_force.retries.store_seconds,
    )
    health = within(limit, "reading the ledger", lambda: assess(ledger, in_force.monitoring))
    chart = draw_trends(health.trends) if health.trends else None
    headline = f"{health.verdict}. {health.headline}"
    publish_report("health-report", headline, health.first_tables(), in_force, chart, health.further_tables())
    rising = {trend.band: alert for trend in health.trends if (alert := trend.rise(in_force.monitoring.rise_factor))}
    if rising:
        resource = {"prefect.resource.id": f"agri-destripe.collection.{health.collection}"}
        emit_event(RISE_EVENT, resource=resource, payload={"reason": "; ".join(rising.values())})
    # Silence is told by the watcher, or by an automation if there is none.
    tell(out, in_force, rising=rising)
    name = "Unhealthy" if health.alerts else "Healthy"
    return end_state(name, "; ".join(health.alerts) or health.headline, health, good=not health.alerts)
