"""Trying on a bucket all that publication relies on. Stores that call themselves S3 differ in each of these."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .base import PROBE, Conflict
from .s3_client import Unsupported
from .single_writer import claim

if TYPE_CHECKING:
    from .s3 import S3Store

# Always the same, so that rival probes do not change the ETag under each other.
_CONTENT = b"agri-destripe tests this store's writes here.\n"
_NO_ETAG = '"00000000000000000000000000000000"'
_REMEDY = "If only one machine writes to it, declare that with single_writer = true under [stores]"
_TRIES = 3


def probe(store: S3Store) -> bool:
    """Whether If-Match takes an ETag in quotes. Raises an OSError that names the cause and the setting that helps."""
    store.put(PROBE, _CONTENT)
    # An earlier release's probe is empty.
    if store.read(PROBE)[0] not in (_CONTENT, b""):
        raise OSError(f"{store.location(PROBE)} did not read back as it was written")
    if PROBE not in [entry.key for entry in store.list(named=PROBE)]:
        raise OSError(f"{store.location()} does not list what has just been written")
    if store.single_writer:
        claim(store)
        return True
    try:
        quoted = _form_that_matches(store)
        wrong = {"IfNoneMatch": "*"}, {"IfMatch": _NO_ETAG if quoted else _NO_ETAG.strip('"')}
        if any(_accepts(store, **condition) for condition in wrong):
            raise OSError(f"{store.location()} ignores conditional writes. {_REMEDY}")
    except Unsupported as error:
        raise OSError(f"{store.location()} has no conditional writes. {_REMEDY}. It said: {error}") from None
    return quoted


def _form_that_matches(store: S3Store) -> bool:
    for _ in range(_TRIES):  # With some kinds of encryption, a rival's probe does change the ETag.
        for quoted in (True, False):
            version = store.read(PROBE)[1]
            if _accepts(store, IfMatch=version if quoted else version.strip('"')):
                return quoted
    raise OSError(f"{store.location()} refuses If-Match even with the right ETag. {_REMEDY}")


def _accepts(store: S3Store, **condition: str) -> bool:
    try:
        store.put(PROBE, _CONTENT, **condition)
    except Conflict:
        return False
    return True
