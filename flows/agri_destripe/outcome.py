"""What became of one input."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from enum import StrEnum
from pathlib import PurePath
from typing import Final, Literal

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model
from destripe_core.records import BandRecord

# Each version only added keys, so an earlier entry reads as one in which they are unset.
LEDGER_VERSION: Final = 3
# A live granule arrives within the first of these after its slot. An outage of up to the second counts as latency.
_LATEST_ARRIVAL, _LONGEST_OUTAGE = timedelta(hours=3), timedelta(days=1)


class NeedsAttention(Exception):
    """What a flow raises that ended in order but in a red state. For a granule, `result` is its `Outcome`."""

    def __init__(self, message: str, result: object) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return str(self.args[0])


class BandRefused(UserWarning):
    """The gate refused a band's correction, so a dataset holds that band with its stripes."""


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

    @property
    def has_product(self) -> bool:
        return self in (Status.PUBLISHED, Status.SKIPPED)

    @property
    def is_held(self) -> bool:
        return bool(self.exit_code)


class Outcome(Model):
    """One line of `process --json`, and of the ledger. Locations are paths or URIs.

    Attributes:
        granule: The granule's usual name, if the input could be identified.
        delivery: Identifies the version of the file that was read, in the ledger.
        same_as: The `delivery` of an earlier file with these bytes, if this is that file touched or moved.
        provenance: The product's STAC Item, or the report on a quarantined candidate.
        candidate: The corrected file that is held in quarantine.
        arrived: When its bytes reached the store, by that store's clock.
    """

    format_version: Literal[1, 2, 3] = LEDGER_VERSION
    input: str
    status: Status
    reason: str
    collection: str
    granule: str | None = None
    delivery: str | None = None
    same_as: str | None = None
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
    campaign: str | None = None

    @property
    def latency_seconds(self) -> float | None:
        """From arrival to publication, for a granule of the live feed. None for any other, or if a clock is wrong."""
        name = GranuleName.parse(self.granule or "")
        if self.status is not Status.PUBLISHED or self.campaign or name is None or self.arrived is None:
            return None
        if self.arrived - name.end > _LATEST_ARRIVAL or self.finished - name.end > _LONGEST_OUTAGE:
            return None
        if self.finished < max(name.start, self.arrived):
            return None
        return (self.finished - self.arrived).total_seconds()

    @classmethod
    def failure(cls, source: str, collection: str, reason: str) -> Outcome:
        now, name = datetime.now(UTC), GranuleName.parse(PurePath(source).name)
        granule = str(name) if name else None
        return cls(
            input=source,
            status=Status.FAILED,
            reason=reason,
            collection=collection,
            granule=granule,
            started=now,
            finished=now,
        )
