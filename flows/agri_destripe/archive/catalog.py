"""A static STAC catalogue of what is published: a root, a Collection for each of ours, and a Catalog for each day.

Its Items are copies of the provenance files, less the bulky record. Those files are never changed, so a copy is also
where an earlier release's product gets its footprint. Each day notes the version of every provenance that it has
copied, so only what has changed is read.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

import pystac

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.footprint import footprint
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import DISK_SIZE, agri_geometry
from destripe_core.agri.names import GranuleName
from destripe_core.agri.projection import Projection

from ..layout import CATALOG, LEDGER, PROVENANCE, PUBLISHED, QUICKLOOK, ROOT_CATALOG, Place, collection_key, href
from ..provenance import Provenance
from ..storage import Conflict, Entry, Store
from ..text import describe
from .catalog_files import DESCRIPTION, FORMAT_VERSION, GEOJSON, SUMMARY, VERSION, CatalogFile, Json, NotOurs, day_key

Value = TypeVar("Value")
_ROUNDS = 12
_GLOBE = [-180.0, -90.0, 180.0, 90.0]


@dataclass
class Catalogue:
    """Brings the catalogue of an output up to date. It is safe beside others that do the same.

    Attributes:
        read_header: Of the product at a location.
        problems: What could not be listed, and why.
        wanted: The keys of all that it has found to belong in the catalogue.
    """

    store: Store
    read_header: Callable[[str], Header]
    problems: list[str] = field(default_factory=list)
    wanted: set[str] = field(default_factory=set)

    def exists(self) -> bool:
        with suppress(NotOurs):
            return bool(CatalogFile.read(self.store, ROOT_CATALOG).content)
        return False

    def refresh(self) -> int:
        """List all that is published and nothing else, and return how many that is. Raises `NotOurs` for the root."""

        def refresh_all() -> int:
            root, counts = CatalogFile.read(self.store, ROOT_CATALOG), {}
            self.problems.clear()
            for name in self._collections():
                try:
                    counts[collection_key(name)] = self._refresh_collection(name)
                except NotOurs as error:
                    self.problems.append(str(error))
            _write_root(root, [key for key, count in counts.items() if count])
            return sum(counts.values())

        return _until_unopposed(refresh_all)

    def add(self, place: Place) -> None:
        """Refresh the day of a granule that has been published. That costs the same however large the catalogue is."""

        def add_day() -> None:
            collection = CatalogFile.read(self.store, collection_key(place.collection))
            root = CatalogFile.read(self.store, ROOT_CATALOG)
            day = CatalogFile.read(self.store, day_key(place.day))
            if (extent := self._refresh_day(day, place.day, self._published(place.day)[place.day]))["items"]:
                extents = [extent, *_extent_of(collection.content)]
                _write_collection(collection, place.collection, extents, {day.key, *collection.children})
                _write_root(root, {collection.key, *root.children})

        _until_unopposed(add_day)

    def delete_stale(self) -> Iterator[str]:
        """After `refresh`, delete those of our files that it no longer links. Yields the keys that are left."""
        yield from (links := set(self.store.links(CATALOG)) - {CATALOG})
        for entry in [entry for entry in self.store.list(CATALOG, links) if entry.key not in self.wanted | links]:
            try:
                stale = CatalogFile.read(self.store, entry.key)
            except NotOurs:
                yield entry.key
                continue
            if not self._has_come_since(entry.key):
                self.store.delete(entry.key, stale.version)

    def _has_come_since(self, key: str) -> bool:
        """Whether a watcher has meanwhile published what a file stands for."""
        folder, _, file_name = (PUBLISHED + key.removeprefix(CATALOG)).rpartition("/")
        named = "" if key.endswith(("/day.json", "/collection.json")) else file_name.removesuffix(".json")
        return any(GranuleName.parse(entry.key.rpartition("/")[2]) for entry in self.store.list(folder, named=named))

    def _collections(self) -> list[str]:
        """A link that has no ledger of its own is an alias, and no collection."""
        recorded = set(self.store.folders(LEDGER))
        folders = self.store.folders(PUBLISHED)
        return sorted(name for name in folders if name in recorded or not self._is_link(f"{PUBLISHED}/{name}"))

    def _is_link(self, key: str) -> bool:
        return next(self.store.links(key), None) == key

    def _published(self, folder: str) -> dict[str, list[Entry]]:
        """The provenance files that have a product in its right place, by the day's folder."""
        entries = {entry.key: entry for entry in self.store.list(f"{PUBLISHED}/{folder}")}
        found: dict[str, list[Entry]] = defaultdict(list)
        for key in sorted(entries):
            day, _, file_name = key.removeprefix(f"{PUBLISHED}/").rpartition("/")
            name = GranuleName.parse(file_name)
            if name and Place(day.partition("/")[0], name).day == day and key + PROVENANCE in entries:
                found[day].append(entries[key + PROVENANCE])
        return found

    def _refresh_collection(self, name: str) -> int:
        collection, days = CatalogFile.read(self.store, collection_key(name)), {}
        for day, entries in sorted(self._published(name).items()):
            try:
                summary = self._refresh_day(CatalogFile.read(self.store, day_key(day)), day, entries)
            except NotOurs as error:
                self.problems.append(str(error))
                continue
            if summary["items"]:
                days[day_key(day)] = summary
        if days:
            _write_collection(collection, name, list(days.values()), days)
            self.wanted |= {collection.key, *days}
        return sum(summary["items"] for summary in days.values())

    def _refresh_day(self, file: CatalogFile, day: str, entries: list[Entry]) -> Json:
        """Returns the day's summary: the number of its Items, and their extent."""
        known, copied, name = file.content.get(SUMMARY, {}).get("copied", {}), {}, day.partition("/")[0]
        for entry in entries:
            file_name = entry.key.rpartition("/")[2]
            try:
                is_current = known.get(file_name, {}).get("version") == entry.version
                copied[file_name] = known[file_name] if is_current else self._copy_item(entry, name, file.key)
            except (BadGranule, FileNotFoundError, NotOurs) as error:
                self.problems.append(f"{self.store.location(entry.key.removesuffix(PROVENANCE))}: {describe(error)}")
        items = [_item_key(f"{PUBLISHED}/{day}/{file_name}") for file_name in copied]
        summary = {"items": len(items), **_joined(copied.values()), "copied": copied}
        catalog = pystac.Catalog(day.replace("/", "-"), f"The slots of {day}", extra_fields={SUMMARY: summary})
        file.replace(catalog.to_dict(include_self_link=False), collection_key(name), item=items)
        self.wanted |= set(items)
        return summary

    def _copy_item(self, provenance: Entry, collection: str, parent: str) -> Json:
        """Returns what its day notes of it."""
        file = CatalogFile.read(self.store, _item_key(provenance.key))
        stored, product = self.store.read(provenance.key)[0], provenance.key.removesuffix(PROVENANCE)
        if stored is None or Provenance.parse(stored) is None:
            raise BadGranule("its provenance is damaged")
        item: Json = json.loads(stored)
        del item["properties"]["destripe:record"]
        if "collection" not in item:
            item |= _footprint_of_an_older_product(self.store, product, self.read_header)
        item["assets"]["provenance"] = {"type": GEOJSON, "roles": ["metadata"]}
        for name, target in (("data", product), ("quicklook", product + QUICKLOOK), ("provenance", provenance.key)):
            item["assets"][name]["href"] = href(target, seen_from=file.key)
        file.replace(item | {"collection": collection}, parent, collection=[collection_key(collection)])
        interval = [item["properties"]["start_datetime"], item["properties"]["end_datetime"]]
        return {"version": provenance.version, "interval": interval, "bbox": item.get("bbox")}


