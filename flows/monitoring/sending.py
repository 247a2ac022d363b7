"""How an alert leaves: to this process's webhook, or else to the one that `deploy` saved, or else as an event."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from functools import partial

from ..ledger import Ledger
from ..logs import log
from ..machine.deadline import within
from ..prefect_environment import configured_api
from ..settings import Settings
from ..storage import open_store
from ..text import describe
from .alerts import Alerts, Send
from .webhook import Webhook


def alerts_for(out: str, settings: Settings) -> Alerts | None:
    """None if there is nowhere to send them."""
    send: Send
    if webhook := Webhook.of(settings.monitoring):
        send = webhook.post
    elif configured_api():
        send = partial(_through_prefect, settings.retries.prefect_seconds)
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


def _through_prefect(seconds: float, subject: str, body: str) -> None:
    """The post is made from here, since the server would neither read the answer nor try again."""
    from ..orchestration.reporting import send_alert
    from ..orchestration.saved_webhook import saved_webhook

    if webhook := within(seconds, "asking Prefect for the webhook", saved_webhook):
        webhook.post(subject, body)
    else:
        within(seconds, "the alert's event", partial(send_alert, subject, body))
