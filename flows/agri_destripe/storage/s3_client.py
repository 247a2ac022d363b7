"""boto3 clients, and their errors in plain words. What the settings leave unset comes from boto3's usual chain."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import boto3
import botocore.session
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError, FlexibleChecksumError, NoCredentialsError
from botocore.loaders import create_loader
from botocore.utils import parse_timestamp

from ..machine.deadline import check_deadline
from ..settings.models import Bucket
from .base import Conflict

_KEY_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_VIRTUAL_HOSTS_ONLY = re.compile(r"\.(aliyuncs|myhuaweicloud|myqcloud|tencentcos)\.(com|cn)\b")
_NO_CHECKSUMS = "set AWS_REQUEST_CHECKSUM_CALCULATION and AWS_RESPONSE_CHECKSUM_VALIDATION to when_required"
_VIRTUAL = 'set addressing_style = "virtual" for it under [stores]'
_REMEDIES = {
    "SecondLevelDomainForbidden": _VIRTUAL,
    "PathStyleDomainForbidden": _VIRTUAL,
    "VirtualHostDomainRequired": _VIRTUAL,
    "XAmzContentSHA256Mismatch": _NO_CHECKSUMS,
    "InvalidAccessKeyId": "give it its own keys or endpoint_url under [stores]",
    "AccessDenied": "check the keys' rights, and whether it needs requester_pays under [stores]",
    "InvalidObjectState": "it is archived, and needs a restore",
}


class Unsupported(OSError):
    """The store does not offer what was asked of it."""


def client(service: str, bucket: Bucket | None = None) -> Any:
    """A new one is made when the environment or a file of keys has changed."""
    variables = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
    return _client(service, bucket, variables, tuple(_versions_of_key_files()))


def _versions_of_key_files() -> Iterator[tuple[int, int]]:
    for variable, usual in _KEY_FILES.items():
        with suppress(OSError, RuntimeError):
            status = Path(os.environ.get(variable, usual)).expanduser().stat()
            yield status.st_ino, status.st_mtime_ns


@lru_cache(maxsize=16)
def _client(service: str, bucket: Bucket | None, *_: object) -> Any:
    own = bucket or Bucket(url="s3://any")
    # The step's own retries come on top of these. A read waits longer than SQS's longest poll, 20 s.
    options: dict[str, Any] = {
        "connect_timeout": 10,
        "read_timeout": 60,
        "retries": {"mode": "standard", "total_max_attempts": 3},
        "max_pool_connections": 32,
        # Many stores refuse boto3's trailing checksums, or keep their framing. Every write carries an MD5 instead.
        "request_checksum_calculation": os.environ.get("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required").lower(),
    }
    endpoint = own.endpoint_url or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")
    if own.addressing_style != "auto":
        options["s3"] = {"addressing_style": own.addressing_style}
    elif _VIRTUAL_HOSTS_ONLY.search(endpoint):
        options["s3"] = {"addressing_style": "virtual"}
    if own.anonymous:
        options["signature_version"] = UNSIGNED
    keys = [key.get_secret_value() if key else None for key in (own.access_key_id, own.secret_access_key)]
    core = botocore.session.Session()
    core.register_component("data_loader", _loader(core.get_config_variable("data_path")))
    core.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_parse_time)
    session = boto3.Session(*keys, profile_name=own.profile, botocore_session=core)
    return session.client(service, region_name=own.region, endpoint_url=own.endpoint_url, config=Config(**options))


@cache
def _loader(data_path: str | None) -> Any:
    """One for all sessions. It keeps the services' models, whose parsing is most of the cost of a new client."""
    return create_loader(data_path)


def _parse_time(value: str | float) -> datetime:
    """botocore's parser takes any form, and so slowly that it is most of the cost of a listing."""
    if isinstance(value, str) and value.endswith("Z"):
        with suppress(ValueError):
            return datetime.fromisoformat(value)
    return parse_timestamp(value)  # type: ignore[no-any-return]


@contextmanager
def explained(location: str) -> Iterator[None]:
    """Raise the OSError that fits, with the store's code and message, and the setting that helps if one may."""
    check_deadline()
    try:
        yield
    except NoCredentialsError as error:
        raise PermissionError(f"{location}: no keys were found; give some, or set anonymous under [stores]") from error
    except FlexibleChecksumError as error:
        raise OSError(f"{location}: {error}; if every read fails so, {_NO_CHECKSUMS}") from error
    except ClientError as error:
        code, message = (str(error.response.get("Error", {}).get(part) or "") for part in ("Code", "Message"))
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if status == 412 or code == "ConditionalRequestConflict":
            raise Conflict(location) from error
        remedy = _NO_CHECKSUMS if re.search("checksum|trailer|chunked", message, re.I) else _REMEDIES.get(code)
        text = f"{location}: {code} ({message[:200]})" + (f"; {remedy}" if remedy else "")
        if code in ("NoSuchKey", "404"):
            raise FileNotFoundError(text) from error
        if status == 501 or code == "NotImplemented":
            raise Unsupported(text) from error
        raise (PermissionError if status == 403 else OSError)(text) from error
