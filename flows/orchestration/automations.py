"""The automations that notice what no run can report about itself. They match this service's flows only."""

from __future__ import annotations

from datetime import timedelta
from typing import Any
from uuid import UUID

from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.client.orchestration import SyncPrefectClient
from prefect.events.schemas.automations import AutomationCore

from flows.orchestration.health import RISE_EVENT
from flows.orchestration.reporting import GRANULE_EVENT, INGEST_LABEL
from flows.prefect_environment import HEARTBEAT_SECONDS
from flows.settings.models import Monitoring

_PREFIX = "agri-destripe: "
_RUN = "prefect.flow-run"
_PENDING_SECONDS = 900


def install_automations(client: SyncPrefectClient, settings: Monitoring, health: UUID | None) -> list[str]:
    """Make ours exactly these. `health` is the health report's deployment, if it can run without being given more."""
    installed = []
    for name, (trigger, actions) in _automations(settings, health, _save_webhook(settings)).items():
        # By name, because a listing stops at the server's page size.
        existing = client.read_automations_by_name(_PREFIX + name)
        if not actions:
            for stale in existing:
                client.delete_automation(stale.id)
            continue
        given = {"name": _PREFIX + name, "trigger": {"type": "event", **trigger}, "actions": actions}
        # An update sends only the fields that were set, and the server wants the defaults too.
        automation = AutomationCore.model_validate(AutomationCore.model_validate(given).model_dump(exclude_none=True))
        if existing:
            client.update_automation(existing[0].id, automation)
        else:
            client.create_automation(automation)
        installed.append(automation.name)
    return installed


def _save_webhook(settings: Monitoring) -> UUID | None:
    if settings.webhook_url is None:
        return None
    block = CustomWebhookNotificationBlock.model_validate({
        "name": "agri-destripe", "url": "{{url}}", "json_data": {"text": "{{subject}}: {{body}}"},
        "secrets": {"url": settings.webhook_url.get_secret_value()},
    })  # fmt: skip
    saved: UUID = block.save("agri-destripe", overwrite=True)  # type: ignore[assignment]
    return saved


def _automations(
    settings: Monitoring, health: UUID | None, webhook: UUID | None
) -> dict[str, tuple[dict[str, Any], list[dict[str, Any]]]]:
    """Triggers and actions by name. One that is left with no action is not wanted."""

    def notify(subject: str, body: str) -> list[dict[str, Any]]:
        action = {"type": "send-notification", "block_document_id": webhook, "subject": _PREFIX + subject, "body": body}
        return [action] if webhook else []

    def runs_of(flows: str) -> dict[str, Any]:
        related = {"prefect.resource.role": "flow", "prefect.resource.name": flows}
        return {
            "match": {"prefect.resource.id": f"{_RUN}.*"},
            "match_related": related,
            "for_each": ["prefect.resource.id"],
        }

    def silence_after(event: str, seconds: float) -> dict[str, Any]:
        # Any event at all counts as life: a list of states would miss ours, such as Quarantined.
        waiting = {"posture": "Proactive", "after": [f"{_RUN}.{event}"], "expect": [f"{_RUN}.*"]}
        return runs_of("destripe-*") | waiting | {"within": timedelta(seconds=seconds)}

    def crash(why: str) -> list[dict[str, Any]]:
        return [
            {"type": "change-flow-run-state", "state": "CRASHED", "message": why},
            *notify(why, "{{ flow_run.name }}"),
        ]

    live = {"match": {INGEST_LABEL: "live"}}
    held = [f"{GRANULE_EVENT}.{status}" for status in ("quarantined", "rejected", "failed")]
    silent = {
        "posture": "Proactive",
        "expect": [f"{GRANULE_EVENT}.*"],
        "within": timedelta(minutes=settings.silence_minutes),
    }
    report = [{"type": "run-deployment", "source": "selected", "deployment_id": health}] if health else []
    return {
        "dead runs": (silence_after("heartbeat", 3 * HEARTBEAT_SECONDS), crash("the run's process stopped answering")),
        "runs that never start": (silence_after("Pending", _PENDING_SECONDS), crash("the run never started")),
        "late scans": (runs_of("destripe-scan") | {"expect": [f"{_RUN}.Late"]}, [{"type": "cancel-flow-run"}]),
        "silent feed": (
            live | silent,
            report + notify("silent feed", f"no granule for {settings.silence_minutes:g} minutes"),
        ),
        "held granules": (
            live | {"expect": held},
            notify("granule {{ event.payload.status }}", "{{ event.resource.name }}: {{ event.payload.reason }}"),
        ),
        "rising stripes": ({"expect": [RISE_EVENT]}, notify("rising stripes", "{{ event.payload.reason }}")),
    }
