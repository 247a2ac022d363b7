"""The steps that read and correct a granule. They run in the sandbox, and only there are HDF5 and the kernels imported.

Each reads files in the run's scratch folder and returns a small value, so any can be run again in a new process.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import takewhile
from typing import TYPE_CHECKING

from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, neighbour_of
from destripe_core.agri.sizes import bands_at_once, column_stride
from destripe_core.geometry import ScanGeometry, with_stride
from destripe_core.methods import DEFAULT_METHOD
from destripe_core.parallel.threads import parallel_map, sharing_cores
from destripe_core.recipe import Recipe, Trial
from destripe_core.records import BandOutcome, BandRecord

from ..machine.spare_time import InSpareTime
from . import head_start
from .fetch import Copy
from .sandbox import reads_only
from .workbench import Part, Workbench

if TYPE_CHECKING:
    from destripe_core.arrays import Field
    from destripe_core.band import Band
    from destripe_core.diagnosis import Diagnosis
    from destripe_core.stripes.ripple import Ripple


@reads_only
def identify(copy: Copy) -> Header:
    from destripe_core.agri.granule import open_granule

    with open_granule(copy.path, copy.file_name) as granule:
        return granule.header


def selected_channels(header: Header, recipe: Recipe) -> tuple[Channel, ...]:
    if header.is_product:
        raise NothingToDo("it is already a destriped product")
    if chosen := tuple(channel for channel in header.channels if recipe.selects(header.name.platform, channel)):
        return chosen
    raise NothingToDo("none of its bands is selected")


@reads_only
def unpack(copy: Copy, channels: tuple[Channel, ...]) -> None:
    """Decode the selected bands once, and keep them for the later steps."""
    from destripe_core.agri.granule import open_granule

    def keep(channel: Channel) -> None:
        Workbench(copy, channel).save(Part.COUNTS, granule.counts(channel))
        Workbench(copy, channel).save(Part.TABLE, granule.table(channel))

    with open_granule(copy.path, copy.file_name) as granule:
        parallel_map(keep, channels, bands_at_once(granule.header.shape))


@reads_only
def check_the_rest(copy: Copy, channels: tuple[Channel, ...]) -> None:
    from destripe_core.agri.granule import open_granule

    with open_granule(copy.path, copy.file_name) as granule:
        granule.check_others(channels)


@reads_only
def check_the_rest_in_spare_time(copy: Copy, channels: tuple[Channel, ...]) -> None:
    InSpareTime(partial(check_the_rest, copy, channels)).wait()


def unpack_the_rest(copy: Copy) -> list[Channel]:
    """Keep whatever counts and tables are not kept yet, and return the bands that have a table."""
    from destripe_core.agri.granule import open_granule

    kept = []
    with open_granule(copy.path, copy.file_name) as granule:
        for channel in granule.header.channels:
            bench = Workbench(copy, channel)
            if not bench.has(Part.COUNTS):
                bench.save(Part.COUNTS, granule.counts(channel))
            with suppress(BadGranule):
                bench.save(Part.TABLE, granule.table(channel))
                kept.append(channel)
    return kept


def survey(copy: Copy, header: Header, channels: tuple[Channel, ...]) -> ScanGeometry:
    """Find each band's flags, and fit one scan geometry to all, so that the strong lend theirs to the weak."""
    from destripe_core.stripes.geometry_fit import fit_geometry
    from destripe_core.stripes.ripple import measure_ripple

    stride = column_stride(header.shape)

    def measured(channel: Channel) -> Ripple:
        (bench := Workbench(copy, channel)).screen()
        ripple = measure_ripple(bench.band(stride).field())
        bench.save(Part.RIPPLE, [ripple.mean, ripple.weight, ripple.level, ripple.quietness])
        if ripple.streets is not None:
            bench.save(Part.STREETS, ripple.streets)
        return ripple

    ripples = parallel_map(measured, channels, bands_at_once(header.shape))
    shape = header.shape[0], len(range(stride // 2, header.shape[1], stride))
    return with_stride(fit_geometry(ripples, shape, with_stride(header.geometry, stride)), 1)


def diagnose(copy: Copy, channel: Channel, geometry: ScanGeometry, recipe: Recipe) -> BandRecord:
    bench = Workbench(copy, channel)
    return _diagnosed(bench, bench.stride, geometry, recipe, None)[1].record


def correct(
    copy: Copy, platform: str, channel: Channel, geometry: ScanGeometry, recipe: Recipe, guide: Channel | None
) -> BandRecord:
    """`guide` is a band that has been found clean, or has been corrected.

    Only the default method can work from a sample of a large band. For any other, the band is analysed again, whole.
    """
    from destripe_core.correction import correct_band

    bench, trials, gate = Workbench(copy, channel), recipe.trials(platform, channel), recipe.gate_for(platform, channel)

    @sharing_cores()
    def tried(chosen: Sequence[Trial], stride: int) -> BandRecord:
        band, found = _diagnosed(bench, stride, geometry, recipe, guide)
        neighbour = neighbour_band(copy, channel, stride) if found.record.outcome is BandOutcome.STRIPED else None
        record, counts = correct_band(band, found, chosen, gate, neighbour)
        for part, values in ((Part.CORRECTED, counts), (Part.FLAGS, found.flags)):
            if values is not None:
                bench.save(part, values)
        if counts is not None and bands_at_once(counts.shape) > 1:
            head_start.begin_layer(bench)
        return record

    if bench.stride > 1 and (leading := list(takewhile(lambda trial: trial.method == DEFAULT_METHOD, trials))):
        record = tried(leading, bench.stride)
        if record.is_sound or not record.attempts or len(leading) == len(trials):
            return record
    return tried(trials, 1)


def _diagnosed(
    bench: Workbench, stride: int, geometry: ScanGeometry, recipe: Recipe, guide: Channel | None
) -> tuple[Band, Diagnosis]:
    from destripe_core import diagnosis
    from destripe_core.stripes.ripple import Ripple

    band, lead = bench.band(stride), guide_field(bench.copy, guide, stride) if guide else None
    surveyed = bench.take(Part.RIPPLE) if stride == bench.stride else None
    ripple = None if surveyed is None else replace(Ripple(*surveyed), streets=bench.take(Part.STREETS))
    return band, diagnosis.diagnose(band, with_stride(geometry, stride), recipe.detection, lead, ripple)


def neighbour_band(copy: Copy, channel: Channel, stride: int = 1) -> Band | None:
    """The band that checks this one's correction, as it came. It is the same whichever bands are selected."""
    from destripe_core.agri.granule import open_granule
    from destripe_core.band import Band
    from destripe_core.sample import sampled

    with open_granule(copy.path, copy.file_name) as granule:
        if (other := neighbour_of(channel, granule.header.channels)) is None:
            return None
        if (bench := Workbench(copy, other)).has(Part.HISTOGRAM):
            return bench.band(stride)
        try:
            table = granule.table(other)
        except BadGranule:  # A band that is not selected needs no table.
            return None
        whole = Band(other, granule.counts(other), table)
    return sampled(lambda: whole, stride)


@lru_cache(maxsize=1)
def guide_field(copy: Copy, guide: Channel, stride: int = 1) -> Field:
    bench = Workbench(copy, guide)
    field = bench.band(stride, Part.CORRECTED if bench.has(Part.CORRECTED) else Part.COUNTS).field()
    return replace(field, pixels=field.pixels.copy())  # It may outlast the run, and must not keep a file of it open.