def _until_unopposed(attempt: Callable[[], Value]) -> Value:
    for _ in range(_ROUNDS - 1):
        with suppress(Conflict):
            return attempt()
    return attempt()


def _footprint_of_an_older_product(store: Store, key: str, read_header: Callable[[str], Header]) -> Json:
    """A disk's follows from its name. A strip's height is only in the file, which is fetched for it."""
    name = GranuleName.parse(key.rpartition("/")[2])
    if name and name.region == "DISK" and name.longitude_degrees is not None:
        side = DISK_SIZE[name.resolution]
        return footprint(Projection(name.longitude_degrees), agri_geometry(name.resolution), (side, side))
    header = read_header(store.location(key))
    return footprint(header.projection, header.geometry, header.shape)


def _write_root(file: CatalogFile, collections: Iterable[str]) -> None:
    root = pystac.Catalog("agri-destripe", DESCRIPTION, extra_fields={VERSION: FORMAT_VERSION})
    file.replace(root.to_dict(include_self_link=False), None, child=sorted(collections))


def _write_collection(file: CatalogFile, name: str, extents: list[Json], days: Iterable[str]) -> None:
    whole = _joined(extents)
    extent = pystac.Extent(
        pystac.SpatialExtent([whole["bbox"] or _GLOBE]),
        pystac.TemporalExtent([[datetime.fromisoformat(time) for time in whole["interval"]]]),
    )
    collection = pystac.Collection(name, f"{DESCRIPTION}, collection {name}", extent, license="other")
    file.replace(collection.to_dict(include_self_link=False), ROOT_CATALOG, child=sorted(days))


def _extent_of(collection: Json) -> list[Json]:
    if not collection:
        return []
    extent = collection["extent"]
    return [{"bbox": extent["spatial"]["bbox"][0], "interval": extent["temporal"]["interval"][0]}]


def _joined(extents: Iterable[Json]) -> Json:
    extents = list(extents)
    times = sorted((time for extent in extents for time in extent["interval"]), key=datetime.fromisoformat)
    boxes = [extent["bbox"] for extent in extents if extent["bbox"]]
    return {"interval": times[:1] + times[-1:], "bbox": union(boxes) if boxes else None}


def union(boxes: list[list[float]]) -> list[float]:
    """The narrowest box round all. One that crosses 180° has its west greater than its east."""

    def width(west: float, east: float) -> float:
        return east - west if west <= east else east - west + 360

    def reach(west: float) -> tuple[float, float]:
        """How far east of `west` the boxes go, and the longitude there."""
        return max(((box[0] - west) % 360 + width(box[0], box[2]), box[2]) for box in boxes)

    (span, east), west = min((reach(west), west) for west in {box[0] for box in boxes})
    south, north = min(box[1] for box in boxes), max(box[3] for box in boxes)
    return [west, south, east, north] if span < 360 else [-180, south, 180, north]


def _item_key(provenance: str) -> str:
    return CATALOG + provenance.removeprefix(PUBLISHED).removesuffix(f".HDF{PROVENANCE}") + ".json"
