"""Which of a granule's bands are corrected, and in what order. The service and the xarray engine share this."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from destripe_core.agri.errors import NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, guides_among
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
    """Make sure that all of the file can be read, and fit the scan geometry that these bands need."""
    worker.read(reading.unpack, copy, channels)
    if worker.run(steps.needs_compiling):
        log.info("the first run after an install compiles the numerical code, which takes about a minute")
    return worker.run(steps.fit_geometry, copy, channels)


def correct_one_band(worker: Worker, copy: Copy, header: Header, channel: Channel, recipe: Recipe) -> BandRecord:
    """Correct one selected band as `process` would, with no `survey` before, and return its record.

    Its arrays are saved beside the copy, for `BandResult.load`. The geometry and the guide stay there too, so only the
    first band that needs them pays for them. Calls for different bands may overlap. Each call does the band's own work
    anew and replaces its files, so keep the record.

    Raises:
        NothingToDo: The settings do not select it.
        BadGranule: It is damaged, or has no table.
        NotEnoughMemory: Its method cannot fit.
    """
    if channel not in selected_channels(header, recipe):
        raise NothingToDo(f"{channel.name} is not selected")
    check_memory(recipe.methods(header.name.platform, channel)[0], sample_shape(header.shape))
    return worker.run(steps.correct_band, copy, recipe, channel)


def correct_bands(
    runner: Runner,
    worker: Worker,
    copy: Copy,
    header: Header,
    recipe: Recipe,
    on_band: Callable[[BandRecord], None] | None = None,
) -> tuple[BandRecord, ...]:
    """Correct each selected band as a step of its own, and return their records.

    The guide band goes first, beside one that need not wait for it. Of the rest, the longest wavelengths have the worst
    stripes and take longest, so they start first.
    """

    def correct(channel: Channel) -> BandRecord:
        record = worker.run(steps.correct_band, copy, recipe, channel)
        if on_band:
            on_band(record)
        return record

    channels = selected_channels(header, recipe)
    longest_first = sorted(channels, key=lambda channel: -channel.number)
    unguided = [channel for channel in longest_first if not channel.thermal]
    order = [*guides_among(channels)[:1], *unguided[:1], *longest_first]
    named = {channel.name: partial(correct, channel) for channel in order}
    records = dict(zip(named, runner.run_together(named, bands_at_once(header.shape)), strict=True))
    return tuple(records[channel.name] for channel in channels)
