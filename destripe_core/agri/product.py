"""A product: the input file with corrected counts, and a group that records the change and can undo it."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from destripe_core.agri.band import digest
from destripe_core.agri.chunks import read_array, write_array
from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.granule import PRODUCT_GROUP, Granule, open_granule
from destripe_core.agri.instrument import Channel
from destripe_core.arrays import Counts
from destripe_core.faults.flags import Flag, Flags
from destripe_core.kernels import parallel_map
from destripe_core.records import PRODUCT_VERSION, ProductRecord

_RECORD = f"{PRODUCT_GROUP}/record"
_CHUNK_PIXELS = 2**19


@dataclass(frozen=True)
class Change:
    channel: Channel
    original: Counts
    corrected: Counts


def write_product(
    source: Path, target: Path, changes: Iterable[Change], flags_of: Callable[[str], Flags], record: ProductRecord
) -> None:
    """Copy `source` and rewrite the changed bands alone, so that all else keeps its very bytes.

    `flags_of` is asked for the layer of each band that the record says has one.
    """
    with open_granule(source, record.granule) as granule:
        paths = granule.count_paths
    shutil.copyfile(source, target)
    with h5py.File(target, "r+", locking=False) as file, ThreadPoolExecutor(1) as pool:
        group = file.create_group(PRODUCT_GROUP)
        group.attrs["format_version"] = np.array([record.format_version], "<i4")
        for change in changes:
            correction = pool.submit(_correction, change)
            write_array(file[paths[change.channel.number]], change.corrected)
            _store_correction(group, change.channel, correction.result())
        for band in record.bands:
            if band.flagged:
                _store_flags(group, band.band, flags_of(band.band))
        file.create_dataset(_RECORD, data=np.bytes_(json.dumps(record.model_dump(mode="json"))), track_times=False)


def _correction(change: Change) -> NDArray[np.signedinteger]:
    # Modulo 2 ** 16, like the sum that undoes it.
    correction = (change.original - change.corrected).view(np.int16)
    # The margin keeps clear of netCDF's default fill value for bytes, -127.
    return correction.astype("i1" if max(-int(correction.min()), int(correction.max())) < 127 else "<i2", copy=False)


def _store_correction(group: h5py.Group, channel: Channel, correction: NDArray[np.signedinteger]) -> None:
    dataset = _store_layer(group, channel.name, correction)
    dataset.attrs["long_name"] = np.bytes_("removed stripes: original counts = corrected counts + this")
    dataset.attrs["units"] = np.bytes_("DN")


def _store_flags(group: h5py.Group, band: str, flags: Flags) -> None:
    dataset = _store_layer(group, f"{band}_flags", flags)
    dataset.attrs["long_name"] = np.bytes_("flags: a pixel must not be trusted unless this is 0")
    dataset.attrs["flag_masks"] = np.array(list(Flag), np.uint8)
    dataset.attrs["flag_meanings"] = np.bytes_(" ".join(flag.meaning for flag in Flag))


def _store_layer(group: h5py.Group, name: str, values: NDArray[np.integer]) -> h5py.Dataset:
    rows, columns = values.shape
    dataset = group.create_dataset(
        name, (rows, columns), values.dtype, chunks=(min(rows, max(1, _CHUNK_PIXELS // columns)), columns),
        compression="gzip", compression_opts=1, shuffle=values.itemsize > 1, track_times=False,
    )  # fmt: skip
    write_array(dataset, values)
    return dataset


def read_record(product: Granule) -> ProductRecord:
    if _RECORD not in product.datasets:
        raise BadGranule(f"not a destriped product: it has no /{_RECORD}")
    with blaming_the_file("the product's record"):
        stored = json.loads(product.datasets[_RECORD][()])
        if stored["format_version"] not in range(1, PRODUCT_VERSION + 1):
            raise BadGranule(
                f"the product has format version {stored['format_version']!r}; a newer release can read it"
            )
        try:
            return ProductRecord.model_validate(stored)
        except ValidationError as error:
            raise BadGranule(f"the product's record is corrupt at {error.errors()[0]['loc']}") from error


def read_change(product: Granule, record: ProductRecord, band: str) -> Change:
    """A band's counts before and after, checked against the recorded digest of the original."""
    with blaming_the_file(f"the correction of {band}"):
        channel = {channel.name: channel for channel in product.header.channels}[band]
        corrected = product.counts(channel)
        if not (expected := {entry.band: entry.original_sha256 for entry in record.bands}.get(band)):
            return Change(channel, corrected, corrected)
        original = corrected + read_array(product.datasets[f"{PRODUCT_GROUP}/{band}"]).astype(np.uint16)
    if digest(original) != expected:
        raise BadGranule(f"the counts of {band} are not those that were recorded")
    return Change(channel, original, corrected)


def read_flags(product: Granule, record: ProductRecord, band: str) -> Flags:
    """The flag layer of a band that has one, checked against its recorded digest."""
    with blaming_the_file(f"the flags of {band}"):
        flags = np.ascontiguousarray(read_array(product.datasets[f"{PRODUCT_GROUP}/{band}_flags"]))
    recorded = [entry.flagged.sha256 for entry in record.bands if entry.band == band and entry.flagged]
    if [hashlib.sha256(flags.data).hexdigest()] != recorded:
        raise BadGranule(f"the flags of {band} are not those that were recorded")
    return flags


def read_changes(product: Granule, record: ProductRecord) -> Iterator[Change]:
    return (read_change(product, record, entry.band) for entry in record.bands if entry.original_sha256)


def check_product(product: Granule) -> ProductRecord:
    """The product's record, once every changed band has been found to lead back to its original counts.

    Its flag layers are checked too.
    """
    record = read_record(product)
    changed = [entry.band for entry in record.bands if entry.original_sha256]
    # One band's digest is taken while the next is decoded.
    parallel_map(lambda band: read_change(product, record, band).channel, changed, most=2)
    for entry in record.bands:
        if entry.flagged:
            read_flags(product, record, entry.band)
    return record


def restore_original(path: Path, target: Path, file_name: str | None = None) -> None:
    """Write the granule as it was delivered: the same objects and values, though not the same bytes."""
    with open_granule(path, file_name) as product:
        record = read_record(product)
        shutil.copyfile(path, target)
        with h5py.File(target, "r+", locking=False) as file:
            del file[PRODUCT_GROUP]
            for change in read_changes(product, record):
                write_array(file[product.count_paths[change.channel.number]], change.original)


def write_released(held: Path, target: Path, file_name: str, reason: str) -> None:
    """Write a held candidate again, with its refused bands as they were delivered."""
    restore_original(held, original := target.with_name(f"{target.name}.original"), file_name)
    with open_granule(held, file_name) as candidate:
        record = read_record(candidate)
        bands = tuple(band.passed_through() if band in record.refused else band for band in record.bands)
        record = record.changed(format_version=PRODUCT_VERSION, bands=bands, release_reason=reason)
        write_product(original, target, read_changes(candidate, record), partial(read_flags, candidate, record), record)
