"""Chat services on loopback, each at its vendor's path, with its own form and its own way of refusing."""

import json
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

from tests.system.services import http_server

TOKEN = "hush-hush-hush"


@dataclass(frozen=True)
class Service:
    path: str
    text_in: Callable[[dict], str]
    taken: tuple[int, str]
    refused: tuple[int, str]
    most_bytes: int = 20_000


def _typed(message):
    return message[message["msgtype"]]["content"]


def _card(message):
    return message["attachments"][0]["content"]["body"][0]["inlines"][0]["text"]


_FINE = 200, '{"errcode": 0, "errmsg": "ok"}'
SERVICES = {
    "slack": Service(f"/services/T01/B02/{TOKEN}", lambda m: m["text"], (200, "ok"), (404, "no_service"), 4000),
    "dingtalk": Service(
        f"/robot/send?access_token={TOKEN}", _typed, _FINE, (200, '{"errcode": 310000, "errmsg": "no keyword"}')
    ),
    "wecom": Service(
        f"/cgi-bin/webhook/send?key={TOKEN}", _typed, _FINE, (200, '{"errcode": 45009, "errmsg": "too often"}'), 2048
    ),
    "feishu": Service(
        f"/open-apis/bot/v2/hook/{TOKEN}",
        lambda m: m["content"][m["msg_type"]],
        (200, '{"code": 0, "msg": "success"}'),
        (200, '{"code": 19024, "msg": "Key Words Not Found"}'),
    ),
    "teams workflow": Service(
        f"/workflows/1a/triggers/manual/paths/invoke?api-version=1&sig={TOKEN}", _card, (202, ""), (401, "denied")
    ),
    "teams connector": Service(f"/webhookb2/{TOKEN}", _card, (200, "1"), (200, "Webhook message delivery failed")),
    "json": Service(f"/{TOKEN}", lambda m: m["text"], (200, '{"code": 200}'), (404, f"Cannot POST /{TOKEN}")),
}


@contextmanager
def fake_chat(name):
    """Yields its `url` and `origin`, the `texts` that it took, and an `answer` to give instead of taking them."""
    service, chat = SERVICES[name], SimpleNamespace(texts=[], answer=None)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = service.text_in(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            refusal = service.refused if len(text.encode()) > service.most_bytes else chat.answer
            if not refusal:
                chat.texts.append(text)
            self.reply(*(refusal or service.taken))

        def do_GET(self):
            self.reply(*service.taken)

        def reply(self, status, body):
            self.send_response_only(status)
            self.send_header("Location", "/moved")
            self.end_headers()
            self.wfile.write(body.encode())

    with http_server(Handler) as chat.origin:
        chat.url = chat.origin + service.path
        yield chat
