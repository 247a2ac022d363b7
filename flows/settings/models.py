"""Every setting, with its bounds, its default and its description."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr

from destripe_core.models import Model
from destripe_core.recipe import Recipe


def _folder_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", text):
        raise ValueError("use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit")
    return text


_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = BeforeValidator(lambda value: str(value) if type(value) is int else value)


class Retries(Model):
    count: int = Field(3, ge=0, le=10, description="Further tries of a step after a fault that may pass.")
    delay_seconds: float = Field(
        1.0, ge=0, le=3600, description="The wait before the first; each later wait is tripled."
    )
    step_timeout_seconds: float = Field(
        600.0, gt=0, le=86400, description="A band, or any other step that reads the file, is killed after this long."
    )

    @property
    def delays(self) -> list[float]:
        return [self.delay_seconds * 3**retry for retry in range(self.count)]


class Logs(Model):
    format: Annotated[Literal["text", "json"], _LOWER] = Field("text", description="Of the lines on standard error.")
    level: Annotated[Literal["debug", "info", "warning", "error"], _LOWER] = Field(
        "info", description="The least that is logged."
    )


class Watch(Model):
    scan_seconds: float = Field(30.0, gt=0, le=86400, description="Between two full scans of the inbox.")
    settle_seconds: float = Field(
        2.0,
        ge=0,
        le=3600,
        description="A local file must look the same for this long. One taken too early is taken again.",
    )
    concurrency: int = Field(2, ge=1, le=64, description="Granules at once. Allow 1 GB of memory for each.")
    max_attempts: int = Field(8, ge=1, description="Runs of a failing delivery, after which it is left to a campaign.")
    retry_after_seconds: float = Field(
        60.0, gt=0, description="The wait after its first failed run. It doubles each time, up to an hour."
    )
    file_events: bool = Field(True, description="Also listen for file events in a local inbox.")
    sqs_queue_url: str | None = Field(None, description="Also listen to this queue of the inbox's S3 notifications.")


class Campaign(Model):
    workers: int = Field(1, ge=1, le=1024, description="Granules at once; also the processes of `--dask local`.")


class Monitoring(Model):
    window_days: int = Field(30, ge=1, le=3660, description="How far back gaps and stripe amplitudes are shown.")
    silence_minutes: float = Field(45.0, ge=0.2, description="A feed is silent after this long: three slots.")
    rise_factor: float = Field(
        1.5, gt=1, description="Alert when a band's stripes are this many times their usual size."
    )
    webhook_url: SecretStr | None = Field(None, description='`deploy` has alerts posted here, as {"text": "..."}.')


class Deployment(Model):
    inbox: str | None = Field(None, description="The drop zone, as the workers see it.")
    out: str | None = Field(None, description="The output, as the workers see it.")
    work_pool: str = Field("agri-destripe", min_length=1, description="A process pool, made if it is missing.")
    scan_seconds: float = Field(60.0, ge=0, description="Between scheduled scans. Set 0 where `watch` is running.")
    health_cron: str = Field("7 * * * *", description='When the health report runs, in UTC; "" for never.')
    nightly_cron: str = Field("20 18 * * *", description='When missing and failed granules are made up; "" for never.')
    nightly_days: int = Field(3, ge=1, le=3660, description="How many days back that campaign looks.")


class Settings(Recipe):
    format_version: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)] = Field(
        1, description="The version of this settings format."
    )
    collection: Annotated[str, _AS_TEXT, AfterValidator(_folder_name)] = Field(
        "v1", description="The folder under published/. Give new settings a new collection."
    )
    scratch: Path | None = Field(
        None, description="For work files, about five times a granule's size. By default in the temporary folder."
    )
    retries: Retries = Field(Retries(), description="What happens when a step fails or hangs.")
    logs: Logs = Field(Logs(), description="The log on standard error and in each Prefect run.")
    watch: Watch = Field(Watch(), description="Live ingest, by `watch` or by the scheduled scan.")
    campaign: Campaign = Field(Campaign(), description="Reprocessing.")
    monitoring: Monitoring = Field(Monitoring(), description="`status`, the health report and the alerts.")
    deployment: Deployment = Field(Deployment(), description="What `deploy` registers.")
