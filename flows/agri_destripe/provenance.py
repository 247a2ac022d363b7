"""The STAC Item beside a product: its record, plus times, the Prefect run and checksums."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from destripe_core.records import ProductRecord

from .layout import NewerFormat

FORMAT_VERSION = 3
SHA256_MULTIHASH = "1220"
ARRIVAL = ("destripe:arrived", "destripe:first_seen")


class Arrival(NamedTuple):
    """When an input was `stored`, by its store's clock. That may tell only seconds; ties go by when it was `seen`."""

    stored: datetime
    seen: datetime


@dataclass(frozen=True)
class Provenance:
    """What the service needs back from a stored Item."""

    record: ProductRecord
    source: str
    started: datetime
    revision: int
    product_sha256: str
    product_size: int
    quicklook_sha256: str
    arrival: Arrival | None

    @classmethod
    def parse(cls, stored: bytes | None) -> Provenance | None:
        """None for a missing or damaged Item."""
        try:
            item = json.loads(stored or b"")
            properties, assets = item["properties"], item["assets"]
            if (version := properties["destripe:format_version"]) > FORMAT_VERSION:
                raise NewerFormat("the provenance", version)
            times = [properties[name] for name in ARRIVAL if name in properties]
            return cls(
                ProductRecord.model_validate(properties["destripe:record"]),
                properties["destripe:source"],
                datetime.fromisoformat(properties["destripe:started"]),
                properties["destripe:revision"],
                assets["data"]["file:checksum"].removeprefix(SHA256_MULTIHASH),
                assets["data"]["file:size"],
                assets["quicklook"]["file:checksum"].removeprefix(SHA256_MULTIHASH),
                Arrival(*map(datetime.fromisoformat, times)) if times else None,
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            return None

    def describes(self, quicklook: bytes | None) -> bool:
        return quicklook is not None and hashlib.sha256(quicklook).hexdigest() == self.quicklook_sha256
