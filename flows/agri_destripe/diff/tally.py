"""Adding up what the granules show, one at a time. No image is kept but the worst one's detail."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from destripe_core.agri.instrument import Channel
from destripe_core.agri.names import GranuleName
from destripe_core.difference import Difference, View
from destripe_core.figures.difference import Sheet
from destripe_core.records import ProductRecord

from .records import Change, Kind, changes_between
from .report import BandSummary, Changed


@dataclass
class ChangeTally:
    """By satellite, since one band number is not one band on both."""

    _granules: Counter[tuple[str, Change]] = field(default_factory=Counter)
    _bands: dict[tuple[str, Change], set[str]] = field(default_factory=lambda: defaultdict(set))

    def add(self, platform: str, a: ProductRecord, b: ProductRecord) -> None:
        """Of two different granules, only the settings and the software can be compared."""
        is_one_granule = a.granule == b.granule
        for change, bands in changes_between(a, b).items():
            if is_one_granule or change.kind != "outcomes":
                self._granules[platform, change] += is_one_granule
                self._bands[platform, change].update(bands)

    def of_kind(self, kind: Kind) -> list[Changed]:
        return [
            Changed(
                name=change.name, platform=platform, bands=tuple(sorted(self._bands[platform, change])),
                a=json.loads(change.a), b=json.loads(change.b), granules=granules,
            )
            for (platform, change), granules in sorted(self._granules.items())
            if change.kind == kind
        ]  # fmt: skip


@dataclass
class _Band:
    channel: Channel
    granules: int = 0
    total: Difference = field(default_factory=Difference)
    worst_granule: str | None = None
    worst_rms: float = 0.0


@dataclass
class BandTally:
    """Kelvin and reflectance cannot be ranked together, so each unit has its own worst granule."""

    _bands: dict[tuple[str, int, str], _Band] = field(default_factory=dict)
    _worst: dict[str, tuple[float, Sheet]] = field(default_factory=dict)

    def include(self, name: GranuleName, channel: Channel) -> _Band:
        return self._bands.setdefault((name.platform, name.resolution, channel.name), _Band(channel))

    def add(self, name: GranuleName, channel: Channel, found: Difference, view: View) -> None:
        band, unit = self.include(name, channel), _unit(channel)
        band.granules += 1
        band.total += found
        if found.rms > band.worst_rms:
            band.worst_granule, band.worst_rms = str(name), found.rms
        if found.changed and (unit not in self._worst or found.rms > self._worst[unit][0]):
            title = f"{name.label}, {channel.name} ({channel.wavelength_um:g} µm)"
            figures = f"mean {found.mean:+.2g}, rms {found.rms:.3g}, largest {found.largest:.3g} {unit}"
            self._worst[unit] = found.rms, Sheet(f"{title}: {figures}", unit, view)

    def sheets(self) -> list[Sheet]:
        return [self._worst[unit][1] for unit in sorted(self._worst)]

    def summaries(self) -> list[BandSummary]:
        return [
            BandSummary(
                platform=platform, resolution=resolution, band=name, wavelength_um=band.channel.wavelength_um,
                unit=_unit(band.channel), granules=band.granules, mean=band.total.mean, rms=band.total.rms,
                largest=band.total.largest, pixels=band.total.pixels, changed_pixels=band.total.changed,
                pixels_only_in_a=band.total.only_in_a, pixels_only_in_b=band.total.only_in_b,
                worst_granule=band.worst_granule, worst_rms=band.worst_rms,
            )
            for (platform, resolution, name), band in sorted(self._bands.items())
        ]  # fmt: skip


def _unit(channel: Channel) -> str:
    return "K" if channel.infrared else "reflectance"
