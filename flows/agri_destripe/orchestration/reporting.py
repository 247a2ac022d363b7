"""What runs show and announce in Prefect: artifacts, events and final states."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from prefect import get_client
from prefect.artifacts import create_markdown_artifact
from prefect.events import Event, Resource, emit_event

from ..machine.deadline import within
from ..outcome import Outcome
from ..settings import Settings
from ..storage import open_file
from ..tables import Table, band_tables
from ..text import label_of, markdown
from .circuit_breaker import best_effort

GRANULE_EVENT = "agri-destripe.granule"
ALERT_EVENT, ALIVE_EVENT = "agri-destripe.alert", "agri-destripe.watcher.alive"
INGEST_LABEL = "agri-destripe.ingest"


def publish_report(
    key: str,
    headline: str,
    tables: Iterable[Table],
    settings: Settings,
    pictures: Iterable[bytes | None] = (),
    below: Iterable[Table] = (),
) -> None:
    """A markdown artifact. A picture goes inside it, since an image artifact would print its whole data URI."""
    parts = [f"**{markdown(headline)}**", *(table.as_markdown() for table in tables if table.rows)]
    for picture in filter(None, pictures):
        parts.append(f"![picture](data:image/png;base64,{base64.b64encode(picture).decode()})")
    parts += [table.as_markdown() for table in below if table.rows]
    create = partial(create_markdown_artifact, "\n\n".join(parts), key=key, description=markdown(headline[:200]))
    best_effort("the report", settings.retries.prefect_seconds, create)


def report_granule(outcome: Outcome, settings: Settings) -> None:
    picture = None
    if outcome.quicklook:
        store, key = open_file(outcome.quicklook, settings)
        with suppress(Exception):  # The report is worth having without it.
            picture = within(settings.retries.prefect_seconds, "reading the quicklook", lambda: store.read(key)[0])
    files = [
        (name, found) for name in ("input", "product", "candidate", "provenance") if (found := getattr(outcome, name))
    ]
    headline = f"{label_of(outcome.granule or outcome.input)} {outcome.status}: {outcome.reason}"
    below = [Table("", ("File", "Location"), files)]
    publish_report("granule-report", headline, band_tables(outcome.bands), settings, [picture], below)


def post_events(events: Iterable[Event]) -> None:
    """Unlike `emit_event`, this raises if the server has not taken them."""
    with get_client(sync_client=True) as client:
        client.request("POST", "/events", json=[event.model_dump(mode="json") for event in events]).raise_for_status()


def send_alert(subject: str, body: str) -> None:
    resource = Resource({"prefect.resource.id": ALERT_EVENT})
    post_events([Event(event=ALERT_EVENT, resource=resource, payload={"subject": subject, "body": body})])


def sign_of_life(settings: Settings) -> None:
    """From a watcher or a scheduled scan, which then tells of silent series itself."""
    resource = {"prefect.resource.id": "agri-destripe.watcher", INGEST_LABEL: "live"}
    best_effort("a sign of life", settings.retries.prefect_seconds, partial(emit_event, ALIVE_EVENT, resource))
