"""The order in which a granule's bands are read, surveyed and corrected."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, guide_among
from destripe_core.agri.sizes import bands_at_once
from destripe_core.geometry import ScanGeometry
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord

from ..machine.deadline import in_background
from . import head_start, steps
from .fetch import Copy
from .runner import Runner
from .sandbox import Crashed, Sandbox

Value = TypeVar("Value")


def reading(call: Callable[[], Value]) -> Value:
    """A crash in a step that does little but read the file is the file's doing, if a fresh process crashes too."""
    with suppress(Crashed):
        return call()
    try:
        return call()
    except Crashed as error:
        raise BadGranule(f"the file crashes the HDF5 library ({error})") from None


def surveyed(sandbox: Sandbox, copy: Copy, header: Header, channels: tuple[Channel, ...]) -> ScanGeometry:
    """Beside small bands, the datasets that are not selected are checked whenever a core is free."""
    reading(lambda: sandbox.call(steps.unpack, copy, channels))
    check = partial(sandbox.call, steps.check_the_rest, copy, channels)
    if bands_at_once(header.shape) == 1:
        reading(check)
        return sandbox.call(steps.survey, copy, header, channels)
    aside = in_background(partial(sandbox.call, steps.check_the_rest_in_spare_time, copy, channels))
    try:
        return sandbox.call(steps.survey, copy, header, channels)
    finally:
        if isinstance(aside.exception(), Crashed):  # Either call may have caused that.
            reading(check)
        else:
            aside.result()


def correct_all(
    runner: Runner, sandbox: Sandbox, copy: Copy, header: Header, geometry: ScanGeometry, recipe: Recipe,
    on_band: Callable[[BandRecord], None] = lambda _: None,
) -> tuple[BandRecord, ...]:  # fmt: skip
    """The records of the selected bands. The guide band goes first, beside one that it cannot help.

    The longest wavelengths have the worst stripes and take longest, so they start first.
    """

    def correct(channel: Channel, guide: Channel | None) -> BandRecord:
        guide = guide if channel.thermal else None
        if rest[-1:] == [channel]:
            sandbox.call(head_start.begin_counts, copy)
        on_band(record := sandbox.call(steps.correct, copy, header.name.platform, channel, geometry, recipe, guide))
        return record

    def together(chosen: list[Channel], guide: Channel | None) -> dict[Channel, BandRecord]:
        named = {channel.name: partial(correct, channel, guide) for channel in chosen}
        return dict(zip(chosen, runner.run_together(named, lanes), strict=True))

    channels, lanes = steps.selected_channels(header, recipe), bands_at_once(header.shape)
    ordered, lead = sorted(channels, key=lambda channel: -channel.number), guide_among(channels)
    first = [lead, *(channel for channel in ordered if not channel.thermal)][:lanes] if lead else []
    rest = [channel for channel in ordered if channel not in first]
    records = together(first, None)
    guide = lead if lead and records[lead].is_sound else None
    records |= together(rest, guide)
    return tuple(records[channel] for channel in channels)
