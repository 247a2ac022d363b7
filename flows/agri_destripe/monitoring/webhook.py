"""Posting an alert to a webhook, and finding out whether it was taken."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from http.client import HTTPException, HTTPResponse
from urllib.request import HTTPErrorProcessor, ProxyHandler, Request, build_opener

from ..machine.deadline import within
from ..prefect_environment import is_near
from ..settings.models import Monitoring, WebhookFormat
from .chat_forms import Form, form_for

PREFIX = "agri-destripe: "
_POST_SECONDS = 20
_ANSWER_BYTES, _SHOWN_CHARACTERS = 65536, 200


class _AnyStatus(HTTPErrorProcessor):
    """Hands over each answer as it is. urllib would follow a redirect with a GET, which carries no alert."""

    def http_response(self, request: Request, response: HTTPResponse) -> HTTPResponse:
        return response

    https_response = http_response


@dataclass(frozen=True)
class Webhook:
    url: str = field(repr=False)
    format: WebhookFormat = "auto"

    @classmethod
    def of(cls, settings: Monitoring) -> Webhook | None:
        return cls(settings.webhook_url.get_secret_value(), settings.webhook_format) if settings.webhook_url else None

    @property
    def form(self) -> Form:
        return form_for(self.url, self.format)

    def post(self, subject: str, body: str) -> None:
        """Raises an OSError, which holds no secret, unless the service says that it took the alert."""
        payload = self.form.payload(self.form.fitted(f"{PREFIX}{subject}: {body}"))
        content = json.dumps(payload, ensure_ascii=False).encode()
        try:
            status, answer = within(_POST_SECONDS, "the post", lambda: self._exchange(content))
        except OSError as error:
            cause = self._masked(str(error))
        except (ValueError, HTTPException) as error:
            cause = type(error).__name__  # These repeat the URL.
        else:
            if 200 <= status < 300 and self.form.is_taken(answer):
                return
            said = "it has moved, so give its new URL" if 300 <= status < 400 else self._masked(answer)
            cause = f"status {status} {said[:_SHOWN_CHARACTERS]}"
        raise OSError(f"the webhook did not take the alert: {cause}")

    def _exchange(self, content: bytes) -> tuple[int, str]:
        opener = build_opener(_AnyStatus, ProxyHandler({} if is_near(self.url) else None))
        request = Request(self.url, content, {"Content-Type": "application/json"})
        with opener.open(request, timeout=_POST_SECONDS) as response:
            return response.status, response.read(_ANSWER_BYTES).decode(errors="replace").strip()

    def _masked(self, text: str) -> str:
        """Any long word of the URL may be its token, and a server may quote it."""
        for word in sorted(re.findall(r"[\w-]{8,}", self.url), key=len, reverse=True):
            text = text.replace(word, "***")
        return text
