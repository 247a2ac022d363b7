"""What each chat service wants posted, and how it says that it has taken it.

Apprise knows these forms too, but it takes any status 200 from DingTalk, WeCom or Teams for success, and it posts only
to the vendors' own hosts.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..settings.models import WebhookFormat

# What would begin a mention, a tag or a link gives way to a character that only looks like it.
_NO_MENTIONS = {"@": "\N{FULLWIDTH COMMERCIAL AT}", "](": "]\N{FULLWIDTH LEFT PARENTHESIS}"}
_NO_TAGS = _NO_MENTIONS | {"<": "\N{FULLWIDTH LESS-THAN SIGN}"}
# A text that is too long loses its middle, since it ends with where to look.
_GAP, _END_BYTES = " ... ", 500


@dataclass(frozen=True)
class Form:
    """`address` is a pattern for the service's URLs. `is_taken` judges the body of an answer whose status is 2xx."""

    address: str
    payload: Callable[[str], dict[str, Any]]
    is_taken: Callable[[str], bool]
    escapes: Mapping[str, str]
    most_bytes: int

    def fitted(self, text: str) -> str:
        """The text with nothing that the service would act on, and no longer than it allows."""
        for markup, harmless in self.escapes.items():
            text = text.replace(markup, harmless)
        data = text.encode()
        if len(data) <= self.most_bytes:
            return text
        start, end = data[: self.most_bytes - len(_GAP) - _END_BYTES], data[-_END_BYTES:]
        return start.decode(errors="ignore") + _GAP + end.decode(errors="ignore")


def _field(answer: str, name: str) -> object:
    try:
        return json.loads(answer)[name]
    except (ValueError, LookupError, TypeError):
        return None


def _text_message(text: str) -> dict[str, Any]:
    return {"msgtype": "text", "text": {"content": text}}


def _adaptive_card(text: str) -> dict[str, Any]:
    # Unlike a TextBlock, a TextRun is not read as Markdown.
    block = {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text}]}
    card = {"type": "AdaptiveCard", "version": "1.2", "body": [block]}
    return {
        "type": "message",
        "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}],
    }


# The first whose address matches is chosen. DingTalk, Feishu and Teams limit the whole request, to 20 kB or more, in
# which JSON may double the text.
FORMS: dict[WebhookFormat, Form] = {
    "slack": Form(
        address=r"//hooks\.slack(-gov)?\.com/|/services/T\w+/B\w+/",
        payload=lambda text: {"text": text, "mrkdwn": False},
        is_taken=lambda answer: answer == "ok" or _field(answer, "ok") is True,
        escapes=_NO_MENTIONS | {"&": "&amp;", "<": "&lt;", ">": "&gt;"},
        most_bytes=4000,
    ),
    "dingtalk": Form(
        address=r"/robot/send\b",
        payload=_text_message,
        is_taken=lambda answer: _field(answer, "errcode") == 0,
        escapes=_NO_TAGS,
        most_bytes=9000,
    ),
    "wecom": Form(
        address=r"/cgi-bin/webhook/send\b",
        payload=_text_message,
        is_taken=lambda answer: _field(answer, "errcode") == 0,
        escapes=_NO_TAGS,
        most_bytes=2048,
    ),
    "feishu": Form(
        address=r"/open-apis/bot/v2/hook/",
        payload=lambda text: {"msg_type": "text", "content": {"text": text}},
        is_taken=lambda answer: 0 in (_field(answer, "code"), _field(answer, "StatusCode")),
        escapes=_NO_TAGS,
        most_bytes=9000,
    ),
    "teams": Form(
        address=r"/webhookb2/|/workflows/[^/]+/triggers/",
        payload=_adaptive_card,
        # A workflow answers with nothing, and a connector with the number of messages or with an error in words.
        is_taken=lambda answer: answer in ("", "1"),
        escapes=_NO_TAGS,
        most_bytes=9000,
    ),
    "json": Form(
        address="",
        payload=lambda text: {"text": text},
        # It may be a relay, which passes on a chat service's answer.
        is_taken=lambda answer: not _field(answer, "errcode") and _field(answer, "ok") is not False,
        escapes=_NO_MENTIONS | {"<!": "\N{FULLWIDTH LESS-THAN SIGN}!"},
        most_bytes=16000,
    ),
}


def form_for(url: str, chosen: WebhookFormat) -> Form:
    if chosen != "auto":
        return FORMS[chosen]
    return next(form for form in FORMS.values() if re.search(form.address, url))
