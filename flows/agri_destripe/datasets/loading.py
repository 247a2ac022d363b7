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

from ..granule import products, steps
from ..granule.bands import correct_all, reading, surveyed
from ..granule.runner import Runner
from ..granule.tools import fetched
from ..granule.workbench import Part, Workbench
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
    with fetched(source, settings) as (copy, sandbox):
        header = reading(lambda: sandbox.call(steps.identify, copy))
        records: tuple[BandRecord, ...] = ()
        if header.is_product and has_own_settings:
            raise SettingsError(
                f"{copy.file_name} is already a product, so settings= and config= cannot change it; leave them out, "
                "or open its input, which `agri-destripe restore` gives back"
            )
        if header.is_product:
            records = reading(lambda: sandbox.call(products.unpack_product, copy)).bands
        else:
            try:
                geometry = surveyed(sandbox, copy, header, steps.selected_channels(header, settings))
                records = correct_all(Runner(settings.retries), sandbox, copy, header, geometry, settings)
            except NothingToDo:
                hint = 'settings={"solar": {"method": "scanline"}} selects the solar bands'
                warnings.warn(f"no band of {header.name.label} is selected, so none is destriped; {hint}", stacklevel=4)
        by_name = {
            band.band: band.passed_through() if band.outcome is BandOutcome.REFUSED else band for band in records
        }
        channels = reading(lambda: sandbox.call(steps.unpack_the_rest, copy))
        bands = [_from_the_bench(Workbench(copy, channel), by_name.get(channel.name)) for channel in channels]
    for record in by_name.values():
        if record.outcome is BandOutcome.PASSTHROUGH:
            text = (
                f"the gate refused {record.band} of {header.name.label}, so it still has its stripes: {record.reason}"
            )
            warnings.warn(text, BandRefused, stacklevel=4)
    return Loaded(source, header, bands)


def _from_the_bench(bench: Workbench, record: BandRecord | None) -> LoadedBand:
    is_changed = record is not None and record.outcome is BandOutcome.CORRECTED and bench.has(Part.CORRECTED)
    counts, table = (np.array(bench.load(part)) for part in (Part.CORRECTED if is_changed else Part.COUNTS, Part.TABLE))
    flags = np.array(bench.load(Part.FLAGS)) if record and record.flagged else None
    return LoadedBand(bench.channel, counts, table, flags, record)
