"""A static STAC catalogue of what is published: a root, a Collection for each of ours, and a Catalog for each day.

Its Items are copies of the provenance files, less the bulky record. Those files are never changed, so a copy is also
where an earlier release's product gets its footprint. Each day keeps a digest of its listing, and is left alone while
that holds.
"""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pystac

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.instrument import DISK_SIZE, agri_geometry
from destripe_core.agri.names import GranuleName
from destripe_core.agri.projection import Projection

from ..granule.footprint import footprint
from ..granule.provenance import Provenance
from ..granule.tools import header_of
from ..layout import CATALOG, PROVENANCE, PUBLISHED, QUICKLOOK, ROOT_CATALOG, NewerFormat, collection_key, href
from ..settings import Settings
from ..storage import Entry, Store
from ..text import describe

FORMAT_VERSION = 1
_VERSION, _SUMMARY = "destripe:format_version", "destripe:summary"
_JSON, _GEOJSON = "application/json", "application/geo+json"
Json = dict[str, Any]


@dataclass
class Catalogued:
    """`problems` names the products that could not be listed."""

    location: str
    items: int = 0
    problems: list[str] = field(default_factory=list)


def refresh_catalog(store: Store, settings: Settings, *, delete_stale: bool = False) -> Catalogued:
    """What is no longer published is no longer linked. Only with `delete_stale` are its files deleted too."""
    _read(store, ROOT_CATALOG)
    result, wanted, collections = Catalogued(store.location(ROOT_CATALOG)), set[str](), []
    for collection, days in sorted(_published(store).items()):
        summaries = {
            _day_key(day): _refresh_day(store, collection, day, days[day], settings, result) for day in sorted(days)
        }
        wanted |= {_item_key(entry.key) for entries in days.values() for entry in entries}
        if summaries := {key: summary for key, summary in summaries.items() if summary["items"]}:
            collections.append(collection_key(collection))
            _write(store, collections[-1], _collection(collection, summaries), ROOT_CATALOG, child=list(summaries))
            result.items += sum(summary["items"] for summary in summaries.values())
            wanted |= {collections[-1], *summaries}
    root = pystac.Catalog(
        "agri-destripe", "Destriped FY-4 AGRI Level-1 granules", extra_fields={_VERSION: FORMAT_VERSION}
    )
    _write(store, ROOT_CATALOG, root.to_dict(include_self_link=False), None, child=collections)
    if delete_stale:
        for entry in [entry for entry in store.list(CATALOG) if entry.key not in wanted]:
            store.delete(entry.key, entry.version)
    return result


