"""An S3 server in memory, for what moto cannot be: a store with a vendor's quirks, or one that holds a year's keys."""

import hashlib
import time
from bisect import bisect_left, bisect_right, insort
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler
from threading import Lock
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from tests.system.services import http_server


@dataclass
class Stored:
    content: bytes = b""
    modified: datetime = field(default_factory=lambda: datetime.now(UTC).replace(microsecond=0))
    storage_class: str = "STANDARD"
    restored: bool = False

    @property
    def etag(self):
        return f'"{hashlib.md5(self.content).hexdigest()}"'

    def as_listed(self):
        restore = "<RestoreStatus><IsRestoreInProgress>false</IsRestoreInProgress></RestoreStatus>"
        return (
            f"<Size>{len(self.content)}</Size><ETag>{self.etag}</ETag>"
            f"<LastModified>{self.modified:%Y-%m-%dT%H:%M:%S}.250Z</LastModified>"
            f"<StorageClass>{self.storage_class}</StorageClass>{restore if self.restored else ''}"
        )


class FakeS3:
    """Keys begin with their bucket's name. `quirk(method, key, headers)` may return (status, code, message)."""

    def __init__(self):
        self.objects, self.keys, self.requests, self.lock = {}, [], Counter(), Lock()
        self.quirk, self.as_stored, self.page_seconds, self.conditional = lambda *_: None, bytes, 0.0, True

    def put(self, key, stored):
        if key not in self.objects:
            insort(self.keys, key)
        self.objects[key] = stored

    def fill(self, keys):
        self.objects |= dict.fromkeys(keys, Stored())
        self.keys = sorted(self.objects)

    def page(self, bucket, query):
        prefix, root = f"{bucket}/{query.get('prefix', '')}", len(bucket) + 1
        after = query.get("continuation-token") or f"{bucket}/{query.get('start-after', '')}"
        at, parts = max(bisect_left(self.keys, prefix), bisect_right(self.keys, after)), []
        one, details = None, ""
        while at < len(self.keys) and (key := self.keys[at]).startswith(prefix):
            if len(parts) == int(query.get("max-keys", 1000)):
                token = f"<NextContinuationToken>{escape(self.keys[at - 1])}</NextContinuationToken>"
                return f"<IsTruncated>true</IsTruncated>{token}{''.join(parts)}"
            if "delimiter" in query and (slash := key.find("/", len(prefix))) >= 0:
                parts.append(f"<CommonPrefixes><Prefix>{escape(key[root : slash + 1])}</Prefix></CommonPrefixes>")
                at = bisect_left(self.keys, key[:slash] + "0")
                continue
            if self.objects[key] is not one:  # After `fill`, all keys have one object.
                one = self.objects[key]
                details = one.as_listed()
            parts.append(f"<Contents><Key>{escape(key[root:])}</Key>{details}</Contents>")
            at += 1
        return f"<IsTruncated>false</IsTruncated>{''.join(parts)}"

    def answer(self, method, path, headers, body):
        key, query = unquote(urlsplit(path).path)[1:], dict(parse_qsl(urlsplit(path).query))
        method = "LIST" if "list-type" in query else method
        self.requests[method] += 1
        if refusal := self.quirk(method, key, headers):
            return _error(*refusal)
        if method == "LIST":
            time.sleep(self.page_seconds)
            return 200, {}, f"<ListBucketResult>{self.page(key, query)}</ListBucketResult>".encode()
        with self.lock:
            one = self.objects.get(key)
            if method == "PUT":
                wanted = headers.get("If-Match", "").strip('"')
                if self.conditional and (
                    (one and "If-None-Match" in headers) or (wanted and wanted != (one and one.etag[1:-1]))
                ):
                    return _error(412, "PreconditionFailed", "")
                self.put(key, one := Stored(self.as_stored(body)))
                return 200, {"ETag": one.etag}, b""
        if one is None:
            return _error(404, "NoSuchKey", "")
        if method == "GET" and one.storage_class != "STANDARD" and not one.restored:
            return _error(403, "InvalidObjectState", "")
        found = {"ETag": one.etag, "Last-Modified": format_datetime(one.modified, usegmt=True)}
        found |= {"x-amz-storage-class": one.storage_class} | (
            {"x-amz-restore": 'ongoing-request="false"'} if one.restored else {}
        )
        return 200, found, one.content


def _error(status, code, message):
    return status, {}, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


@contextmanager
def fake_s3():
    """Yields the store, whose `url` is its endpoint."""
    store = FakeS3()

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, content = store.answer(self.command, self.path, self.headers, body)
            self.send_response_only(status)
            for name, value in (headers | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

        do_GET = do_HEAD = do_PUT = handle_any

        def log_message(self, *_):
            pass

    with http_server(Handler) as store.url:
        yield store
