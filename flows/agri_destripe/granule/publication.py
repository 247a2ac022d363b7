"""Publishing a product so that a kill at any point, or a rival at any point, leaves the store right.

The order is name, product, quicklook, provenance. Each write is conditional on what was read before it, and a
conflict starts the round again. Writing the provenance is the commit: whoever does that has published. It deletes
nothing, and a product is replaced only by another revision or because it is damaged, after it has been archived.

The bytes that arrived last stand, whatever the order of the runs. A run that finds its own bytes published notes their
new arrival and looks again; a run that has published looks at those notes. So one of two rivals sees the other.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.names import GranuleName
from destripe_core.records import ProductRecord

from ..layout import PROVENANCE, PUBLISHED, QUICKLOOK, Place
from ..provenance import Arrival, Provenance
from ..storage import ABSENT, Conflict, Store
from .arrival import Order, Repeat
from .candidate import Candidate
from .fetch import Copy, download
from .stac_item import Origin, stac_item

# Every conflict means that a rival has made one of its three writes.
_ROUNDS = 12
_OVERTAKEN = "a later delivery of this granule is published"


@dataclass(frozen=True)
class Standing:
    """The published product. `fresh` if this run committed it; `reason` says why not, otherwise."""

    key: str
    record: ProductRecord
    fresh: bool
    reason: str
    arrival: Arrival


@dataclass(frozen=True)
class Publisher:
    """Publishes one input.

    Attributes:
        folder: For downloads.
        examine: Reads a downloaded product, raising `BadGranule` if it is damaged.
        now_at_source: The SHA-256 of what lies at the input's path now, if that is known.
    """

    store: Store
    place: Place
    order: Order
    folder: Path
    origin: Origin
    input_sha256: str
    examine: Callable[[Copy], Candidate]
    now_at_source: Callable[[], str | None]

    def existing(self) -> Standing | None:
        """The product that makes this input needless, found without downloading it."""
        standing = self._look_up()
        if standing and self._noted_as_repeat(standing):
            standing = self._look_up()
        return self._restore_newer_revision(standing) if standing else None

    def _look_up(self) -> Standing | None:
        if (file_name := self._claimed()[0] or self._name_in_use()) is None:
            return None
        key = self.place.published(file_name)
        item, product = Provenance.parse(self.store.read(key + PROVENANCE)[0]), self.store.stat(key)
        if item and product and product.size == item.product_size and self.store.stat(key + QUICKLOOK):
            return self._prevails(key, item)
        return None

    def publish(self, candidate: Candidate, file_name: str) -> Standing:
        self.store.prepare()
        for _ in range(_ROUNDS):
            with suppress(Conflict):
                standing = self._round(candidate, self._claim(file_name))
                if not self._noted_as_repeat(standing):
                    return self._restore_newer_revision(standing)
        raise Conflict(f"other runs kept changing {file_name}")

    def quarantine(self, candidate: Candidate, file_name: str) -> str:
        """Hold a candidate with its quicklook and, last, its report. Returns its key."""
        self.store.prepare()
        key = self.place.quarantined(file_name, self.input_sha256)
        self.store.write(key, candidate.path)
        self.store.write(key + QUICKLOOK, candidate.quicklook)
        self.store.write(key + PROVENANCE, stac_item(candidate, key, self.origin))
        return key

    def _claim(self, file_name: str) -> str:
        claimed, version = self._claimed()
        if claimed is None:
            claimed = self._name_in_use() or file_name
            self.store.write(self.place.name_claim, claimed.encode(), version)
        return claimed

    def _claimed(self) -> tuple[str | None, str]:
        """The claimed name, or None if the claim is missing or damaged; and the claim's version."""
        content, version = self.store.read(self.place.name_claim)
        name = (content or b"").decode(errors="replace").strip()
        return (name if GranuleName.parse(name) == self.place.granule else None), version

    def _name_in_use(self) -> str | None:
        """That of a product whose claim has been lost. Only ours have a provenance."""
        names = (entry.key.rpartition("/")[2] for entry in self.store.list(f"{PUBLISHED}/{self.place.day}"))
        described = (name.removesuffix(PROVENANCE) for name in names if name.endswith(PROVENANCE))
        return min((name for name in described if GranuleName.parse(name) == self.place.granule), default=None)

    def _prevails(self, key: str, item: Provenance) -> Standing | None:
        """Whether the committed product stands against this input."""
        arrival = self.order.of_product(item)
        if item.record.input_sha256 == self.input_sha256:
            if (item.source, item.started) == (self.origin.source, self.origin.started):
                return Standing(key, item.record, True, "", arrival)  # Our own commit, whose answer was lost.
            return Standing(
                key, item.record, False, f"already published in collection {self.place.collection}", arrival
            )
        survivor = self._survivor(item)
        if survivor == self.input_sha256 or (self.origin.arrival > arrival and survivor != item.record.input_sha256):
            return None
        return Standing(key, item.record, False, _OVERTAKEN, arrival)

    def _survivor(self, item: Provenance) -> str | None:
        """If this input and the product's came by one path, what is there now. By any clock, that came last."""
        repeat = self.order.repeats().get(item.record.input_sha256)
        last_source = repeat.source if repeat and repeat.arrival == self.order.of_product(item) else item.source
        return self.now_at_source() if last_source == self.origin.source else None

    def _succeeding(self, item: Provenance) -> Origin:
        """The origin to commit in place of an Item. The order of arrivals never goes back."""
        standing = self.order.of_product(item)
        if self.origin.arrival > standing:
            return self.origin
        if item.record.input_sha256 == self.input_sha256:
            return replace(self.origin, arrival=standing)
        if self._survivor(item) == self.input_sha256:
            return replace(self.origin, arrival=Arrival(standing.stored, max(datetime.now(UTC), standing.seen)))
        return self.origin

    def _noted_as_repeat(self, standing: Standing) -> bool:
        if standing.record.input_sha256 != self.input_sha256 or self.origin.arrival <= standing.arrival:
            return False
        self.order.note_repeat(self.input_sha256, Repeat(arrival=self.origin.arrival, source=self.origin.source))
        return True

    def _restore_newer_revision(self, standing: Standing) -> Standing:
        """Bring a product back from the archive if its bytes came again while it was being replaced."""
        file_name = standing.key.rpartition("/")[2]
        for sha256, repeat in sorted(self.order.repeats().items(), key=lambda entry: entry[1].arrival, reverse=True):
            if repeat.arrival <= standing.arrival or sha256 == standing.record.input_sha256:
                break
            with suppress(FileNotFoundError, BadGranule):
                archived = self.examine(download(self.store, self.place.superseded(file_name, sha256), self.folder))
                origin = replace(self.origin, source=repeat.source, arrival=repeat.arrival)
                rightful = replace(self, origin=origin, input_sha256=sha256, now_at_source=lambda: None)
                return replace(rightful.publish(archived, file_name), fresh=False, reason=_OVERTAKEN)
        return standing

    def _round(self, ours: Candidate, file_name: str) -> Standing:
        key = self.place.published(file_name)
        # Read before the product, so that these versions are stale if a rival has finished with a newer one.
        stored_item, item_version = self.store.read(key + PROVENANCE)
        picture, picture_version = self.store.read(key + QUICKLOOK)
        item, chosen = Provenance.parse(stored_item), ours
        origin = self._succeeding(item) if item else self.origin
        try:
            held = download(self.store, key, self.folder)
        except FileNotFoundError:
            version = self.store.write(key, ours.path, ABSENT)
        else:
            committed = item is not None and item.product_sha256 == held.sha256
            standing = self._prevails(key, item) if item and committed else None
            if item and standing and (item.describes(picture) or item.record.input_sha256 != self.input_sha256):
                return standing
            if item and not committed and item.record.input_sha256 != self.input_sha256:
                # A rival has half replaced it. Should that one never finish, it may have to come back.
                self.order.note_repeat(
                    item.record.input_sha256, Repeat(arrival=self.order.of_product(item), source=item.source)
                )
            theirs = ours if held.sha256 == ours.sha256 else self._sound(held, item)
            if theirs and theirs.record.input_sha256 == self.input_sha256:
                chosen, version = theirs, held.entry.version
            else:
                beside = {QUICKLOOK: picture, PROVENANCE: stored_item} if committed else {}
                self._archive(held, theirs.record.input_sha256 if theirs else held.sha256, beside)
                version = self.store.write(key, ours.path, held.entry.version)
        if picture != chosen.quicklook:
            self.store.write(key + QUICKLOOK, chosen.quicklook, picture_version)
        elif self.store.stat(key + QUICKLOOK) is None:  # A prune that had seen no product took it meanwhile.
            raise Conflict(key)
        self.store.write(key + PROVENANCE, stac_item(chosen, key, origin, item), item_version)
        if (product := self.store.stat(key)) is None or product.version != version:
            raise Conflict(key)
        revised = item is not None and item.record.input_sha256 != self.input_sha256
        return Standing(key, chosen.record, True, "a new revision" if revised else "", origin.arrival)

    def _sound(self, held: Copy, item: Provenance | None) -> Candidate | None:
        """The standing product, unless it is damaged: unreadable, or no longer what its own provenance says."""
        try:
            theirs = self.examine(held)
        except BadGranule:
            return None
        return None if item and item.record == theirs.record and item.product_sha256 != held.sha256 else theirs

    def _archive(self, held: Copy, sha256: str, beside: dict[str, bytes | None]) -> None:
        key = self.place.superseded(held.file_name, sha256)
        self.store.write(key, held.path)
        for suffix, content in beside.items():
            if content is not None:
                self.store.write(key + suffix, content)
