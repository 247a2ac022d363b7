"""The event for each granule's outcome. One that the server does not take waits in the outbox, and is sent later."""

from __future__ import annotations

from collections.abc import Sequence
from threading import Lock
from uuid import NAMESPACE_URL, uuid5

from prefect.events import Event

from ..logs import log
from ..outcome import Outcome
from ..settings import Settings
from ..text import describe, label_of, printable
from .circuit_breaker import best_effort, is_failing
from .outbox import GranuleEvent, Outbox
from .reporting import GRANULE_EVENT, INGEST_LABEL, post_events

_MOST_AT_ONCE = 100
_resending = Lock()


def announce(outcome: Outcome, out: str, settings: Settings) -> None:
    """Does not raise."""
    event = _event_for(outcome)
    if _taken([event], settings):
        return send_missed(out, settings)
    try:
        Outbox(out, settings).add(event)
    except Exception as error:
        log.error("the event could be neither sent nor kept", input=outcome.input, error=describe(error))


def send_missed(out: str, settings: Settings) -> None:
    """Does not raise. What is not sent now stays for the next call."""
    if is_failing() or not _resending.acquire(blocking=False):
        return
    try:
        outbox = Outbox(out, settings)
        while (events := outbox.waiting()[:_MOST_AT_ONCE]) and _taken(events, settings):
            outbox.remove(events)
            log.info("events that Prefect had missed were sent", count=len(events))
    except Exception as error:
        log.warning("the events that Prefect missed will be sent later", error=describe(error))
    finally:
        _resending.release()


def _taken(events: Sequence[GranuleEvent], settings: Settings) -> bool:
    def post() -> bool:
        # They occur now. With an old time, the wait for a silent feed would be over as soon as it began.
        post_events([Event.model_validate(event.model_dump(mode="json")) for event in events])
        return True

    return bool(best_effort("the event", settings.retries.prefect_seconds, post))


def _event_for(outcome: Outcome) -> GranuleEvent:
    # A URL at which no file was found may be anything that was typed, with a password in it.
    source = printable(outcome.input) if "://" in outcome.input and not outcome.delivery else outcome.input
    locations = {"input": source, "product": outcome.product, "provenance": outcome.provenance}
    # Only bytes that are not UTF-8 are spelt out, since Prefect cannot store them.
    payload = {name: path and path.encode(errors="backslashreplace").decode() for name, path in locations.items()}
    payload |= {
        "status": outcome.status.value,
        "reason": printable(outcome.reason),
        "collection": outcome.collection,
        "granule": outcome.granule,
    }
    related = {f"prefect.tag.collection:{outcome.collection}": "tag"}
    if outcome.flow_run:
        related[f"prefect.flow-run.{outcome.flow_run}"] = "flow-run"
    return GranuleEvent(
        id=uuid5(NAMESPACE_URL, f"{payload} {outcome.finished.isoformat()}"),
        event=f"{GRANULE_EVENT}.{outcome.status}",
        resource={
            "prefect.resource.id": f"{GRANULE_EVENT}.{outcome.granule or 'unnamed'}",
            "prefect.resource.name": label_of(outcome.granule or outcome.input),
            INGEST_LABEL: "campaign" if outcome.campaign else "live",
        },
        related=tuple({"prefect.resource.id": name, "prefect.resource.role": role} for name, role in related.items()),
        payload=payload,
    )
