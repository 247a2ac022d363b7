"""What became of one input."""

from __future__ import annotations

from datetime import datetime
from enum import StrEnum
from typing import Literal

from destripe_core.models import Model
from destripe_core.records import BandRecord


class Status(StrEnum):
    PUBLISHED = "published"
    SKIPPED = "skipped"
    IGNORED = "ignored"
    FAILED = "failed"
    QUARANTINED = "quarantined"
    REJECTED = "rejected"

    @property
    def exit_code(self) -> int:
        return {Status.FAILED: 1, Status.QUARANTINED: 3, Status.REJECTED: 4}.get(self, 0)


class Outcome(Model):
    """One line of `process --json`. Locations are paths or URIs.

    Attributes:
        granule: The granule's usual name, if the input could be identified.
        provenance: The product's STAC Item, or the report on a quarantined candidate.
        candidate: The corrected file that is held in quarantine.
        arrived: When the input reached its store, by that store's clock.
    """

    format_version: Literal[1] = 1
    input: str
    status: Status
    reason: str
    collection: str
    granule: str | None = None
    input_sha256: str | None = None
    product: str | None = None
    provenance: str | None = None
    quicklook: str | None = None
    candidate: str | None = None
    bands: tuple[BandRecord, ...] = ()
    arrived: datetime | None = None
    started: datetime
    finished: datetime
    flow_run: str | None = None
