"""Where things lie in an output store. Every part of a key comes from a parsed name or a checked setting."""

from __future__ import annotations

import posixpath
from dataclasses import dataclass
from urllib.parse import quote

from destripe_core.agri.names import GranuleName

PROVENANCE, QUICKLOOK = ".json", ".png"
LEDGER, CAMPAIGNS, CHANGES, STATE = "ledger", "campaigns", "changes", "state"
PUBLISHED, QUARANTINE, SUPERSEDED, CATALOG = "published", "quarantine", "superseded", "catalog"
COLLECTIONS, ROOT_CATALOG = "collections", "catalog.json"
OUTPUT_FOLDERS = (PUBLISHED, QUARANTINE, SUPERSEDED, CATALOG, "names", LEDGER, CAMPAIGNS, CHANGES, STATE, COLLECTIONS)


class NewerFormat(Exception):
    """A stored file that only a later release can read. It is never overwritten."""

    def __str__(self) -> str:
        return f"{self.args[0]} has format version {self.args[1]}; a newer release can read it"


def collection_key(collection: str) -> str:
    return f"{CATALOG}/{collection}/collection.json"


def href(target: str, *, seen_from: str) -> str:
    """The relative link from one key to another."""
    path = posixpath.relpath(f"/{target}", posixpath.dirname(f"/{seen_from}"))
    return quote(path if path.startswith(".") else f"./{path}")


@dataclass(frozen=True)
class Place:
    """The keys of one granule in one collection. `file_name` is any spelling of the granule's name."""

    collection: str
    granule: GranuleName

    @property
    def day(self) -> str:
        return f"{self.collection}/{self.granule.platform}/{self.granule.start:%Y/%m/%d}"

    @property
    def name_claim(self) -> str:
        """Holds the file name under which the granule is published: that of its first delivery."""
        return f"names/{self.day}/{self.granule}.name"

    @property
    def repeats(self) -> str:
        """Says when bytes that had a product already were last delivered."""
        return f"names/{self.day}/{self.granule}.repeats"

    @property
    def pruned(self) -> str:
        """Is there if products of that day were deleted on purpose under ledger version 2."""
        return f"names/{self.day}/pruned"

    def published(self, file_name: str) -> str:
        return f"{PUBLISHED}/{self.day}/{file_name}"

    def quarantined(self, file_name: str, input_sha256: str) -> str:
        return f"{QUARANTINE}/{self.day}/{input_sha256[:16]}/{file_name}"

    def superseded(self, file_name: str, sha256: str) -> str:
        return f"{SUPERSEDED}/{self.day}/{sha256[:16]}/{file_name}"