def _published(store: Store) -> dict[str, dict[str, list[Entry]]]:
    """The provenance files that have a product, by collection and by the day's folder."""
    entries = {entry.key: entry for entry in store.list(PUBLISHED)}
    found: dict[str, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for key in sorted(entries):
        day, _, file_name = key.removeprefix(f"{PUBLISHED}/").rpartition("/")
        if GranuleName.parse(file_name) and key + PROVENANCE in entries:
            found[day.partition("/")[0]][day].append(entries[key + PROVENANCE])
    return found


def _refresh_day(
    store: Store, collection: str, day: str, entries: list[Entry], settings: Settings, result: Catalogued
) -> Json:
    """Returns the day's summary: the number of its Items, and their extent."""
    key = _day_key(day)
    listing = hashlib.sha256(json.dumps([(entry.key, entry.version) for entry in entries]).encode()).hexdigest()
    summary: Json = _read(store, key).get(_SUMMARY, {})
    if summary.get("listing") == listing:
        return summary
    items = {}
    for entry in entries:
        try:
            items[_item_key(entry.key)] = _item(store, entry.key, collection, settings)
        except (BadGranule, FileNotFoundError) as error:
            result.problems.append(f"{store.location(entry.key.removesuffix(PROVENANCE))}: {describe(error)}")
    for item_key, item in items.items():
        _write(store, item_key, item, key, collection=[collection_key(collection)])
    times = [item["properties"][end] for item in items.values() for end in ("start_datetime", "end_datetime")]
    times.sort(key=datetime.fromisoformat)
    summary = {
        "listing": listing if len(items) == len(entries) else None,
        "items": len(items),
        "interval": times[:1] + times[-1:],
        "bbox": _union([item["bbox"] for item in items.values() if "bbox" in item]),
    }
    catalog = pystac.Catalog(day.replace("/", "-"), f"The slots of {day}", extra_fields={_SUMMARY: summary})
    _write(store, key, catalog.to_dict(include_self_link=False), collection_key(collection), item=list(items))
    return summary


def _item(store: Store, provenance: str, collection: str, settings: Settings) -> Json:
    stored, product, key = store.read(provenance)[0], provenance.removesuffix(PROVENANCE), _item_key(provenance)
    if stored is None or Provenance.parse(stored) is None:
        raise BadGranule("its provenance is damaged")
    item: Json = json.loads(stored)
    del item["properties"]["destripe:record"]
    if "collection" not in item:
        item |= _footprint_of_an_older_product(store, product, settings)
    item["assets"]["provenance"] = {"type": _GEOJSON, "roles": ["metadata"]}
    for name, target in (("data", product), ("quicklook", product + QUICKLOOK), ("provenance", provenance)):
        item["assets"][name]["href"] = href(target, seen_from=key)
    return item | {"collection": collection}


def _footprint_of_an_older_product(store: Store, key: str, settings: Settings) -> Json:
    """A disk's follows from its name. A strip's height is only in the file, which is fetched for it."""
    name = GranuleName.parse(key.rpartition("/")[2])
    if name and name.region == "DISK" and name.longitude_degrees is not None:
        side = DISK_SIZE[name.resolution]
        return footprint(Projection(name.longitude_degrees), agri_geometry(name.resolution), (side, side))
    header = header_of(store.location(key), settings)
    return footprint(header.projection, header.geometry, header.shape)


def _collection(name: str, days: dict[str, Json]) -> Json:
    times = sorted(datetime.fromisoformat(time) for day in days.values() for time in day["interval"])
    extent = pystac.Extent(
        pystac.SpatialExtent([_union([day["bbox"] for day in days.values()])]),
        pystac.TemporalExtent([[times[0], times[-1]]]),
    )
    collection = pystac.Collection(
        name, f"Destriped FY-4 AGRI Level-1 granules, collection {name}", extent, license="other"
    )
    return collection.to_dict(include_self_link=False)


def _union(boxes: list[list[float]]) -> list[float]:
    """With one that crosses 180°, or with none at all, it has every longitude."""
    west, south, east, north = zip(*(boxes or [[-180, -90, 180, 90]]), strict=True)
    if any(box[0] > box[2] for box in boxes):
        return [-180, min(south), 180, max(north)]
    return [min(west), min(south), max(east), max(north)]


def _day_key(day: str) -> str:
    return f"{CATALOG}/{day}/day.json"


def _item_key(provenance: str) -> str:
    return CATALOG + provenance.removeprefix(PUBLISHED).removesuffix(f".HDF{PROVENANCE}") + ".json"


def _read(store: Store, key: str) -> Json:
    """Empty if it is missing or damaged."""
    with suppress(ValueError, AttributeError, TypeError):
        stored: Json = json.loads(store.read(key)[0] or b"")
        if stored.get(_VERSION, FORMAT_VERSION) > FORMAT_VERSION:
            raise NewerFormat(store.location(key), stored[_VERSION])
        return stored
    return {}


def _write(store: Store, key: str, content: Json, parent: str | None, **links: list[str]) -> None:
    """`links` are the keys that it leads to, by their relation."""
    links = {"root": [ROOT_CATALOG], "parent": [parent] if parent else [], **links}
    content["links"] = [
        {"rel": relation, "href": href(target, seen_from=key), "type": _GEOJSON if relation == "item" else _JSON}
        for relation, targets in links.items()
        for target in targets
    ]
    if store.read(key)[0] != (text := json.dumps(content).encode()):
        store.write(key, text)
