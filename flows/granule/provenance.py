"""The STAC Item beside a product: its record, plus times, the Prefect run and checksums."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import quote

from destripe_core.records import BandOutcome, ProductRecord

from ..layout import QUICKLOOK, NewerFormat, collection_key, href
from .products import Candidate

FORMAT_VERSION = 3
_EXTENSIONS = [
    "https://stac-extensions.github.io/processing/v1.2.0/schema.json",
    "https://stac-extensions.github.io/file/v2.1.0/schema.json",
]
_SHA256_MULTIHASH = "1220"
_ARRIVAL = ("destripe:arrived", "destripe:first_seen")


class Arrival(NamedTuple):
    """When an input was `stored`, by its store's clock. That may tell only seconds; ties go by when it was `seen`."""

    stored: datetime
    seen: datetime


@dataclass(frozen=True)
class Origin:
    """The circumstances of one run."""

    collection: str
    source: str
    started: datetime
    flow_run: str | None
    arrival: Arrival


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
            times = [properties[name] for name in _ARRIVAL if name in properties]
            return cls(
                ProductRecord.model_validate(properties["destripe:record"]),
                properties["destripe:source"],
                datetime.fromisoformat(properties["destripe:started"]),
                properties["destripe:revision"],
                assets["data"]["file:checksum"].removeprefix(_SHA256_MULTIHASH),
                assets["data"]["file:size"],
                assets["quicklook"]["file:checksum"].removeprefix(_SHA256_MULTIHASH),
                Arrival(*map(datetime.fromisoformat, times)) if times else None,
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            return None

    def describes(self, quicklook: bytes | None) -> bool:
        return quicklook is not None and hashlib.sha256(quicklook).hexdigest() == self.quicklook_sha256


def stac_item(candidate: Candidate, key: str, origin: Origin, previous: Provenance | None = None) -> bytes:
    """For the product at `key`. `previous` is the Item that this one replaces."""
    file_name = key.rpartition("/")[2]
    header, record, now = candidate.header, candidate.record, datetime.now(UTC)
    revision = previous.revision if previous else 1
    if previous and previous.record.input_sha256 != record.input_sha256:
        revision += 1
    corrected = [f"{band.band} by {band.method}" for band in record.bands if band.outcome is BandOutcome.CORRECTED]
    properties: dict[str, Any] = {
        "platform": header.name.platform.lower().replace("fy", "fy-"),
        "instruments": ["agri"],
        "gsd": header.name.resolution,
        "datetime": _time(header.start),
        "start_datetime": _time(header.start),
        "end_datetime": _time(header.end),
        "created": _time(now),
        "processing:datetime": _time(now),
        "processing:level": "L1",
        "processing:lineage": f"Destriped: {', '.join(corrected) or 'no band was changed'}",
        "processing:software": record.software,
        "destripe:format_version": FORMAT_VERSION,
        "destripe:collection": origin.collection,
        "destripe:source": origin.source,
        "destripe:started": _time(origin.started),
        **dict(zip(_ARRIVAL, map(_time, origin.arrival), strict=True)),
        "destripe:flow_run": origin.flow_run,
        "destripe:revision": revision,
        "destripe:uncorrected_bands": [band.band for band in record.bands if band.outcome is BandOutcome.PASSTHROUGH],
        "destripe:flagged_bands": [band.band for band in record.bands if band.flagged],
        "destripe:record": record.model_dump(mode="json"),
    }
    picture = hashlib.sha256(candidate.quicklook).hexdigest(), len(candidate.quicklook)
    collection = href(collection_key(origin.collection), seen_from=key)
    # Written out, since importing pystac would add 2% to a run. The tests have pystac validate it.
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _EXTENSIONS,
        "id": record.granule.removesuffix(".HDF"),
        "collection": origin.collection,
        **candidate.footprint,
        "properties": properties,
        "links": [{"rel": "collection", "href": collection, "type": "application/json"}],
        "assets": {
            "data": _asset(file_name, "application/x-hdf5", "data", candidate.sha256, candidate.size),
            "quicklook": _asset(file_name + QUICKLOOK, "image/png", "overview", *picture),
        },
    }
    return json.dumps(item, indent=1).encode()


def _asset(file_name: str, media_type: str, role: str, sha256: str, size: int) -> dict[str, object]:
    checksum = {"file:checksum": _SHA256_MULTIHASH + sha256, "file:size": size}
    return {"href": f"./{quote(file_name)}", "type": media_type, **checksum, "roles": [role]}


def _time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
