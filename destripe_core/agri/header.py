"""A granule's description, apart from the reader so that it can be passed around without loading HDF5."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from destripe_core.agri.instrument import Channel
from destripe_core.agri.names import GranuleName
from destripe_core.agri.projection import Projection
from destripe_core.geometry import ScanGeometry


@dataclass(frozen=True)
class Header:
    """What a granule is, known without reading any pixels. Without a longitude it has no `projection`."""

    name: GranuleName
    start: datetime
    end: datetime
    shape: tuple[int, int]
    geometry: ScanGeometry
    channels: tuple[Channel, ...]
    is_product: bool
    projection: Projection | None = None

    def channel(self, band: str) -> Channel:
        """By its name, such as C09. Raises KeyError if the granule lacks it."""
        return {channel.name: channel for channel in self.channels}[band]
