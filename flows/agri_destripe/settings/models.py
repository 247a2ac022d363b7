"""Every setting, with its bounds, its default and its description."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from destripe_core.models import Model
from destripe_core.recipe import Recipe

WebhookFormat = Literal["auto", "slack", "dingtalk", "wecom", "feishu", "teams", "json"]


def _folder_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", text):
        raise ValueError("use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit")
    return text


def _series(text: str) -> str:
    text = " ".join(text.split())
    if not re.fullmatch(r"FY4[A-Z]( [A-Z][A-Z0-9]*)?( [0-9]+ m)?", text):
        raise ValueError('name a satellite, and a region or a resolution if need be, as in "FY4A REGC 4000 m"')
    return text


def _bucket_url(text: str) -> str:
    if not re.fullmatch(r"s3://[A-Za-z0-9._-]{3,255}(/.*)?", text):
        raise ValueError("use the form s3://bucket or s3://bucket/prefix")
    return text.rstrip("/")


def _endpoint(text: str) -> str:
    if not re.fullmatch(r"https?://\S+", text):
        raise ValueError("use the form https://host")
    return text


def _no_credentials(location: str | Path) -> str | Path:
    """Locations are printed, logged and sent to Prefect. A secret key may hold a slash, and a Path drops one."""
    if re.match(r"\s*[\w+.-]{2,}:/+([^/]*@|[^/]*:.*@|.*\?.*=)", str(location), re.DOTALL):
        raise ValueError("a location takes no user, password or query; give keys under [stores] or as AWS_ variables")
    return location


_LOCATION = AfterValidator(_no_credentials)
_AS_LIST = BeforeValidator(
    lambda value: [part.strip() for part in value.split(",")] if isinstance(value, str) else value
)
_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = BeforeValidator(lambda value: str(value) if type(value) is int else value)


class Retries(Model):
    count: int = Field(3, ge=0, le=10, description="Further tries of a step after a fault that may pass.")
    delay_seconds: float = Field(
        1.0, ge=0, le=3600, description="The wait before the first; each later wait is tripled."
    )
    step_timeout_seconds: float = Field(
        600.0, gt=0, le=86400, description="Any step, such as a band, a fetch or a publication, ends after this long."
    )
    prefect_seconds: float = Field(
        20.0, gt=0, le=3600, description="Work goes on without a Prefect API that has not answered for this long."
    )

    @property
    def store_seconds(self) -> float:
        """The limit on a wait for a store. However short that of a step, its failure must still go on record."""
        return max(self.step_timeout_seconds, 2.0)

    @property
    def delays(self) -> list[float]:
        return [self.delay_seconds * 3**retry for retry in range(self.count)]


class Logs(Model):
    format: Annotated[Literal["text", "json"], _LOWER] = Field("text", description="Of the lines on standard error.")
    level: Annotated[Literal["debug", "info", "warning", "error"], _LOWER] = Field(
        "info", description="The least that is logged."
    )


class Watch(Model):
    scan_seconds: float = Field(30.0, gt=0, le=86400, description="Between two looks for recent granules.")
    recent_hours: float = Field(12.0, gt=0, le=1e5, description="Those reach back this far before the newest slot.")
    full_scan_seconds: float = Field(3600.0, gt=0, description="Between two scans of all of a large inbox.")
    settle_seconds: float = Field(
        2.0,
        ge=0,
        le=3600,
        description="A local file must look the same for this long. One taken too early is taken again.",
    )
    concurrency: int = Field(2, ge=1, le=64, description="Granules at once. Finer files leave one place for 4 km.")
    memory_gigabytes: float | None = Field(
        None, gt=0, description="What those, or a campaign's, may take together. By default 75% of the machine."
    )
    max_attempts: int = Field(8, ge=1, description="Runs of a failing delivery, after which it is left to a campaign.")
    retry_after_seconds: float = Field(
        60.0, gt=0, description="The wait after its first failed run. It doubles each time, up to an hour."
    )
    file_events: bool = Field(True, description="Also listen for file events in a local inbox.")
    sqs_queue_url: Annotated[str, _LOCATION] | None = Field(
        None, description="Also listen to this queue of the inbox's S3 notifications."
    )


class Campaign(Model):
    workers: int = Field(1, ge=1, le=1024, description="Granules at once; also the processes of `--dask local`.")
    idle_seconds: float = Field(600.0, gt=0, description="A campaign stops once Dask has had no worker for this long.")


class Monitoring(Model):
    window_days: int = Field(30, ge=1, le=3660, description="How far back gaps and stripe amplitudes are shown.")
    silence_minutes: float = Field(
        45.0, ge=0.2, description="A series is silent after this long, plus any pause that it makes every day."
    )
    retired: Annotated[tuple[Annotated[str, AfterValidator(_series)], ...], _AS_LIST] = Field(
        (), description='Series that have ended on purpose, such as "FY4A", "FY4A REGC" or "FY4B DISK 2000 m".'
    )
    gather_seconds: float = Field(
        10.0, ge=0, le=3600, description="Granules that are held within this long of each other share one alert."
    )
    rise_factor: float = Field(
        1.5, gt=1, description="Alert when a band's stripes are this many times their usual size."
    )
    metrics_port: int | None = Field(
        None, ge=1, le=65535, description="`watch` serves Prometheus metrics at /metrics on this port, and /healthz."
    )
    metrics_host: str = Field("127.0.0.1", description="The IPv4 address on which it does. They need no password.")
    webhook_url: SecretStr | None = Field(None, description="Alerts are posted here. `deploy` saves it in Prefect.")
    webhook_format: Annotated[WebhookFormat, _LOWER] = Field(
        "auto",
        description='"slack", "dingtalk", "wecom", "feishu", "teams", or "json" for {"text": "..."}. "auto" goes by '
        'the URL, and takes "json" if that does not tell.',
    )


class Deployment(Model):
    inbox: Annotated[str, _LOCATION] | None = Field(None, description="The drop zone, as the workers see it.")
    out: Annotated[str, _LOCATION] | None = Field(None, description="The output, as the workers see it.")
    work_pool: str = Field("agri-destripe", min_length=1, description="A process pool, made if it is missing.")
    scan_seconds: float = Field(60.0, ge=0, description="Between scheduled scans. Set 0 where `watch` is running.")
    health_cron: str = Field("7 * * * *", description='When the health report runs, in UTC; "" for never.')
    nightly_cron: str = Field("20 18 * * *", description='When missing and failed granules are made up; "" for never.')
    nightly_days: int = Field(3, ge=1, le=3660, description="How many days back it looks for what is missing.")


class Bucket(Model):
    url: Annotated[str, _LOCATION, AfterValidator(_bucket_url)] = Field(
        description="The bucket or prefix that these settings are for. The longest that matches counts."
    )
    endpoint_url: Annotated[str, _LOCATION, AfterValidator(_endpoint)] | None = Field(
        None, description="In place of boto3's."
    )
    region: str | None = Field(None, description="In place of boto3's.")
    profile: str | None = Field(None, description="A profile in boto3's files, which are read again when they change.")
    access_key_id: SecretStr | None = Field(None, description="With the next, in place of a profile.")
    secret_access_key: SecretStr | None = Field(None, description="Neither is sent to Prefect: workers need their own.")
    anonymous: bool = Field(False, description="Sign no request, for a public bucket.")
    requester_pays: bool = Field(False, description="Agree to pay for the requests.")
    addressing_style: Literal["auto", "virtual", "path"] = Field(
        "auto", description='Where the bucket\'s name goes. "auto" is "virtual" for Alibaba, Huawei and Tencent.'
    )
    single_writer: bool = Field(
        False,
        description="For an output without conditional writes: one user on one machine writes, and others are refused.",
    )

    @model_validator(mode="after")
    def _one_identity(self) -> Self:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise ValueError("give access_key_id and secret_access_key together")
        if [bool(self.profile), bool(self.access_key_id), self.anonymous].count(True) > 1:
            raise ValueError("choose one of profile, keys and anonymous")
        return self


class Settings(Recipe):
    format_version: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)] = Field(
        1, description="The version of this settings format."
    )
    collection: Annotated[str, _AS_TEXT, AfterValidator(_folder_name)] = Field(
        "v1", description="The folder under published/. Give new settings a new collection."
    )
    scratch: Annotated[Path, _LOCATION] | None = Field(
        None, description="For work files, up to six times a granule's size. By default in the temporary folder."
    )
    retries: Retries = Field(Retries(), description="What happens when a step fails or hangs.")
    stores: dict[Annotated[str, AfterValidator(_folder_name)], Bucket] = Field(
        {}, description="Buckets that differ from boto3's defaults, under names of your own, such as [stores.inbox]."
    )
    logs: Logs = Field(Logs(), description="The log on standard error and in each Prefect run.")
    watch: Watch = Field(Watch(), description="Live ingest, by `watch` or by the scheduled scan.")
    campaign: Campaign = Field(Campaign(), description="Reprocessing.")
    monitoring: Monitoring = Field(Monitoring(), description="`status`, the health report and the alerts.")
    deployment: Deployment = Field(Deployment(), description="What `deploy` registers.")
