"""moto's S3 and SQS on loopback.

Its own server takes a new connection and a new thread for every request. This one keeps them, as a real store does.
"""

from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler
from io import BytesIO
from threading import Lock
from urllib.parse import unquote

from moto.server import create_backend_app
from werkzeug.test import run_wsgi_app

from tests.system.services import http_server

_application, _loading = cache(create_backend_app), Lock()


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def handle_any(self):
        path, _, query = self.path.partition("?")
        request = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in self.headers.items()} | {
            "REQUEST_METHOD": self.command,
            "RAW_URI": self.path,
            "PATH_INFO": unquote(path, "latin-1"),
            "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "CONTENT_LENGTH": self.headers.get("Content-Length", ""),
            "wsgi.input": BytesIO(self.rfile.read(int(self.headers.get("Content-Length", 0)))),
            "wsgi.url_scheme": "http",
        }
        with _loading:
            application = _application("sqs" if "X-Amz-Target" in self.headers else "s3")
        body, status, headers = run_wsgi_app(application, request, buffered=True)
        self.send_response_only(int(status[:3]))
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.writelines(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any


@contextmanager
def moto_server():
    """Yields its URL."""
    with http_server(_Handler) as url:
        yield url
