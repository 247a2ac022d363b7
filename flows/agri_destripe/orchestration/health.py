"""The health report as a flow, for a schedule and for the automation that notices a silent feed."""

from typing import Any

from prefect import State, flow
from prefect.events import emit_event

from ..ledger import Ledger, open_output
from ..machine.deadline import within
from ..monitoring.chart import draw_trends
from ..monitoring.detectors.chart import draw_detectors
from ..monitoring.health import assess
from .alerting import tell
from .reporting import publish_report
from .results import end_state
from .session import begin_run

RISE_EVENT = "agri-destripe.stripes.rising"
_MOST_DRAWN = 4


@flow(name="destripe-health", flow_run_name="health report", persist_result=False)
def health_flow(out: str, collection: str | None = None, settings: dict[str, Any] | None = None) -> State[Any]:
    """Report latency, gaps, held granules, stripes and detectors that change. Ends as Unhealthy if any needs a look.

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
    changed = [series for series in health.detectors if series.alerts]
    charts = [draw_detectors(changed[:_MOST_DRAWN])] if changed else []
    charts += [draw_trends(health.trends)] if health.trends else []
    headline = f"{health.verdict}. {health.headline}"
    publish_report("health-report", headline, health.first_tables(), in_force, charts, health.further_tables())
    rising = {trend.band: alert for trend in health.trends if (alert := trend.rise(in_force.monitoring.rise_factor))}
    rising |= {name: alert for series in changed for name, alert in series.alerts.items()}
    if rising:
        resource = {"prefect.resource.id": f"agri-destripe.collection.{health.collection}"}
        emit_event(RISE_EVENT, resource=resource, payload={"reason": "; ".join(rising.values())})
    # Silence is told by the watcher, or by an automation if there is none.
    tell(out, in_force, rising=rising)
    name = "Unhealthy" if health.alerts else "Healthy"
    return end_state(name, "; ".join(health.alerts) or health.headline, health, good=not health.alerts)
