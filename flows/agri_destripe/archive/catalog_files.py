"""The files of the catalogue. Others may keep theirs in the same places, and only ours are replaced or deleted."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..layout import CATALOG, ROOT_CATALOG, NewerFormat, collection_key, href
from ..storage import Store

FORMAT_VERSION = 1
VERSION, SUMMARY = "destripe:format_version", "destripe:summary"
DESCRIPTION = "Destriped FY-4 AGRI Level-1 granules"
JSON, GEOJSON = "application/json", "application/geo+json"
Json = dict[str, Any]


class NotOurs(Exception):
    def __str__(self) -> str:
        return f"{self.args[0]} was not written by agri-destripe, and is left as it is"


@dataclass(frozen=True)
class CatalogFile:
    """One of ours as it was read. `content` is empty if there is none yet."""

    store: Store
    key: str
    content: Json
    version: str

    @classmethod
    def read(cls, store: Store, key: str) -> CatalogFile:
        """Raises `NotOurs` if another's file lies there."""
        stored, version = store.read(key)
        if stored is None:
            return cls(store, key, {}, version)
        with suppress(ValueError, AttributeError, TypeError, KeyError):
            if _is_ours(key, content := json.loads(stored)):
                if content.get(VERSION, FORMAT_VERSION) > FORMAT_VERSION:
                    raise NewerFormat(store.location(key), content[VERSION])
                return cls(store, key, content, version)
        raise NotOurs(store.location(key))

    def replace(self, content: Json, parent: str | None, **links: list[str]) -> None:
        """`links` are the keys that it leads to, by their relation. Raises `Conflict` if a rival was quicker."""
        links = {"root": [ROOT_CATALOG], "parent": [parent] if parent else [], **links}
        content["links"] = [
            {"rel": relation, "href": href(target, seen_from=self.key), "type": GEOJSON if relation == "item" else JSON}
            for relation, targets in links.items()
            for target in targets
        ]
        if json.loads(text := json.dumps(content)) != self.content:
            self.store.write(self.key, text.encode(), self.version)

    @property
    def children(self) -> list[str]:
        folder = self.key.rpartition("/")[0]
        below = (link["href"].removeprefix("./") for link in self.content.get("links", ()) if link["rel"] == "child")
        return [f"{folder}/{path}".lstrip("/") for path in below]


def day_key(day: str) -> str:
    return f"{CATALOG}/{day}/day.json"


def _is_ours(key: str, content: Json) -> bool:
    """It bears our mark, and lies where we would put it. So someone's copy in another folder is theirs."""
    if key == ROOT_CATALOG:
        return VERSION in content
    if content["type"] == "Collection":
        return key == collection_key(content["id"]) and content["description"].startswith(DESCRIPTION)
    if content["type"] == "Catalog":
        return SUMMARY in content and key.replace("/", "-") == day_key(content["id"]).replace("/", "-")
    in_place = key.startswith(f"{CATALOG}/{content['collection']}/FY") and key.endswith(f"{content['id']}.json")
    return in_place and VERSION in content["properties"]
