"""The automations that notice what no run can report about itself. They match this service's flows only."""

from __future__ import annotations

import time
from datetime import timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.events import emit_event
from prefect.events.schemas.automations import AutomationCore

from ..monitoring.webhook import PREFIX, Webhook
from ..prefect_environment import HEARTBEAT_SECONDS, run_address
from ..settings.models import Settings
from .reporting import ALIVE_EVENT, GRANULE_EVENT, INGEST_LABEL
from .saved_webhook import save_webhook

_RUN = "prefect.flow-run"
_PENDING_SECONDS = 900
# The server loads a new automation a moment after it has stored it.
_LOADING_SECONDS = 1
_DEPLOYED_EVENT = "agri-destripe.deployed"


def install_automations(client: SyncPrefectClient, settings: Settings, health: UUID | None) -> list[str]:
    """Make ours exactly these. `health` is the health report's deployment, if it can run without being given more."""
    installed = []
    webhook = Webhook.of(settings.monitoring)
    for name, (trigger, actions) in _automations(settings, health, webhook, save_webhook(client, webhook)).items():
        # By name, because a listing stops at the server's page size.
        existing = client.read_automations_by_name(PREFIX + name)
        if not actions:
            for stale in existing:
                client.delete_automation(stale.id)
            continue
        given = {"name": PREFIX + name, "trigger": {"type": "event", **trigger}, "actions": actions}
        # An update sends only the fields that were set, and the server wants the defaults too.
        automation = AutomationCore.model_validate(AutomationCore.model_validate(given).model_dump(exclude_none=True))
        if existing:
            client.update_automation(existing[0].id, automation)
        else:
            client.create_automation(automation)
        installed.append(automation.name)
    # A feed that never starts is silent too, and the wait for it needs an event to begin with.
    time.sleep(_LOADING_SECONDS)
    emit_event(_DEPLOYED_EVENT, {"prefect.resource.id": _DEPLOYED_EVENT, INGEST_LABEL: "live"})
    return installed


def _as_text(expression: str, webhook: Webhook | None) -> str:
    """A template for a value that may quote a file. Two of these, at four bytes a character, fit the smallest form."""
    escapes = webhook.form.escapes.items() if webhook else ()
    filters = "".join(f" | replace({markup!r}, {harmless!r})" for markup, harmless in escapes)
    return "{{ " + f"{expression} | string{filters} | truncate(200, true)" + " }}"


def _automations(
    settings: Settings, health: UUID | None, webhook: Webhook | None, block: UUID | None
) -> dict[str, tuple[dict[str, Any], list[dict[str, Any]]]]:
    """Triggers and actions by name. One that is left with no action is not wanted."""

    def notify(subject: str, body: str) -> list[dict[str, Any]]:
        action = {"type": "send-notification", "block_document_id": block, "subject": PREFIX + subject, "body": body}
        return [action] if block else []

    def runs_of(flows: str | list[str]) -> dict[str, Any]:
        related = {"prefect.resource.role": "flow", "prefect.resource.name": flows}
        return {
            "match": {"prefect.resource.id": f"{_RUN}.*"},
            "match_related": related,
            "for_each": ["prefect.resource.id"],
        }

    def silence_after(event: str, seconds: float) -> dict[str, Any]:
        # Any event at all counts as life: a list of states would miss ours, such as Quarantined.
        return runs_of("destripe-*") | _nothing_after([f"{_RUN}.{event}"], seconds) | {"expect": [f"{_RUN}.*"]}

    def crash(why: str) -> list[dict[str, Any]]:
        return [{"type": "change-flow-run-state", "state": "CRASHED", "message": why}]

    # Without `for_each`, Prefect begins a new wait by itself after each alert.
    live, deployment = {"match": {INGEST_LABEL: "live"}, "for_each": [INGEST_LABEL]}, settings.deployment
    between_scans = deployment.scan_seconds if deployment.inbox and deployment.out else 0
    silence = max(60 * settings.monitoring.silence_minutes, 2 * between_scans)
    absence = max(4 * HEARTBEAT_SECONDS, 3 * between_scans)
    report = [{"type": "run-deployment", "source": "selected", "deployment_id": health}] if health else []
    run, message = _as_text("flow_run.name", webhook), _as_text("flow_run.state.message", webhook)
    about_the_run = f"{run}: {message}. See {run_address('{{ flow_run.id }}') or 'the UI'}"
    # A campaign that ends in order has a message that begins so, and its held granules are told one way or another.
    broken_off = {"match": {"prefect.resource.id": f"{_RUN}.*", "prefect.state-message": "!collection *"}}
    queues = {
        "match": {"prefect.resource.id": "prefect.work-queue.*", "prefect.resource.name": ["live", "batch"]},
        "match_related": {"prefect.resource.role": "work-pool", "prefect.resource.name": deployment.work_pool},
        "for_each": ["prefect.resource.id"],
    }
    return {
        "dead runs": (silence_after("heartbeat", 3 * HEARTBEAT_SECONDS), crash("the run's process stopped answering")),
        "runs that never start": (silence_after("Pending", _PENDING_SECONDS), crash("the run never started")),
        "late scans": (runs_of("destripe-scan") | {"expect": [f"{_RUN}.Late"]}, [{"type": "cancel-flow-run"}]),
        "crashed runs": (runs_of("destripe-*") | {"expect": [f"{_RUN}.Crashed"]}, notify("run crashed", about_the_run)),
        "failed runs": (
            runs_of(["destripe-campaign", "destripe-health"]) | broken_off | {"expect": [f"{_RUN}.Failed"]},
            notify("run failed", about_the_run),
        ),
        "dead workers": (
            queues | {"expect": ["prefect.work-queue.not-ready"]},
            notify("dead worker", "no worker takes runs from the queue {{ event.resource.name }}"),
        ),
        "dead watcher": (
            live | _nothing_after([ALIVE_EVENT], absence),
            notify("dead watcher", f"no watcher or scan has given a sign of life for {absence:g} s"),
        ),
        "silent feed": (
            live | _nothing_after([f"{GRANULE_EVENT}.*", ALIVE_EVENT, _DEPLOYED_EVENT], silence),
            report + notify("silent feed", f"no granule for {silence / 60:.3g} minutes, and no watcher is running"),
        ),
        # With these of an earlier release in place, their alerts would come twice.
        "alerts": ({}, []),
        "held granules": ({}, []),
        "rising stripes": ({}, []),
    }


def _nothing_after(events: list[str], seconds: float) -> dict[str, Any]:
    """It fires once, so long after the last of these events. Without `after`, Prefect may wait three times as long."""
    return {"posture": "Proactive", "after": events, "expect": events, "within": timedelta(seconds=seconds)}
