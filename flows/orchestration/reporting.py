"""What runs show and announce in Prefect: artifacts, events and final states."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import structlog
from prefect import State
from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event
from prefect.states import Completed, Failed

from flows.outcome import Outcome
from flows.storage import open_file
from flows.tables import Table, band_tables
from flows.text import describe, label_of, markdown, printable

GRANULE_EVENT = "agri-destripe.granule"
INGEST_LABEL = "agri-destripe.ingest"


class NeedsAttention(Exception):
    """The result of a run that ended in order but must not be among the green ones. `result` is what it found."""

    def __init__(self, message: str, result: object) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return str(self.args[0])


def end_state(name: str, message: str, result: object, *, good: bool) -> State[Any]:
    message = printable(message)
    if good:
        return Completed(name=name, message=message, data=result)
    return Failed(name=name, message=message, data=NeedsAttention(message, result))


def outcome_state(outcome: Outcome) -> State[Any]:
    return end_state(outcome.status.title(), outcome.reason, outcome, good=not outcome.status.is_held)


def result_of(state: State[Any]) -> Any:
    """What `end_state` was given. A run that broke off raises its error."""
    result: object = state.result(raise_on_failure=False)
    if isinstance(result, NeedsAttention):
        return result.result
    if isinstance(result, BaseException):
        raise result
    return result


@contextmanager
def best_effort(what: str) -> Iterator[None]:
    """The store holds the truth, so a failure to show it must not fail the run."""
    try:
        yield
    except Exception as error:
        structlog.get_logger().warning(f"{what} could not be sent to Prefect", error=describe(error))


def publish_report(
    key: str, headline: str, tables: Iterable[Table], picture: bytes | None = None, below: Iterable[Table] = ()
) -> None:
    """A markdown artifact. The picture goes inside it, since an image artifact would print its whole data URI."""
    parts = [f"**{markdown(headline)}**", *(table.as_markdown() for table in tables if table.rows)]
    if picture:
        parts.append(f"![picture](data:image/png;base64,{base64.b64encode(picture).decode()})")
    parts += [table.as_markdown() for table in below]
    with best_effort("the report"):
        create_markdown_artifact("\n\n".join(parts), key=key, description=markdown(headline[:200]))


def report_granule(outcome: Outcome) -> None:
    picture = None
    with best_effort("the quicklook"):
        if outcome.quicklook:
            store, key = open_file(outcome.quicklook)
            picture = store.read(key)[0]
    files = [
        (name, found) for name in ("input", "product", "candidate", "provenance") if (found := getattr(outcome, name))
    ]
    headline = f"{label_of(outcome.granule or outcome.input)} {outcome.status}: {outcome.reason}"
    publish_report(
        "granule-report", headline, band_tables(outcome.bands), picture, [Table("", ("File", "Location"), files)]
    )


def announce(outcome: Outcome) -> None:
    with best_effort("the event"):
        emit_event(
            f"{GRANULE_EVENT}.{outcome.status}",
            resource={
                "prefect.resource.id": f"{GRANULE_EVENT}.{outcome.granule or 'unnamed'}",
                "prefect.resource.name": label_of(outcome.granule or outcome.input),
                INGEST_LABEL: "campaign" if outcome.campaign else "live",
            },
            payload={
                name: value and printable(value)
                for name in ("status", "reason", "collection", "input", "product", "provenance")
                for value in [getattr(outcome, name)]
            },
        )
