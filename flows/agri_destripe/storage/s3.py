"""A bucket as a store.

Every write is one PUT. That holds 5 GB, more than any granule, and some stores let several conditional multipart
uploads win the same race.
"""

from __future__ import annotations

import base64
import hashlib
import io
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from botocore.exceptions import ClientError

from ..settings.models import Bucket
from .base import ABSENT, Conflict, Entry, Skip, Store, checked_key
from .probe import probe
from .s3_client import client, explained
from .single_writer import sole_access

_CONTENT_TYPES = {".json": "application/json", ".png": "image/png"}
# Amazon's, Alibaba's and Huawei's names for the classes that cannot be read without a restore.
_COLD = {"GLACIER", "DEEP_ARCHIVE", "ARCHIVE", "COLDARCHIVE", "DEEPCOLDARCHIVE", "COLD"}
# By endpoint and location, for the stores that have passed the probe: whether If-Match takes an ETag in quotes.
_quotes: dict[tuple[str, str, Bucket | None], bool] = {}


class S3Store(Store):
    atomic_arrivals = True

    def __init__(self, bucket: str, prefix: str, settings: Bucket | None = None) -> None:
        self.bucket = bucket
        self.prefix = prefix
        self.settings = settings
        self.single_writer = bool(settings and settings.single_writer)
        self._where = {"Bucket": bucket} | (
            {"RequestPayer": "requester"} if settings and settings.requester_pays else {}
        )

    @property
    def _s3(self) -> Any:
        return client("s3", self.settings)

    def location(self, key: str = "") -> str:
        return f"s3://{self.bucket}/{self.prefix}{key}"

    def check_readable(self) -> None:
        with explained(self.location()):
            self._s3.list_objects_v2(**self._where, Prefix=self.prefix, MaxKeys=1)

    def check_writable(self) -> None:
        _quotes[self._identity] = probe(self, self.put, single_writer=self.single_writer)

    def prepare(self) -> None:
        if self._identity not in _quotes:
            self.check_writable()

    @property
    def _identity(self) -> tuple[str, str, Bucket | None]:
        return self._s3.meta.endpoint_url, self.location(), self.settings

    def stat(self, key: str) -> Entry | None:
        try:
            with explained(self.location(key)):
                return self._described(key, self._s3.head_object(**self._where, Key=self.prefix + key))
        except FileNotFoundError:
            return None

    def list(
        self,
        prefix: str = "",
        without: Collection[str] = (),
        *,
        named: str = "",
        after: str = "",
        skip: Skip | None = None,
    ) -> Iterator[Entry]:
        folder = f"{prefix}/" if prefix else ""
        request: dict[str, Any] = {
            "Prefix": self.prefix + folder + named,
            "OptionalObjectAttributes": ["RestoreStatus"],
        }
        # Only a listing folder by folder can step round one, so that is done just on the way to those left out.
        if any(other.startswith(folder) for other in without):
            request["Delimiter"] = "/"
        position = {"StartAfter": self.prefix + after} if after else {}
        while True:
            with explained(self.location(prefix)):
                page = self._s3.list_objects_v2(**self._where, **request, **position)
            entries = [self._listed(found) for found in page.get("Contents", ())]
            yield from entries
            folders = [found["Prefix"][len(self.prefix) : -1] for found in page.get("CommonPrefixes", ())]
            for name in folders:
                if name and name not in without and not (skip and len(folders) > 10 and skip(name)):
                    yield from self.list(name, without, after=after, skip=skip)
            if not page.get("IsTruncated"):
                return
            target = skip(entries[-1].key) if skip and entries else None
            if target and all(name + "/" < target for name in folders):
                position = {"StartAfter": self.prefix + target}
            else:
                position = {"ContinuationToken": page["NextContinuationToken"]}

    def folders(self, prefix: str) -> Iterator[str]:
        pages = self._s3.get_paginator("list_objects_v2").paginate(
            **self._where, Prefix=f"{self.prefix}{prefix}/", Delimiter="/"
        )
        with explained(self.location(prefix)):
            yield from (found["Prefix"].split("/")[-2] for page in pages for found in page.get("CommonPrefixes", ()))

    @contextmanager
    def open(self, key: str) -> Iterator[tuple[BinaryIO, Entry]]:
        with explained(self.location(key)):
            response = self._s3.get_object(**self._where, Key=self.prefix + key)
            with closing(response["Body"]) as body:
                yield body, self._described(key, response)

    def read_part(self, key: str, start: int, stop: int) -> tuple[bytes, str]:
        with explained(self.location(key)):
            response = self._s3.get_object(**self._where, Key=self.prefix + key, Range=f"bytes={start}-{stop - 1}")
            with closing(response["Body"]) as body:
                content = body.read()
        # HTTP lets a server answer with the whole.
        return content if "ContentRange" in response else content[start:stop], response["ETag"]

    def write(self, key: str, content: bytes | Path, expect: str | None = None) -> str:
        checked_key(key)
        if expect is None:
            return self.put(key, content)
        if self.single_writer:
            return self._put_under_a_lock(key, content, expect)
        if expect == ABSENT:
            return self.put(key, content, IfNoneMatch="*")
        self.prepare()
        return self.put(key, content, IfMatch=expect if _quotes[self._identity] else expect.strip('"'))

    def delete(self, key: str, expect: str) -> bool:
        # Few stores have a conditional delete.
        if (standing := self.stat(checked_key(key))) is None or standing.version != expect:
            return False
        with explained(self.location(key)):
            self._s3.delete_object(**self._where, Key=self.prefix + key)
        return True

    def put(self, key: str, content: bytes | Path, **condition: str) -> str:
        """One PUT with a condition in the store's own terms, and a check that it holds as many bytes as were sent."""
        kind, location = _CONTENT_TYPES.get(Path(key).suffix, "application/octet-stream"), self.location(key)
        with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as body:
            md5 = base64.b64encode(hashlib.file_digest(body, partial(hashlib.md5, usedforsecurity=False)).digest())
            size, headers = body.seek(0, io.SEEK_END), {"ContentType": kind, "ContentMD5": md5.decode(), **condition}
            body.seek(0)
            try:
                with explained(location):
                    version = str(
                        self._s3.put_object(**self._where, Key=self.prefix + key, Body=body, **headers)["ETag"]
                    )
            except FileNotFoundError as error:
                # Amazon answers If-Match on a missing key with 404, where others say 412.
                if "IfMatch" in condition and isinstance(error.__cause__, ClientError):
                    raise Conflict(location) from error
                raise
        if (stored := self.stat(key)) and stored.version == version and stored.size != size:
            remedy = "set AWS_REQUEST_CHECKSUM_CALCULATION to when_required, and look for a proxy that changes uploads"
            raise OSError(f"{location} holds {stored.size} bytes, but {size} were sent; {remedy}")
        return version

    def _put_under_a_lock(self, key: str, content: bytes | Path, expect: str) -> str:
        with sole_access(self, key):
            standing = self.stat(key)
            if expect != (standing.version if standing else ABSENT):
                raise Conflict(self.location(key))
            return self.put(key, content)

    def _listed(self, found: dict[str, Any]) -> Entry:
        restore = found.get("RestoreStatus")
        restored = bool(restore and not restore.get("IsRestoreInProgress"))
        return self._entry(found["Key"][len(self.prefix) :], found["Size"], found, restored)

    def _described(self, key: str, found: dict[str, Any]) -> Entry:
        return self._entry(key, found["ContentLength"], found, 'ongoing-request="false"' in found.get("Restore", ""))

    def _entry(self, key: str, size: int, found: dict[str, Any], restored: bool) -> Entry:
        # A listing may give fractions of a second, but a HEAD never does.
        modified = found["LastModified"].replace(microsecond=0)
        cold = (found.get("StorageClass") or "").upper() in _COLD or "ArchiveStatus" in found
        stamp = f"{modified.timestamp():.0f}"
        return Entry(
            key, size, found["ETag"], modified, stamp, self.location(key), archived=cold and not restored,
            multipart="-" in found["ETag"],
        )  # fmt: skip
