"""Opening a file: its header, its tables and, of a product, its record. No pixel is read."""

from __future__ import annotations

from dataclasses import dataclass

from destripe_core.agri import product
from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.agri.granule import Granule
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel

from ..granule.bands import check_first_methods, selected_channels
from ..settings import Settings, SettingsError
from .bands import Band, PendingBand, StoredBand, warn
from .calibration import Calibration, calibration_of
from .source import Source


@dataclass(frozen=True)
class Opened:
    source: Source
    header: Header
    bands: dict[Band, Calibration]


def open_bands(
    location: str, settings: Settings, calibration: str | None, *, masked: bool = True, has_own_settings: bool = False
) -> Opened:
    """`has_own_settings` says that the caller chose settings for this very file, which a product could not follow."""
    source = Source(location, settings)
    with source.granule() as granule:
        header = granule.header
        if header.is_product and has_own_settings:
            raise SettingsError(
                f"{source.entry.key} is already a product, so settings= and config= cannot change it; leave them out, "
                "or open its input, which `agri-destripe restore` gives back"
            )
        bands = _product_bands(source, granule) if header.is_product else _granule_bands(source, granule)
        calibrated = {
            band: calibration_of(granule, band.channel, band.table, calibration, masked=masked) for band in bands
        }
    return Opened(source, header, calibrated)


def _product_bands(source: Source, granule: Granule) -> list[Band]:
    stored = product.read_record(granule)
    records = {record.band: record for record in stored.bands}
    if lost := sorted(records.keys() - {channel.name for channel in granule.header.channels}):
        raise BadGranule(f"the product has lost its band {lost[0]}")
    return [
        StoredBand(source, granule, channel, records.get(channel.name), states_errors=stored.format_version >= 3)
        for channel in granule.header.channels
        if channel.name in records or _has_table(granule, channel)
    ]


def _granule_bands(source: Source, granule: Granule) -> list[Band]:
    header = granule.header
    try:
        check_first_methods(header, source.settings)
        selected = selected_channels(header, source.settings)
    except NothingToDo:
        hint = 'settings={"solar": {"method": "scanline"}} selects the solar bands'
        warn(f"no band of {header.name.label} is selected, so none is destriped; {hint}")
        selected = ()
    return [
        PendingBand(source, granule, channel) if channel in selected else StoredBand(source, granule, channel, None)
        for channel in header.channels
        if channel in selected or _has_table(granule, channel)
    ]


def _has_table(granule: Granule, channel: Channel) -> bool:
    """A band that is not selected needs none, and is left out."""
    try:
        granule.table(channel)
    except BadGranule:
        return False
    return True
