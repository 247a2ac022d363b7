"""Which of a granule's bands are corrected, and in what order. The service and the xarray engine share this."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from destripe_core.agri.errors import NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, guide_among
from destripe_core.agri.sizes import bands_at_once, sample_shape
from destripe_core.geometry import ScanGeometry
from destripe_core.methods import check_memory
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord

from ..logs import log
from .fetch import Copy
from .runner import Runner
from .worker import Worker, reading, steps


def selected_channels(header: Header, recipe: Recipe) -> tuple[Channel, ...]:
    if header.is_product:
        raise NothingToDo("it is already a destriped product")
    if chosen := tuple(channel for channel in header.channels if recipe.selects(header.name.platform, channel)):
        return chosen
    raise NothingToDo("none of its bands is selected")


def check_first_methods(header: Header, recipe: Recipe) -> None:
    """Raise `NotEnoughMemory` before any work if a band's method cannot fit. A fallback is checked if it is needed."""
    for channel in selected_channels(header, recipe):
        check_memory(recipe.methods(header.name.platform, channel)[0], sample_shape(header.shape))


def survey(worker: Worker, copy: Copy, channels: tuple[Channel, ...]) -> ScanGeometry:
    """Make sure that all of the file can be read, and fit one scan geometry to these bands."""
    worker.read(reading.unpack, copy, channels)
    if worker.run(steps.needs_compiling):
        log.info("the first run after an install compiles the numerical code, which takes about a minute")
    return worker.run(steps.fit_geometry, copy, channels)


def correct_bands(
    runner: Runner,
    worker: Worker,
    copy: Copy,
    header: Header,
    geometry: ScanGeometry,
    recipe: Recipe,
    on_band: Callable[[BandRecord], None] | None = None,
) -> tuple[BandRecord, ...]:
    """Correct each selected band as a step of its own, and return their records.

    The guide band goes first, beside one that it cannot help. Of the rest, the longest wavelengths have the worst
    stripes and take longest, so they start first.
    """

    def correct(channel: Channel, guide: BandRecord | None) -> BandRecord:
        guide = guide if channel.thermal else None
        record = worker.run(steps.correct_band, copy, header.name.platform, channel, geometry, recipe, guide)
        if on_band:
            on_band(record)
        return record

    def together(chosen: list[Channel], guide: BandRecord | None) -> dict[Channel, BandRecord]:
        named = {channel.name: partial(correct, channel, guide) for channel in chosen}
        return dict(zip(chosen, runner.run_together(named, at_once), strict=True))

    channels, at_once = selected_channels(header, recipe), bands_at_once(header.shape)
    ordered = sorted(channels, key=lambda channel: -channel.number)
    records: dict[Channel, BandRecord] = {}
    guide = None
    if lead := guide_among(channels):
        unguided = [channel for channel in ordered if not channel.thermal]
        records = together([lead, *unguided][:at_once], None)
        guide = records[lead] if records[lead].is_sound else None
    records |= together([channel for channel in ordered if channel not in records], guide)
    return tuple(records[channel] for channel in channels)
