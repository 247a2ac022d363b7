"""Where a granule stands, as a pure function of its ledger entries. All who need to know ask here.

A delivery is one arrival of some bytes. It has an entry for each run of each file that held them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from ..outcome import Status
from .entries import EPOCH, LedgerEntry
from .ids import FileId

Entries = list[LedgerEntry]


@dataclass(frozen=True)
class GranuleState:
    """Of one granule in one collection.

    Attributes:
        deliveries: The entries of each one that counts, in the order in which they arrived.
        verdict: The entry that says where it stands: the last delivery's if that is held, and else its product's.
        product: The entry that made its latest product. It stays when a later delivery is held.
        pruned: Whether that product has been deleted on purpose.
        candidate: The entry of the candidate that `release` would publish.
    """

    entries: Sequence[LedgerEntry]
    deliveries: list[Entries]
    verdict: LedgerEntry | None
    product: LedgerEntry | None
    pruned: bool
    candidate: LedgerEntry | None
    _files: dict[str, Entries]

    @classmethod
    def of(cls, entries: Sequence[LedgerEntry]) -> GranuleState:
        """From the granule's entries, oldest first."""
        runs = [entry for entry in entries if not entry.pruned]
        every, files = _grouped(runs)
        deliveries = sorted((own for own in every if verdict_of(own).status is not Status.IGNORED), key=_arrival)
        verdicts = [verdict_of(own) for own in deliveries]
        product = _last(runs, Status.PUBLISHED) or _last(runs, Status.SKIPPED)
        pruned = any(entry.pruned and product and entry > product and entry.file == product.file for entry in entries)
        if verdicts and verdicts[-1].status.is_held:
            verdict: LedgerEntry | None = verdicts[-1]
        else:
            verdict = product or _last(runs, Status.IGNORED)
        usable = _last(verdicts, Status.PUBLISHED, Status.SKIPPED, Status.QUARANTINED)
        candidate = usable if usable and usable.status is Status.QUARANTINED else None
        return cls(entries, deliveries, verdict, product, pruned, candidate, files)

    @property
    def is_held(self) -> bool:
        return self.verdict is not None and self.verdict.status.is_held

    def about(self, file: FileId) -> Entries:
        """The entries of one version of one file.

        An id of version 1 does not tell when bytes came to a bucket. That matters only if the granule had others.
        """
        alone = len({identity[: len(file.version)] for identity in self._files}) == 1
        older = self._files.get(file.version, []) if file.in_bucket and alone else []
        return older + self._files.get(file.identity, [])

    def delivery_of(self, entry: LedgerEntry) -> Entries:
        return next((own for own in self.deliveries if entry in own), [entry])


def verdict_of(entries: Sequence[LedgerEntry]) -> LedgerEntry:
    """Which of a delivery's or a file's entries stands: the last, but a failed or ignored run undoes nothing."""
    judged = _last(entries, Status.PUBLISHED, Status.SKIPPED, Status.QUARANTINED, Status.REJECTED)
    return judged or _last(entries, Status.IGNORED) or entries[-1]


def is_settled(entries: Sequence[LedgerEntry]) -> bool:
    """Whether the file that these entries are about needs no further run."""
    return any(entry.status is not Status.FAILED for entry in entries)


def _last(entries: Sequence[LedgerEntry], *statuses: Status) -> LedgerEntry | None:
    return next((entry for entry in reversed(entries) if entry.status in statuses), None)


def _grouped(runs: Sequence[LedgerEntry]) -> tuple[list[Entries], dict[str, Entries]]:
    """The entries of each delivery; and by identity, those of each file that may still be there."""
    files: dict[str, Entries] = {}
    at_key: dict[str, str] = {}
    first_of: dict[LedgerEntry, LedgerEntry] = {}  # For each entry, the first of its delivery.
    for entry in runs:
        identity = entry.file.identity
        joined = files.get(entry.same_as.identity) if entry.same_as else None
        # A bucket tells time in seconds, so bytes that come back to a key may have the id that they had before.
        if entry.file.in_bucket:
            if at_key.get(entry.file.place, identity) != identity:
                del files[at_key[entry.file.place]]
            at_key[entry.file.place] = identity
        (own := files.setdefault(identity, [])).append(entry)
        first = first_of[joined[0]] if joined else first_of.get(own[0], entry)
        first_of |= dict.fromkeys(own, first)
    deliveries: dict[LedgerEntry, Entries] = {}
    for entry in runs:
        deliveries.setdefault(first_of[entry], []).append(entry)
    return [own for own in deliveries.values() if not _was_cut_short(own, runs, first_of)], files


def _was_cut_short(own: Entries, runs: Sequence[LedgerEntry], first_of: dict[LedgerEntry, LedgerEntry]) -> bool:
    """Whether a delivery was of no use, and another has since taken its place, as when a paused transfer goes on."""
    if verdict_of(own).status not in (Status.FAILED, Status.REJECTED):
        return False
    ignored = {first_of[entry] for entry in runs if entry.status is Status.IGNORED}
    return any(
        entry.replaces == own[-1].file.version and entry > own[-1] and first_of[entry] not in ignored for entry in runs
    )


def _arrival(own: Entries) -> tuple[datetime, int]:
    if unstated := [entry for entry in own if entry.arrived is None]:
        return EPOCH, verdict_of(unstated).number
    return verdict_of(own).arrived or EPOCH, own[0].number
