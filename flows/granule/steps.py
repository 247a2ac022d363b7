"""The steps that open a granule. They run in the sandbox, and only there are HDF5 and the kernels imported.

Each reads files in the run's scratch folder and returns a small value, so any can be run again in a new process.
"""

from __future__ import annotations

import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import destripe_core
from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel, channels_at
from destripe_core.geometry import ScanGeometry
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord, ProductRecord

from .fetch import Copy
from .sandbox import LANES, reads_only
from .workbench import Part, Workbench

if TYPE_CHECKING:
    from destripe_core.agri.band import Band
    from destripe_core.analysis.ripple import Ripple
    from destripe_core.arrays import Field


@dataclass(frozen=True)
class Candidate:
    """A product file that has been read back and found whole."""

    path: Path
    sha256: str
    size: int
    header: Header
    record: ProductRecord
    quicklook: bytes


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
    """Decode the whole file once, and keep the selected bands for the later steps."""
    from destripe_core.agri.granule import open_granule

    with open_granule(copy.path, copy.file_name) as granule:
        granule.check_others(channels)
        for channel in channels:
            Workbench(copy, channel).save(Part.COUNTS, granule.counts(channel))
            Workbench(copy, channel).save(Part.TABLE, granule.table(channel))


def unpack_product(copy: Copy) -> ProductRecord:
    """Check a product, and keep its flags, and the original counts of any band that was refused."""
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import check_product, read_change, read_flags

    with open_granule(copy.path, copy.file_name) as product:
        record = check_product(product)
        benches = {channel.name: Workbench(copy, channel) for channel in product.header.channels}
        for band in record.refused:
            benches[band.band].save(Part.COUNTS, read_change(product, record, band.band).original)
        for band in record.bands:
            if band.flagged:
                benches[band.band].save(Part.FLAGS, read_flags(product, record, band.band))
    return record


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
    """Fit one scan geometry to all the bands, so that the strong lend theirs to the weak."""
    from destripe_core.agri.band import Band
    from destripe_core.analysis.geometry_fit import fit_geometry
    from destripe_core.analysis.ripple import measure_ripple
    from destripe_core.kernels import parallel_map

    def measured(channel: Channel) -> Ripple:
        band = Band(channel, Workbench(copy, channel).load(Part.COUNTS), Workbench(copy, channel).load(Part.TABLE))
        ripple = measure_ripple(band.field())
        if band.flags is None:
            Workbench(copy, channel).save(Part.HISTOGRAM, band.histogram)
        Workbench(copy, channel).save(Part.RIPPLE, [ripple.mean, ripple.weight, ripple.level, ripple.quietness])
        return ripple

    return fit_geometry(parallel_map(measured, channels, most=LANES), header.shape, header.geometry)


def diagnose(copy: Copy, channel: Channel, geometry: ScanGeometry, recipe: Recipe) -> BandRecord:
    from destripe_core import diagnosis

    return diagnosis.diagnose(kept_band(copy, channel), geometry, recipe.detection).record


def correct(
    copy: Copy, platform: str, channel: Channel, geometry: ScanGeometry, recipe: Recipe, guide: Channel | None
) -> BandRecord:
    """`guide` is a band that has been found clean, or has been corrected."""
    from destripe_core import diagnosis
    from destripe_core.analysis.ripple import Ripple
    from destripe_core.correction import correct_band

    band, lead = kept_band(copy, channel), guide_field(copy, guide) if guide else None
    found = diagnosis.diagnose(
        band, geometry, recipe.detection, lead, Ripple(*Workbench(copy, channel).load(Part.RIPPLE))
    )
    record, counts = correct_band(band, found, recipe.trials(platform, channel), recipe.gate_for(platform, channel))
    for part, values in ((Part.CORRECTED, counts), (Part.FLAGS, found.flags)):
        if values is not None:
            Workbench(copy, channel).save(part, values)
    return record


def write(
    copy: Copy, header: Header, geometry: ScanGeometry, bands: tuple[BandRecord, ...], recipe: Recipe
) -> Candidate:
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import Change, write_product
    from destripe_core.agri.quality_flags import nsmc_quality

    with open_granule(copy.path, copy.file_name) as granule:
        quality = nsmc_quality(granule)
    channels = selected_channels(header, recipe)
    possible = [
        c for c in channels_at(header.name.platform, header.name.resolution) if recipe.selects(header.name.platform, c)
    ]
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "h5py", "deflate")}
    record = ProductRecord(
        granule=str(header.name),
        input_sha256=copy.sha256,
        software={"agri-destripe": destripe_core.__version__, **libraries},
        settings=recipe.resolved(header.name.platform, channels),
        geometry=geometry,
        bands=bands,
        missing_bands=tuple(channel.name for channel in possible if channel not in header.channels),
        nsmc_quality=quality,
    )
    changes = (
        Change(channel, Workbench(copy, channel).load(Part.COUNTS), Workbench(copy, channel).load(Part.CORRECTED))
        for channel, band in zip(channels, bands, strict=True)
        if band.original_sha256
    )
    # HDF5 does not recover from a write that fails, so a full disk is best found before it starts.
    needed = 2 * copy.entry.size + len(channels) * header.shape[0] * header.shape[1]
    if (free := shutil.disk_usage(copy.path).free) < needed:
        raise OSError(f"no space left in {copy.path.parents[2]}: {free} bytes are free and {needed} needed")
    target = copy.path.with_name("product")
    by_name = {channel.name: channel for channel in channels}
    write_product(copy.path, target, changes, lambda band: Workbench(copy, by_name[band]).load(Part.FLAGS), record)
    return examine(target, record.granule)


def release(held: Copy, reason: str) -> Candidate:
    from destripe_core.agri.product import write_released

    write_released(held.path, target := held.path.with_name("product"), held.file_name, reason)
    return examine(target, held.file_name)


def examine(path: Path, file_name: str) -> Candidate:
    """Read a product back as a user would, and draw its quicklook."""
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import check_product, read_record
    from destripe_core.figures.quicklook import draw_quicklook

    def checksum() -> str:
        check_product(product)
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    with open_granule(path, file_name) as product, ThreadPoolExecutor(1) as pool:
        record, checking = read_record(product), pool.submit(checksum)
        quicklook = draw_quicklook(product, record)
        return Candidate(path, checking.result(), path.stat().st_size, product.header, record, quicklook)


def check(copy: Copy) -> ProductRecord:
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import check_product

    with open_granule(copy.path, copy.file_name) as product:
        return check_product(product)


def restore(copy: Copy) -> Path:
    from destripe_core.agri.product import restore_original

    restore_original(copy.path, target := copy.path.with_name("original"), copy.file_name)
    return target


@lru_cache(maxsize=1)
def guide_field(copy: Copy, guide: Channel) -> Field:
    return kept_band(copy, guide, Part.CORRECTED if Workbench(copy, guide).has(Part.CORRECTED) else Part.COUNTS).field()


def kept_band(copy: Copy, channel: Channel, part: Part = Part.COUNTS) -> Band:
    """A band as `unpack` left it."""
    from destripe_core.agri.band import Band

    is_sound = part == Part.COUNTS and Workbench(copy, channel).has(Part.HISTOGRAM)
    histogram = Workbench(copy, channel).load(Part.HISTOGRAM) if is_sound else None
    return Band(channel, Workbench(copy, channel).load(part), Workbench(copy, channel).load(Part.TABLE), histogram)
