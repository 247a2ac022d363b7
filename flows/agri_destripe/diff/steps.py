"""The step that runs in the worker process."""

from __future__ import annotations

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.instrument import Channel
from destripe_core.agri.product import read_flags, read_record
from destripe_core.band import Band
from destripe_core.difference import Difference, View, measure_difference

from ..granule.fetch import Copy
from ..granule.reading import open_copy


def measure_band(a: Copy, b: Copy, channel: Channel) -> tuple[Difference, View] | None:
    """None if neither product can calibrate the band, which one that was not selected need not."""
    in_a, in_b = _as_published(a, channel), _as_published(b, channel)
    if in_a is None and in_b is None:
        return None
    if in_a is None or in_b is None:
        raise BadGranule("only one of the two products has it with a calibration table")
    return measure_difference(in_a, in_b)


def _as_published(copy: Copy, channel: Channel) -> Band | None:
    with open_copy(copy) as product:
        if channel not in product.header.channels:
            return None
        try:
            table = product.table(channel)
        except BadGranule:
            return None
        record = read_record(product)
        flagged = any(band.flagged for band in record.bands if band.band == channel.name)
        flags = read_flags(product, record, channel.name) if flagged else None
        return Band.with_flags(channel, product.counts(channel), table, flags)
