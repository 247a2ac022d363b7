"""Places that hold files by key, behind one interface: folders and S3 buckets."""

from __future__ import annotations

import re
from pathlib import Path

from ..machine.deadline import within
from ..settings import Settings, SettingsError
from .base import ABSENT, Conflict, Entry, Store
from .local import LocalStore

__all__ = ["ABSENT", "Conflict", "Entry", "Store", "open_existing", "open_file", "open_store"]


def open_store(location: str, settings: Settings | None = None) -> Store:
    """The folder or the bucket prefix at `location`. Nothing is touched until it is used."""
    if not location:
        raise SettingsError("a location must not be empty")
    if uri := _bucket_and_key(location):
        bucket, folder = uri[0], uri[1].rstrip("/")
        return _s3(bucket, f"{folder}/" if folder else "", settings)
    return LocalStore(Path(location).expanduser())


def open_existing(location: str, settings: Settings | None = None) -> Store:
    """As `open_store`, for a place that must be there already."""
    store = open_store(location, settings)
    try:
        within(
            (settings or Settings()).retries.store_seconds,
            f"looking at {store.location()}",
            store.check_readable,
        )
    except (FileNotFoundError, NotADirectoryError):
        raise SettingsError(f"there is no folder {store.location()}") from None
    return store


def open_file(location: str, settings: Settings | None = None) -> tuple[Store, str]:
    """The store that holds one file, and its key there."""
    if uri := _bucket_and_key(location):
        folder, slash, name = uri[1].rpartition("/")
        return _s3(uri[0], folder + slash, settings), name
    path = Path(location).expanduser().absolute()
    return LocalStore(path.parent), path.name


def _bucket_and_key(location: str) -> tuple[str, str] | None:
    if not re.match(r"[A-Za-z][A-Za-z0-9+.-]+://|s3:/", location):  # One letter is a drive.
        return None
    if not (found := re.fullmatch(r"s3://([A-Za-z0-9._-]{3,255})(?:/(.*))?", location, re.IGNORECASE | re.DOTALL)):
        shown = re.sub(r"//.*@", "//***@", location)  # A secret key may itself hold a slash.
        raise SettingsError(f"{shown} is neither a path nor of the form s3://bucket/prefix")
    return found[1], found[2] or ""


def _s3(bucket: str, prefix: str, settings: Settings | None) -> Store:
    from .s3 import S3Store  # With boto3, which a local run and the worker process do without.

    matching = [
        own
        for own in (settings.stores.values() if settings else ())
        if f"s3://{bucket}/{prefix}".startswith(f"{own.url}/")
    ]
    return S3Store(bucket, prefix, max(matching, key=lambda own: len(own.url), default=None))
