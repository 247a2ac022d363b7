"""A collection is one way of correcting: which bands, by which methods, with which parameters.

Its first product puts that way on record, and a run that differs is refused until the operator adopts the change.
Only what the operator gave is recorded, so a release that changes a default refuses nobody. The gate is no part of
it: that decides whether a product is published, and not what it holds.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from pydantic import JsonValue

from destripe_core.agri.instrument import PLATFORMS, channels_of
from destripe_core.methods import METHODS, parse_parameters
from destripe_core.models import Model
from destripe_core.recipe import DetectionLimits, Recipe

from .layout import COLLECTIONS, NewerFormat
from .machine.deadline import within
from .settings import Settings, SettingsError
from .storage import Conflict, Store, open_store

Given = dict[str, JsonValue]
_retrying = ContextVar("retrying", default=False)


class Way(Model):
    """`bands` has the methods to try on each, by names such as "FY4B C09". The first way has no `reason`."""

    bands: dict[str, tuple[tuple[str, Given], ...]]
    detection: Given
    since: datetime
    reason: str | None = None
    changes: tuple[str, ...] = ()

    @classmethod
    def of(cls, recipe: Recipe) -> Way:
        bands = {
            f"{platform} {channel.name}": tuple(recipe.choices(platform, channel))
            for platform in PLATFORMS
            for channel in channels_of(platform).values()
        }
        return cls(bands=bands, detection=recipe.detection.model_dump(exclude_defaults=True), since=datetime.now(UTC))

    def changes_to(self, other: Way) -> list[str]:
        """Each difference, with the bands that it concerns."""
        bands: dict[str, list[str]] = defaultdict(list)
        for band in sorted(self.bands.keys() & other.bands.keys()):
            for change in _changes(self.bands[band], other.bands[band]):
                bands[change].append(band)
        found = [f"{change} in {_listed(names)}" for change, names in bands.items()]
        limits = (_filled(DetectionLimits(), way.detection) for way in (self, other))
        return found + [f"detection.{change}" for change in _differing(*limits)]


class _Record(Model):
    format_version: Literal[1] = 1
    ways: tuple[Way, ...] = ()


@dataclass(frozen=True)
class Collection:
    store: Store
    name: str

    @property
    def ways(self) -> tuple[Way, ...]:
        """Oldest first. The last is in force."""
        return self._read()[0].ways

    def check(self, recipe: Recipe) -> bool:
        """Whether a way is on record. Raises `SettingsError` if it is another."""
        if (ways := self.ways) and (changes := ways[-1].changes_to(Way.of(recipe))):
            raise SettingsError(
                f"collection {self.name} is corrected in another way; these settings change {'; '.join(changes)}. "
                "Give them a new --collection, go back to its settings, or adopt them on purpose with "
                f"`agri-destripe adopt --out {self.store.location()} --collection {self.name} --reason WHY`"
            )
        return bool(ways)

    def admit(self, recipe: Recipe) -> None:
        """Before a product is published."""
        if not _retrying.get() and not self.check(recipe):
            record, version = self._read()
            with suppress(Conflict):
                self._write(record.ways or (Way.of(recipe),), version)
            self.check(recipe)  # A rival may have been first.

    def adopt(self, recipe: Recipe, reason: str) -> Way | None:
        """Make this the way in force. None if it is already."""
        if not reason.strip():
            raise SettingsError("adopting other settings needs a reason")
        (record, version), way = self._read(), Way.of(recipe)
        changes = record.ways[-1].changes_to(way) if record.ways else []
        if record.ways and not changes:
            return None
        self._write((*record.ways, way := way.changed(reason=reason.strip(), changes=tuple(changes))), version)
        return way

    @property
    def _key(self) -> str:
        return f"{COLLECTIONS}/{self.name}.json"

    def _read(self) -> tuple[_Record, str]:
        content, version = self.store.read(self._key)
        if content is None:
            return _Record(), version
        try:
            if (stored := json.loads(content))["format_version"] > 1:
                raise NewerFormat(self.store.location(self._key), stored["format_version"])
            return _Record.model_validate(stored), version
        except (ValueError, KeyError, TypeError):
            raise SettingsError(
                f"{self.store.location(self._key)} is damaged; put it back, or delete it and the next product's "
                "settings become the collection's"
            ) from None

    def _write(self, ways: tuple[Way, ...], version: str) -> None:
        self.store.write(self._key, _Record(ways=ways).model_dump_json().encode(), version)


@contextmanager
def retrying() -> Iterator[None]:
    """For runs of held granules, on which any method may be tried."""
    token = _retrying.set(True)
    try:
        yield
    finally:
        _retrying.reset(token)


def check_collection(out: str, settings: Settings) -> None:
    """At the start of a run. An output that cannot be read is left to the run, which tries again and reports it."""
    if not _retrying.get():
        collection = Collection(open_store(out, settings), settings.collection)
        with suppress(OSError):
            within(settings.retries.store_seconds, "the look at the collection", lambda: collection.check(settings))


def _changes(old: tuple[tuple[str, Given], ...], new: tuple[tuple[str, Given], ...]) -> list[str]:
    before, after = (" then ".join(method for method, _ in trials) or "none" for trials in (old, new))
    if before != after:
        return [f"the method from {before} to {after}"]
    found = []
    for (method, was), (_, now) in zip(old, new, strict=True):
        if was != now and method in METHODS:  # Only then are the defaults needed, which loads the method.
            usual = parse_parameters(method, {})
            found += _differing(_filled(usual, was), _filled(usual, now))
    return found


def _filled(usual: Model, given: Given) -> Given:
    """Every parameter, in one spelling. One that this release no longer has is left out."""
    known = {name: value for name, value in given.items() if name in type(usual).model_fields}
    return type(usual).model_validate(known).model_dump(mode="json")


def _differing(old: Given, new: Given) -> list[str]:
    return [f"{name} from {old[name]} to {new[name]}" for name in old if old[name] != new[name]]


def _listed(bands: list[str]) -> str:
    platforms: dict[str, list[str]] = defaultdict(list)
    for band in bands:
        platform, name = band.split()
        platforms[platform].append(name)
    return " and ".join(f"{platform} {' '.join(names)}" for platform, names in platforms.items())
