"""Registering the flows with a server: a work pool, its queues, the deployments and their schedules."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

from prefect import Flow, get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate, WorkPoolCreate
from prefect.client.schemas.objects import ConcurrencyLimitStrategy, ConcurrencyOptions
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.exceptions import ObjectAlreadyExists
from prefect.workers.process import ProcessWorker

import destripe_core

from ..prefect_environment import ENVIRONMENT
from ..settings import Settings, SettingsError
from ..storage import open_store
from ..tables import Table
from .automations import install_automations
from .campaign import campaign_flow
from .granule import granule_flow, release_flow, retry_flow
from .health import health_flow
from .session import as_parameter
from .watch import scan_flow

# Campaigns have a queue, and so workers, of their own. They can then never take the place of live ingest.
LIVE, BATCH = "live", "batch"


@dataclass(frozen=True)
class _Deployment:
    flow: Flow[..., Any]
    name: str
    queue: str
    parameters: dict[str, Any]
    schedule: CronSchedule | IntervalSchedule | None = None

    @property
    def timing(self) -> str:
        if isinstance(self.schedule, IntervalSchedule):
            return f"every {self.schedule.interval.total_seconds():g} s"
        return f"{self.schedule.cron} UTC" if self.schedule else "on request"


def deploy(settings: Settings) -> list[Table]:
    """Safe to repeat: everything is found by name and brought up to date."""
    deployments, pool = _deployments(settings), settings.deployment.work_pool
    with get_client(sync_client=True) as client:
        # With the template given, the server does not fetch one from the internet.
        template = ProcessWorker.get_default_base_job_template()
        with suppress(ObjectAlreadyExists):
            client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template))
        ids = {deployment.name: _register(client, deployment, settings) for deployment in deployments}
        automations = install_automations(client, settings, ids["health"] if settings.deployment.out else None)
    rows = [(f"{d.flow.name}/{d.name}", d.queue, d.timing) for d in deployments]
    return [
        Table(f"Deployments in the work pool {pool}", ("Deployment", "Queue", "Runs"), rows),
        Table("Automations", ("Name",), [(name,) for name in automations]),
    ]


def _deployments(settings: Settings) -> list[_Deployment]:
    given = settings.deployment
    inbox, out = (open_store(place).location() if place else None for place in (given.inbox, given.out))
    scan = IntervalSchedule(interval=timedelta(seconds=given.scan_seconds)) if given.scan_seconds else None
    try:
        nightly, health = (
            CronSchedule(cron=cron, timezone="UTC") if cron else None
            for cron in (given.nightly_cron, given.health_cron)
        )
    except ValueError:
        raise SettingsError(
            "deployment.nightly_cron and health_cron must be cron expressions, such as '0 2 * * *'"
        ) from None
    gaps = {
        "source": inbox,
        "out": out,
        "start": f"{given.nightly_days}d",
        "only": ["missing", "failed"],
        "catch_up": True,
    }
    return [
        _Deployment(scan_flow, "scan", LIVE, {"inbox": inbox, "out": out}, scan if inbox and out else None),
        _Deployment(granule_flow, "process", LIVE, {"out": out}),
        _Deployment(retry_flow, "retry", LIVE, {"out": out}),
        _Deployment(release_flow, "release", LIVE, {"out": out}),
        _Deployment(health_flow, "health", LIVE, {"out": out}, health if out else None),
        _Deployment(campaign_flow, "reprocess", BATCH, {"source": inbox, "out": out}),
        _Deployment(campaign_flow, "nightly-gaps", BATCH, gaps, nightly if inbox and out else None),
    ]


def _form(flow: Flow[..., Any]) -> dict[str, Any]:
    """The settings go last, since they are seldom changed there."""
    schema = copy.deepcopy(flow.parameters.model_dump_for_openapi())
    fields = schema["properties"]
    fields["settings"]["position"] = len(fields)
    if flow is campaign_flow:
        # The UI hides a field that may be None behind a tab. The server does not enforce this schema, so it can go.
        for field in fields.values():
            if "anyOf" in field:
                field.pop("default", None)
                field |= field.pop("anyOf")[0]
    return schema


def _register(client: SyncPrefectClient, deployment: _Deployment, settings: Settings) -> UUID:
    flow, schedule = deployment.flow, deployment.schedule
    parameters = {name: value for name, value in deployment.parameters.items() if value}
    # A scheduled run that finds the last one still going has nothing to add to it.
    alone = deployment.name in ("scan", "nightly-gaps")
    return client.create_deployment(
        flow_id=client.create_flow_from_name(flow.name),
        name=deployment.name,
        version=destripe_core.__version__,
        description=(flow.description or "").partition("\n\nArgs:")[0],
        entrypoint=f"agri_destripe.{flow.fn.__module__.partition('.')[2]}.{flow.fn.__name__}",
        pull_steps=[],
        work_pool_name=settings.deployment.work_pool,
        work_queue_name=deployment.queue,
        # The settings travel with the deployment, so that a worker without the file cannot fall back on defaults.
        parameters=parameters | {"settings": as_parameter(settings)},
        parameter_openapi_schema=_form(flow),
        # A campaign's form lists choices, but the flow takes other spellings too, and checks them itself.
        enforce_parameter_schema=flow is not campaign_flow,
        job_variables={"env": ENVIRONMENT},
        tags=[f"collection:{settings.collection}"],
        schedules=[DeploymentScheduleCreate(schedule=schedule, active=True)] if schedule else [],
        concurrency_limit=1 if alone else None,
        concurrency_options=ConcurrencyOptions(collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)
        if alone
        else None,
    )
