"""A bucket as a store. Credentials, region and endpoint come from boto3's usual chain.

Every write is one PUT. That holds 5 GB, more than any granule, and some stores let several conditional multipart
uploads win the same race.
"""

from __future__ import annotations

import io
import os
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

from flows.storage.base import ABSENT, Conflict, Entry, Store, checked_key

_CONTENT_TYPES = {".json": "application/json", ".png": "image/png"}


def client(service: str, region: str | None = None) -> Any:
    return _client(service, region, frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


@lru_cache(maxsize=8)
def _client(service: str, region: str | None, environment: frozenset[tuple[str, str]]) -> Any:
    # The step's own retries come on top of these. A read waits longer than SQS's longest poll, 20 s.
    config = Config(
        connect_timeout=10,
        read_timeout=60,
        retries={"mode": "standard", "total_max_attempts": 3},
        max_pool_connections=32,
    )
    return boto3.Session().client(service, region_name=region, config=config)


class S3Store(Store):
    atomic_arrivals = True

    def __init__(self, bucket: str, prefix: str) -> None:
        self.bucket = bucket
        self.prefix = prefix

    def location(self, key: str = "") -> str:
        return f"s3://{self.bucket}/{self.prefix}{key}"

    def check_readable(self) -> None:
        with self._errors(""):
            client("s3").list_objects_v2(Bucket=self.bucket, Prefix=self.prefix, MaxKeys=1)

    def stat(self, key: str) -> Entry | None:
        try:
            with self._errors(key):
                return _entry(key, client("s3").head_object(Bucket=self.bucket, Key=self.prefix + key))
        except FileNotFoundError:
            return None

    def list(self, prefix: str = "", without: Collection[str] = ()) -> Iterator[Entry]:
        full = self.prefix + (prefix and f"{prefix}/")
        # Only a listing folder by folder can step round one, so that is done just on the way to those left out.
        splitting = any(other.startswith(prefix and f"{prefix}/") for other in without)
        pages = client("s3").get_paginator("list_objects_v2")
        with self._errors(prefix):
            for page in pages.paginate(Bucket=self.bucket, Prefix=full, **({"Delimiter": "/"} if splitting else {})):
                for found in page.get("Contents", ()):
                    yield Entry(found["Key"][len(self.prefix) :], found["Size"], found["ETag"], found["LastModified"])
                for folder in page.get("CommonPrefixes", ()):
                    if (name := folder["Prefix"][len(self.prefix) : -1]) and name not in without:
                        yield from self.list(name, without)

    @contextmanager
    def open(self, key: str) -> Iterator[tuple[BinaryIO, Entry]]:
        with self._errors(key):
            response = client("s3").get_object(Bucket=self.bucket, Key=self.prefix + key)
        with closing(response["Body"]) as body:
            yield body, _entry(key, response)

    def write(self, key: str, content: bytes | Path, expect: str | None = None) -> str:
        condition = {} if expect is None else {"IfNoneMatch": "*"} if expect == ABSENT else {"IfMatch": expect}
        kind = _CONTENT_TYPES.get(Path(key).suffix, "application/octet-stream")
        try:
            with self._errors(key), content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as body:
                response = client("s3").put_object(
                    Bucket=self.bucket, Key=self.prefix + checked_key(key), Body=body, ContentType=kind, **condition
                )
        except FileNotFoundError as error:
            # Amazon answers If-Match on a missing key with 404, where others say 412.
            if expect and isinstance(error.__cause__, ClientError):
                raise Conflict(key) from error
            raise
        return str(response["ETag"])

    @contextmanager
    def _errors(self, key: str) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code")
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            if status == 412 or code == "ConditionalRequestConflict":
                raise Conflict(key) from error
            kind = FileNotFoundError if code in ("NoSuchKey", "404") else PermissionError if status == 403 else OSError
            raise kind(f"{self.location(key)}: {code}") from error


def _entry(key: str, response: dict[str, Any]) -> Entry:
    return Entry(key, response["ContentLength"], response["ETag"], response["LastModified"])
