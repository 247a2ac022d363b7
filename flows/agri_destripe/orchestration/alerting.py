"""Alerts from a process that has Prefect: without a webhook of its own, it uses the saved one, or else an event."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from functools import partial

from ..machine.deadline import within
from ..monitoring import sending
from ..prefect_environment import configured_api
from ..settings import Settings
from .reporting import send_alert
from .saved_webhook import saved_webhook


def tell(
    out: str, settings: Settings, *, live: bool = False, rising: Mapping[str, str] | None = None, if_due: bool = False
) -> datetime | None:
    """As `sending.tell`."""
    otherwise = partial(_through_prefect, settings.retries.prefect_seconds) if configured_api() else None
    return sending.tell(out, settings, otherwise, live=live, rising=rising, if_due=if_due)


def _through_prefect(seconds: float, subject: str, body: str) -> None:
    """The post is made from here, since the server would neither read the answer nor try again."""
    if webhook := within(seconds, "asking Prefect for the webhook", saved_webhook):
        webhook.post(subject, body)
    else:
        within(seconds, "the alert's event", partial(send_alert, subject, body))
