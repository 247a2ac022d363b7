"""The steps that run in the worker process, after those of `reading`.

A step reads and writes files beside the granule's copy, and keeps nothing in memory. So any step can be run again in a
new process. The service does not import this module; it names a step through `worker.steps`.
"""

from __future__ import annotations

import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import deflate
import h5py
import numba
import numpy as np
import scipy

import destripe_core
from destripe_core import diagnosis, kernels
from destripe_core.agri import product
from destripe_core.agri.footprint import footprint
from destripe_core.agri.granule import open_granule
from destripe_core.agri.instrument import Channel, channels_at
from destripe_core.agri.quality_flags import nsmc_quality
from destripe_core.agri.sizes import bands_at_once
from destripe_core.figures.quicklook import draw_quicklook
from destripe_core.geometry import ScanGeometry
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord, ProductRecord
from destripe_core.result import BandResult

from . import references
from .candidate import Candidate
from .fetch import Copy
from .reading import open_copy

# The versions that this process has loaded, whatever has been installed since.
_SOFTWARE = {
    "agri-destripe": destripe_core.__version__,
    **{library.__name__: library.__version__ for library in (np, scipy, numba, h5py, deflate)},
}


def needs_compiling() -> bool:
    return kernels.needs_compiling()


def fit_geometry(copy: Copy, channels: tuple[Channel, ...]) -> ScanGeometry:
    """Make sure that these bands have tables, and fit their geometries. Returns that of the longest wavelength."""
    with open_copy(copy) as granule:
        for channel in channels:
            granule.table(channel)
        geometries = {channel.number: references.geometry_for(granule, channel) for channel in channels}
    return geometries[max(geometries)]


def diagnose_band(copy: Copy, recipe: Recipe, channel: Channel) -> BandRecord:
    with open_copy(copy) as granule:
        geometry, guide = references.geometry_for(granule, channel), references.guide_for(granule, channel)
        return diagnosis.diagnose(references.read_band(granule, channel), geometry, recipe.detection, guide).record


def correct_band(copy: Copy, recipe: Recipe, channel: Channel) -> BandRecord:
    """Save the band's result, and return its record."""
    with open_copy(copy) as granule:
        result = references.corrected(granule, channel, recipe)
    result.save(copy.path.parent)
    return result.record


def write_product(copy: Copy, bands: tuple[BandRecord, ...], recipe: Recipe) -> Path:
    """From the results that `correct_band` has saved."""
    folder = copy.path.parent
    with open_copy(copy) as granule:
        header, platform = granule.header, granule.header.name.platform
        # HDF5 does not recover from a write that fails, so a full disk is best found before it starts.
        needed = 2 * copy.path.stat().st_size + len(bands) * header.shape[0] * header.shape[1]
        if (free := shutil.disk_usage(folder).free) < needed:
            raise OSError(f"no space left in {folder.parents[1]}: {free} bytes are free and {needed} needed")
        wanted = [c for c in channels_at(platform, header.name.resolution) if recipe.selects(platform, c)]
        channels = sorted((header.channel(band.band) for band in bands), key=lambda channel: channel.number)
        has_both_kinds = channels[-1].infrared and not channels[0].infrared
        record = ProductRecord(
            granule=str(header.name),
            input_sha256=copy.sha256,
            software=_SOFTWARE,
            settings=recipe.resolved(platform, [header.channel(band.band) for band in bands]),
            geometry=references.geometry_for(granule, channels[-1]),
            solar_geometry=references.geometry_for(granule, channels[0]) if has_both_kinds else None,
            bands=bands,
            missing_bands=tuple(channel.name for channel in wanted if channel not in header.channels),
            nsmc_quality=nsmc_quality(granule),
        )
        product.write_product(granule, folder / "product", record, [BandResult.load(folder, band) for band in bands])
    return folder / "product"


def read_back(path: Path, file_name: str) -> Candidate:
    """Read a product as a user would, check it against its record, and draw its quicklook."""
    with open_granule(path, file_name) as granule, path.open("rb") as stream:
        header, record = granule.header, product.read_record(granule)
        with ThreadPoolExecutor(bands_at_once(header.shape)) as pool:
            drawing = pool.submit(draw_quicklook, granule, record)
            checking = pool.submit(product.check_product, granule)
            sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
        checking.result()
        quicklook = drawing.result()
    outline = footprint(header.projection, header.geometry, header.shape)
    return Candidate(path, sha256, path.stat().st_size, header, record, quicklook, outline)


def release(held: Copy, reason: str) -> Candidate:
    target = held.path.with_name("product")
    product.write_released(held.path, target, held.file_name, reason)
    return read_back(target, held.file_name)


def check_product(copy: Copy) -> ProductRecord:
    with open_copy(copy) as granule:
        return product.check_product(granule)


def restore(copy: Copy) -> Path:
    target = copy.path.with_name("original")
    product.restore_original(copy.path, target, copy.file_name)
    return target
