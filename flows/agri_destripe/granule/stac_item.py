"""Writing the provenance of a product or a candidate."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from destripe_core.records import BandOutcome

from ..layout import QUICKLOOK, collection_key, href
from ..provenance import ARRIVAL, FORMAT_VERSION, SHA256_MULTIHASH, Arrival, Provenance
from .candidate import Candidate

_EXTENSIONS = [
    "https://stac-extensions.github.io/processing/v1.2.0/schema.json",
    "https://stac-extensions.github.io/file/v2.1.0/schema.json",
]


@dataclass(frozen=True)
class Origin:
    """The circumstances of one run."""

    collection: str
    source: str
    started: datetime
    flow_run: str | None
    arrival: Arrival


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
        **dict(zip(ARRIVAL, map(_time, origin.arrival), strict=True)),
        "destripe:flow_run": origin.flow_run,
        "destripe:revision": revision,
        "destripe:uncorrected_bands": [band.band for band in record.bands if band.outcome is BandOutcome.PASSTHROUGH],
        "destripe:flagged_bands": [band.band for band in record.bands if band.flagged],
        "destripe:record": record.model_dump(mode="json"),
    }
    picture = hashlib.sha256(candidate.quicklook).hexdigest(), len(candidate.quicklook)
    collection = href(collection_key(origin.collection), seen_from=key)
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
    checksum = {"file:checksum": SHA256_MULTIHASH + sha256, "file:size": size}
    return {"href": f"./{quote(file_name)}", "type": media_type, **checksum, "roles": [role]}


def _time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
