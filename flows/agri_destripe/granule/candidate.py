"""A product that is written, and not yet published."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from destripe_core.agri.header import Header
from destripe_core.records import ProductRecord


@dataclass(frozen=True)
class Candidate:
    """A product file that has been read back and found whole, and its footprint as a STAC Item gives that."""

    path: Path
    sha256: str
    size: int
    header: Header
    record: ProductRecord
    quicklook: bytes
    footprint: dict[str, Any]
