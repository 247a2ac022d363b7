"""Trying on a bucket all that publication relies on. Stores that call themselves S3 differ in each of these."""

from __future__ import annotations

from collections.abc import Callable

from .base import PROBE, Conflict, Store
from .s3_client import Unsupported
from .single_writer import claim

# Always the same, so that rival probes do not change the ETag under each other.
_CONTENT = b"agri-destripe tests this store's writes here.\n"
_NO_ETAG = '"00000000000000000000000000000000"'
_REMEDY = "If only one machine writes to it, declare that with single_writer = true under [stores]"
_TRIES = 3
# One upload of a key and its content, with conditions in the store's own terms.
Put = Callable[..., str]


def probe(store: Store, put: Put, *, single_writer: bool) -> bool:
    """Whether If-Match takes an ETag in quotes. Raises an OSError that names the cause and the setting that helps."""
    put(PROBE, _CONTENT)
    # An earlier release's probe is empty.
    if store.read(PROBE)[0] not in (_CONTENT, b""):
        raise OSError(f"{store.location(PROBE)} did not read back as it was written")
    if PROBE not in [entry.key for entry in store.list(named=PROBE)]:
        raise OSError(f"{store.location()} does not list what has just been written")
    if single_writer:
        claim(store)
        return True
    try:
        quoted = _form_that_matches(store, put)
        wrong = {"IfNoneMatch": "*"}, {"IfMatch": _NO_ETAG if quoted else _NO_ETAG.strip('"')}
        if any(_accepts(put, **condition) for condition in wrong):
            raise OSError(f"{store.location()} ignores conditional writes. {_REMEDY}")
    except Unsupported as error:
        raise OSError(f"{store.location()} has no conditional writes. {_REMEDY}. It said: {error}") from None
    return quoted


def _form_that_matches(store: Store, put: Put) -> bool:
    for _ in range(_TRIES):  # With some kinds of encryption, a rival's probe does change the ETag.
        for quoted in (True, False):
            version = store.read(PROBE)[1]
            if _accepts(put, IfMatch=version if quoted else version.strip('"')):
                return quoted
    raise OSError(f"{store.location()} refuses If-Match even with the right ETag. {_REMEDY}")


def _accepts(put: Put, **condition: str) -> bool:
    try:
        put(PROBE, _CONTENT, **condition)
    except Conflict:
        return False
    return True
