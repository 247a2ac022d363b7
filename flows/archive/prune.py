"""Deleting old products, and candidates that are no longer needed.

The ledger and the names stay, so nothing is processed again. A file is deleted only as it was listed, so whatever a
watcher writes meanwhile stands. The product goes first and its provenance last, so a glob never finds one without it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from destripe_core.agri.names import GranuleName
from destripe_core.messages import unknown

from ..layout import PROVENANCE, PUBLISHED, QUARANTINE, QUICKLOOK, ROOT_CATALOG, SUPERSEDED, Place
from ..ledger import Ledger, verdict
from ..outcome import Status
from ..settings import Settings, SettingsError
from ..storage import ABSENT, Conflict, Entry, Store
from ..times import parse_period
from .catalog import refresh_catalog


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
    collection: str | None

    @classmethod
    def typed(cls, age: str | None, only: Iterable[str], resolved: bool, collection: str | None) -> Request:
        words = {word.strip().lower() for text in only for word in text.split(",")}
        if not age and (words or not resolved):
            raise SettingsError("nothing was deleted: say what should be, with --older-than or --resolved")
        if strangers := words - set(Kind):
            raise SettingsError(unknown("kind", min(strangers), Kind))
        try:
            before = parse_period(age)[0] if age else None
        except ValueError as error:
            raise SettingsError(str(error)) from None
        return cls(before, frozenset(map(Kind, words) if words else set(Kind) - {Kind.HELD}), resolved, collection)

    def takes(self, kind: Kind, name: GranuleName) -> bool:
        is_old = self.before is not None and name.start < self.before
        return (is_old and kind in self.kinds) or (self.resolved and kind is Kind.RESOLVED)


@dataclass(frozen=True)
class Prunable:
    """The product or candidate at `key`, as those of its three files that were listed."""

    kind: Kind
    place: Place
    key: str
    files: tuple[Entry, ...]

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)


def find_prunable(store: Store, request: Request) -> list[Prunable]:
    found = []
    for folder in (PUBLISHED, SUPERSEDED, QUARANTINE) if request.before else (QUARANTINE,):
        for key, files in _by_product(store, f"{folder}/{request.collection}" if request.collection else folder):
            if name := GranuleName.parse(key.rpartition("/")[2]):
                place = Place(key.split("/")[1], name)
                if not key.startswith(f"{folder}/{place.day}/"):  # Someone else put it there.
                    continue
                kind = _kind_of_candidate(store, place, key) if folder == QUARANTINE else Kind(folder)
                if request.takes(kind, name):
                    found.append(Prunable(kind, place, key, files))
    return found


def delete(store: Store, found: Sequence[Prunable], settings: Settings) -> Iterator[Prunable]:
    """Yields those that are gone. A catalogue, if there is one, is then brought up to date."""
    for marker in {one.place.pruned for one in found if one.kind is Kind.PUBLISHED}:
        store.write(marker, b"")
    for one in found:
        if all(_deleted(store, one.key, file) for file in one.files):
            yield one
    if found and store.stat(ROOT_CATALOG):
        refresh_catalog(store, settings, delete_stale=True)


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


def _by_product(store: Store, folder: str) -> list[tuple[str, tuple[Entry, ...]]]:
    files: dict[str, list[Entry]] = defaultdict(list)
    for entry in store.list(folder):
        files[entry.key.removesuffix(PROVENANCE).removesuffix(QUICKLOOK)].append(entry)
    # By length, the product comes first and the provenance last.
    return [(key, tuple(sorted(files[key], key=lambda entry: len(entry.key)))) for key in sorted(files)]


def _kind_of_candidate(store: Store, place: Place, key: str) -> Kind:
    """One that is only just being written has no line yet, and counts as held."""
    ledger, file_name = Ledger(store, place.collection), key.rpartition("/")[2]
    lines = ledger.lines(place.granule)
    if not lines or not verdict(lines).status.has_product:
        return Kind.HELD
    held = ledger.outcomes([line for line in lines if line.status is Status.QUARANTINED])
    is_recorded = any(place.quarantined(file_name, outcome.input_sha256 or "") == key for outcome in held)
    return Kind.RESOLVED if is_recorded else Kind.HELD
