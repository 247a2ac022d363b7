"""Sending the alerts that are due, within a time limit."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime

from ..ledger import Ledger
from ..logs import log
from ..machine.deadline import within
from ..settings import Settings
from ..storage import open_store
from ..text import describe
from .alerts import Alerts, Send
from .webhook import Webhook


def tell(
    out: str, settings: Settings, otherwise: Send | None = None, *, live: bool = False,
    rising: Mapping[str, str] | None = None, if_due: bool = False,
) -> datetime | None:  # fmt: skip
    """Review the alerts, and return when to do so again. A failure is logged, and left to the next review.

    They go to the webhook of the settings, or without one to `otherwise`.
    """
    webhook = Webhook.of(settings.monitoring)
    if (send := webhook.post if webhook else otherwise) is None:
        return None
    alerts = Alerts(Ledger(open_store(out, settings), settings.collection), settings.monitoring, send)

    def review() -> datetime | None:
        return alerts.review(live=live, rising=rising) if not if_due or alerts.is_due() else None

    try:
        return within(settings.retries.store_seconds, "sending the alerts", review)
    except Exception as error:
        log.warning("alerts could not be sent, and will be later", error=describe(error))
        return None
