"""The steps that write a product, or open one. Like those in `steps`, they run in the sandbox."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import destripe_core
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import channels_at
from destripe_core.agri.sizes import bands_at_once
from destripe_core.geometry import ScanGeometry
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord, ProductRecord

from ..machine.deadline import in_background
from ..machine.heap import hand_back_freed_memory
from ..storage.local import flush
from . import head_start
from .fetch import Copy
from .steps import guide_field, selected_channels
from .workbench import Part, Workbench

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from destripe_core.agri.chunks import Chunks
    from destripe_core.agri.granule import Granule
    from destripe_core.agri.product import Content


@dataclass(frozen=True)
class Candidate:
    """A product file that has been read back and found whole, and its footprint as a STAC Item gives that."""

    path: Path
    sha256: str
    size: int
    header: Header
    record: ProductRecord
    quicklook: bytes
    footprint: dict[str, Any]


def write(
    copy: Copy, header: Header, geometry: ScanGeometry, bands: tuple[BandRecord, ...], recipe: Recipe,
    drafts: Path | None,
) -> Candidate:  # fmt: skip
    """In a store's folder of `drafts` it is the very file to be published, and goes to the disk while it is checked."""
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import write_product
    from destripe_core.agri.quality_flags import nsmc_quality

    channels = selected_channels(header, recipe)
    possible = [
        c for c in channels_at(header.name.platform, header.name.resolution) if recipe.selects(header.name.platform, c)
    ]
    record = ProductRecord(
        granule=str(header.name),
        input_sha256=copy.sha256,
        software=_software(),
        settings=recipe.resolved(header.name.platform, channels),
        geometry=geometry,
        bands=bands,
        missing_bands=tuple(channel.name for channel in possible if channel not in header.channels),
    )
    # HDF5 does not recover from a write that fails, so a full disk is best found before it starts.
    needed = 2 * copy.path.stat().st_size + len(channels) * header.shape[0] * header.shape[1]
    if (free := shutil.disk_usage(copy.path).free) < needed:
        raise OSError(f"no space left in {copy.path.parents[2]}: {free} bytes are free and {needed} needed")
    target = (drafts or copy.path.parent) / "product"
    guide_field.cache_clear()
    if bands_at_once(header.shape) == 1:  # What the analysis has freed would add to the bands that are mapped next.
        hand_back_freed_memory()
    with open_granule(copy.path, copy.file_name) as granule:
        record = record.changed(nsmc_quality=nsmc_quality(granule))
        write_product(granule, target, _on_the_benches(copy, granule), record)
    head_start.forget()
    flushing = in_background(partial(flush, target)) if drafts else None
    candidate = examine(target, record.granule)
    if flushing:
        flushing.result()
    return candidate


def _on_the_benches(copy: Copy, granule: Granule) -> Content:
    """The original counts give their place to the product, and are decoded anew if they are needed after that."""
    from destripe_core.agri.layers import Change, CodedLayer
    from destripe_core.agri.product import Content

    benches = {channel.name: Workbench(copy, channel) for channel in granule.header.channels}

    def change(band: str) -> Change:
        bench = benches[band]
        original = bench.load(Part.COUNTS) if bench.has(Part.COUNTS) else granule.counts(bench.channel)
        return Change(bench.channel, original, bench.load(Part.CORRECTED))

    def layer(band: str) -> CodedLayer:
        return head_start.take_layer(benches[band]) or CodedLayer.removed_by(change(band))

    def spare_originals() -> None:
        for bench in benches.values():
            bench.drop(Part.COUNTS)

    def loading(part: Part) -> Callable[[str], NDArray[Any]]:
        return lambda band: benches[band].load(part)

    def coded_fast(band: str) -> Chunks | None:
        return head_start.take_counts(benches[band])

    return Content(change, loading(Part.CORRECTED), layer, loading(Part.FLAGS), spare_originals, coded_fast)


def _software() -> dict[str, str]:
    """The versions that this process has loaded, whatever has been installed since."""
    names = ("numpy", "scipy", "numba", "h5py", "isal", "deflate", "zlib-ng")
    libraries = {name: import_module(name.replace("-", "_")).__version__ for name in names}
    return {"agri-destripe": destripe_core.__version__, **libraries}


def release(held: Copy, reason: str) -> Candidate:
    from destripe_core.agri.product import write_released

    write_released(held.path, target := held.path.with_name("product"), held.file_name, reason)
    return examine(target, held.file_name)


def examine(path: Path, file_name: str) -> Candidate:
    """Read a product back as a user would, and draw its quicklook."""
    from destripe_core.agri.footprint import footprint
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import check_product, read_record
    from destripe_core.figures.quicklook import draw_quicklook, pictured_bands

    def checksum() -> str:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    sha256 = in_background(checksum)
    with open_granule(path, file_name) as product, ThreadPoolExecutor(1) as pool:
        header, record = product.header, read_record(product)
        checking = pool.submit(check_product, product, but=[band.band for band in pictured_bands(record)])
        if bands_at_once(header.shape) == 1:
            checking.result()
        quicklook = draw_quicklook(product, record)
        outline = footprint(header.projection, header.geometry, header.shape)
        checking.result()
        return Candidate(path, sha256.result(), path.stat().st_size, header, record, quicklook, outline)


def check(copy: Copy) -> ProductRecord:
    from destripe_core.agri.granule import open_granule
    from destripe_core.agri.product import check_product

    with open_granule(copy.path, copy.file_name) as product:
        return check_product(product)


def restore(copy: Copy) -> Path:
    from destripe_core.agri.product import restore_original

    restore_original(copy.path, target := copy.path.with_name("original"), copy.file_name)
    return target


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
