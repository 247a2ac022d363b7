"""Deleting old products, and candidates that are no longer needed.

Only what the ledger says the service wrote is deleted, and no link is followed. The ledger and the names stay, so
nothing is processed again. A file is deleted only as it was listed, so whatever a watcher writes meanwhile stands. The
product goes first and its provenance last, so a glob never finds one without it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum

from destripe_core.agri.names import GranuleName
from destripe_core.messages import unknown

from ..layout import PROVENANCE, PUBLISHED, QUARANTINE, QUICKLOOK, SUPERSEDED, Place
from ..ledger import GranuleState, Ledger, LedgerEntry
from ..outcome import Outcome
from ..provenance import Provenance
from ..settings import SettingsError
from ..storage import ABSENT, Conflict, Entry, Store
from ..times import parse_period

_NOT_OURS = "the ledger does not say that the service wrote it"


class Kind(StrEnum):
    PUBLISHED = "published"
    SUPERSEDED = "superseded"
    RESOLVED = "resolved"  # A candidate whose granule has since been published.
    HELD = "held"


@dataclass(frozen=True)
class Request:
    """The `kinds` whose slots began `before` a time, and with `resolved` that kind at any age."""

    before: datetime | None
    kinds: frozenset[Kind]
    resolved: bool

    @classmethod
    def typed(cls, age: str | None, only: Iterable[str], resolved: bool) -> Request:
        words = {word.strip().lower() for text in only for word in text.split(",")}
        if not age and (words or not resolved):
            raise SettingsError("nothing was deleted: say what should be, with --older-than or --resolved")
        if strangers := words - set(Kind):
            raise SettingsError(unknown("kind", min(strangers), Kind))
        now = datetime.now(UTC)
        try:
            before = parse_period(age, now)[0] if age else None
        except ValueError as error:
            raise SettingsError(f"nothing was deleted: {error}") from None
        if before and before >= now:
            raise SettingsError(f"nothing was deleted: {age!r} is not in the past, so it would take everything")
        return cls(before, frozenset(map(Kind, words) if words else set(Kind) - {Kind.HELD}), resolved)

    def is_old(self, name: GranuleName) -> bool:
        return self.before is not None and name.start < self.before

    def takes(self, kind: Kind, name: GranuleName) -> bool:
        return (self.is_old(name) and kind in self.kinds) or (self.resolved and kind is Kind.RESOLVED)


@dataclass(frozen=True)
class Prunable:
    """The product or candidate at `key`, as those of its three files that were listed.

    `product` is the ledger's entry on a published product, whose pruning is still to be recorded.
    """

    kind: Kind
    place: Place
    key: str
    files: tuple[Entry, ...]
    product: LedgerEntry | None

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)


@dataclass
class Found:
    """What a request takes; and by key, why anything else that it met is left."""

    prunable: list[Prunable] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)


def find_prunable(ledger: Ledger, request: Request) -> Found:
    found, store = Found(), ledger.store
    for top in (PUBLISHED, SUPERSEDED, QUARANTINE) if request.before else (QUARANTINE,):
        links = set(store.links(folder := f"{top}/{ledger.collection}"))
        found.left |= dict.fromkeys(sorted(links), "it is a link")
        listed = () if folder in links else (file for file in store.list(folder, links) if file.key not in links)
        for key, files in _by_product(listed):
            name = GranuleName.parse(key.rpartition("/")[2])
            if name and top != QUARANTINE and not request.takes(Kind(top), name):
                continue
            one = _recorded(ledger, Place(ledger.collection, name), key, files) if name else None
            if one is None:
                found.left |= dict.fromkeys((file.key for file in files), _NOT_OURS)
            elif not request.takes(one.kind, one.place.granule):
                continue
            elif _was_replaced(store, one):
                found.left[key] = "it is not the file that its provenance describes"
            else:
                found.prunable.append(one)
    return found


def delete(ledger: Ledger, prunable: Sequence[Prunable]) -> Iterator[Prunable]:
    """Yields those that are gone."""
    for one in prunable:
        if one.product:
            ledger.record_pruning(one.place.granule, one.product)
        if all(_deleted(ledger.store, one.key, file) for file in one.files):
            yield one


def _recorded(ledger: Ledger, place: Place, key: str, files: tuple[Entry, ...]) -> Prunable | None:
    """None unless one of the granule's runs wrote `key`."""
    state = ledger.state(place.granule)
    kinds = {own: kind for run in ledger.outcomes(state.entries) for own, kind in _written(run, place, state).items()}
    if key not in kinds:
        return None
    return Prunable(kinds[key], place, key, files, state.product if kinds[key] is Kind.PUBLISHED else None)


def _written(run: Outcome, place: Place, state: GranuleState) -> dict[str, Kind]:
    """Where a run's file may lie now. The output may have been moved since, so only the file's name is taken."""
    file_name, sha256 = (run.product or run.candidate or "").rpartition("/")[2], run.input_sha256 or ""
    if run.product:
        return {place.published(file_name): Kind.PUBLISHED, place.superseded(file_name, sha256): Kind.SUPERSEDED}
    if run.candidate:
        return {place.quarantined(file_name, sha256): Kind.HELD if state.is_held else Kind.RESOLVED}
    return {}


def _was_replaced(store: Store, one: Prunable) -> bool:
    item = Provenance.parse(store.read(one.key + PROVENANCE)[0])
    return item is not None and one.files[0].key == one.key and one.files[0].size != item.product_size


def _deleted(store: Store, product: str, file: Entry) -> bool:
    """A product that is there again needs the files beside it. Its quicklook may be the very one that was listed."""
    if file.key == product:
        return store.delete(file.key, file.version)
    picture = store.read(file.key)[0] if file.key.endswith(QUICKLOOK) else None
    if store.stat(product) or not store.delete(file.key, file.version):
        return False
    if picture is not None and store.stat(product):
        with suppress(Conflict):
            store.write(file.key, picture, ABSENT)
        return False
    return True


def _by_product(listed: Iterable[Entry]) -> list[tuple[str, tuple[Entry, ...]]]:
    files: dict[str, list[Entry]] = defaultdict(list)
    for entry in listed:
        stem, dot, suffix = entry.key.rpartition(".")
        files[stem if dot + suffix in (PROVENANCE, QUICKLOOK) else entry.key].append(entry)
    # By length, the product comes first and the provenance last.
    return [(key, tuple(sorted(files[key], key=lambda entry: len(entry.key)))) for key in sorted(files)]
