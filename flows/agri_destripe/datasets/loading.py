"""A granule's bands as its product would hold them, by the same steps, or a product's as they are."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.errors import NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel
from destripe_core.records import BandOutcome, BandRecord

from ..granule.bands import check_first_methods, correct_bands, selected_channels, survey
from ..granule.runner import Runner
from ..granule.tools import fetched
from ..granule.worker import reading, steps
from ..outcome import BandRefused
from ..settings import Settings, SettingsError


@dataclass(frozen=True)
class LoadedBand:
    """A band that the settings did not select has no `record`."""

    channel: Channel
    counts: NDArray[np.uint16]
    table: NDArray[np.float32]
    flags: NDArray[np.uint8] | None
    record: BandRecord | None


@dataclass(frozen=True)
class Loaded:
    source: str
    header: Header
    bands: list[LoadedBand]


def load_bands(source: str, settings: Settings, *, has_own_settings: bool = False) -> Loaded:
    """A band that the gate refuses is as it was delivered, and is warned of.

    `has_own_settings` says that the caller chose settings for this very file, which a product could not follow.
    """
    with fetched(source, settings) as (copy, worker):
        header = worker.read(reading.read_header, copy)
        records: tuple[BandRecord, ...] = ()
        if header.is_product and has_own_settings:
            raise SettingsError(
                f"{copy.file_name} is already a product, so settings= and config= cannot change it; leave them out, "
                "or open its input, which `agri-destripe restore` gives back"
            )
        if header.is_product:
            records = worker.read(steps.check_product, copy).bands
        else:
            try:
                check_first_methods(header, settings)
                survey(worker, copy, selected_channels(header, settings))
                records = correct_bands(Runner(settings.retries), worker, copy, header, settings)
            except NothingToDo:
                hint = 'settings={"solar": {"method": "scanline"}} selects the solar bands'
                warnings.warn(f"no band of {header.name.label} is selected, so none is destriped; {hint}", stacklevel=4)
        by_name = {
            band.band: band.passed_through() if band.outcome is BandOutcome.REFUSED else band for band in records
        }
        bands = []
        for channel in header.channels:
            record = by_name.get(channel.name)
            if arrays := worker.read(steps.read_arrays, copy, channel, record):
                bands.append(LoadedBand(channel, *arrays, record))
    for record in by_name.values():
        if record.outcome is BandOutcome.PASSTHROUGH:
            text = (
                f"the gate refused {record.band} of {header.name.label}, so it still has its stripes: {record.reason}"
            )
            warnings.warn(text, BandRefused, stacklevel=4)
    return Loaded(source, header, bands)
