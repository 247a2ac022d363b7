"""How an alert leaves: straight to the webhook, or else as an event, which the automation of `deploy` posts there."""

from __future__ import annotations

import json
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from http.client import HTTPException
from urllib.request import ProxyHandler, Request, build_opener

from ..ledger import Ledger
from ..logs import log
from ..machine.deadline import within
from ..prefect_environment import configured_api, is_near
from ..settings import Settings
from ..storage import open_store
from ..text import describe
from .alerts import Alerts, Send

PREFIX = "agri-destripe: "
_POST_SECONDS = 20


def alerts_for(out: str, settings: Settings) -> Alerts | None:
    """None if there is nowhere to send them."""
    send: Send
    if settings.monitoring.webhook_url:
        send = partial(_post, settings.monitoring.webhook_url.get_secret_value())
    elif configured_api():
        send = partial(_as_event, settings.retries.prefect_seconds)
    else:
        return None
    return Alerts(Ledger(open_store(out, settings), settings.collection), settings.monitoring, send)


def tell(
    out: str, settings: Settings, *, live: bool = False, rising: Mapping[str, str] | None = None, if_due: bool = False
) -> datetime | None:
    """Review the alerts, and return when to do so again. A failure is logged, and left to the next review."""
    if (alerts := alerts_for(out, settings)) is None:
        return None

    def review() -> datetime | None:
        return alerts.review(live=live, rising=rising) if not if_due or alerts.is_due() else None

    try:
        return within(settings.retries.store_seconds, "sending the alerts", review)
    except Exception as error:
        log.warning("alerts could not be sent, and will be later", error=describe(error))
        return None


def _post(url: str, subject: str, body: str) -> None:
    opener = build_opener(ProxyHandler({} if is_near(url) else None))
    try:
        request = Request(
            url, json.dumps({"text": f"{PREFIX}{subject}: {body}"}).encode(), {"Content-Type": "application/json"}
        )
        within(_POST_SECONDS, "the post", lambda: opener.open(request, timeout=_POST_SECONDS).close())
    except (OSError, ValueError, HTTPException) as error:
        # The URL is a secret, and some errors repeat it.
        cause = str(error) if isinstance(error, OSError) else type(error).__name__
        raise OSError(f"the webhook did not take the alert: {cause}") from None


def _as_event(seconds: float, subject: str, body: str) -> None:
    from ..orchestration.reporting import send_alert

    within(seconds, "the alert's event", partial(send_alert, subject, body))
