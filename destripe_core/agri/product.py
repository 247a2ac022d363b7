"""A product: the input file with corrected counts, and a group that records the change and can undo it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from destripe_core.agri.chunks import read_array, write_arrays
from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.granule import PRODUCT_GROUP, Granule, open_granule
from destripe_core.agri.instrument import Channel
from destripe_core.agri.layers import read_errors, read_removed, write_errors, write_flags, write_removed
from destripe_core.agri.repack import repacked
from destripe_core.agri.sizes import bands_at_once
from destripe_core.arrays import Counts
from destripe_core.error_model import ErrorModel
from destripe_core.flags import Flags
from destripe_core.parallel.threads import parallel_map
from destripe_core.records import PRODUCT_VERSION, BandRecord, ProductRecord
from destripe_core.result import BandResult, digest

_RECORD = f"{PRODUCT_GROUP}/record"


@dataclass(frozen=True)
class Change:
    """A band's counts as they came, and as a product holds them."""

    channel: Channel
    original: Counts
    corrected: Counts


def write_product(source: Granule, target: Path, record: ProductRecord, results: Sequence[BandResult]) -> None:
    """Copy `source` with the bands that have new counts written anew. All else keeps its very bytes."""
    changed = {result.record.band: result.counts for result in results if result.counts is not None}
    datasets = {band: source.counts_dataset(source.header.channel(band)) for band in changed}
    with repacked(source.file, target, datasets.values()) as file:
        group = file.create_group(PRODUCT_GROUP)
        group.attrs["format_version"] = np.array([record.format_version], "<i4")
        file.create_dataset(_RECORD, data=np.bytes_(json.dumps(record.model_dump(mode="json"))), track_times=False)
        for band, counts in changed.items():
            write_removed(group, band, _removed(source, band, counts))
        write_arrays({band: file[dataset.name] for band, dataset in datasets.items()}, changed.__getitem__)
        for result in results:
            if result.flags is not None:
                write_flags(group, result.record.band, result.flags)
            if result.errors:
                write_errors(group, result.record.band, result.errors)


def _removed(source: Granule, band: str, corrected: Counts) -> NDArray[np.int16]:
    """The original counts less the corrected, modulo 2 ** 16 like the sum that undoes it."""
    removed = source.counts(source.header.channel(band))
    removed -= corrected
    return removed.view(np.int16)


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
        channel = product.header.channel(band)
        corrected = product.counts(channel)
        if not (expected := {entry.band: entry.original_sha256 for entry in record.bands}.get(band)):
            return Change(channel, corrected, corrected)
        removed = read_removed(product.datasets, f"{PRODUCT_GROUP}/{band}", corrected)
        original = removed.astype(np.int16, copy=False).view(np.uint16)
        original += corrected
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


def read_error_model(product: Granule, band: BandRecord) -> ErrorModel | None:
    """Checked against its recorded digest. None if the record names none."""
    if not band.error_model_sha256:
        return None
    with blaming_the_file(f"the error model of {band.band}"):
        errors = read_errors(product.datasets[f"{PRODUCT_GROUP}/{band.band}_error_model"])
        is_as_recorded = errors.digest() == band.error_model_sha256
    if not is_as_recorded:
        raise BadGranule(f"the error model of {band.band} is not that which was recorded")
    return errors


def check_product(product: Granule) -> ProductRecord:
    """The product's record, once each band's original counts, flags and errors have matched their digests."""
    record = read_record(product)

    def check(band: BandRecord) -> None:
        if band.original_sha256:
            read_change(product, record, band.band)
        if band.flagged:
            read_flags(product, record, band.band)
        read_error_model(product, band)

    parallel_map(check, record.bands, bands_at_once(product.header.shape))
    return record


def restore_original(path: Path, target: Path, file_name: str | None = None) -> None:
    """Write the granule as it was delivered: the same objects and values, though not the same bytes."""
    with open_granule(path, file_name) as product:
        record = read_record(product)
        changed = [band.band for band in record.bands if band.original_sha256]
        datasets = {c.name: product.counts_dataset(c) for c in product.header.channels if c.name in changed}
        if lost := [band for band in changed if band not in datasets]:
            raise BadGranule(f"the product has lost its band {lost[0]}")

        def original(band: str) -> Counts:
            return read_change(product, record, band).original

        with repacked(product.file, target, datasets.values(), without=PRODUCT_GROUP) as file:
            write_arrays({band: file[dataset.name] for band, dataset in datasets.items()}, original)


def write_released(held: Path, target: Path, file_name: str, reason: str) -> None:
    """Write a held candidate again, with its refused bands as they were delivered."""
    restored = target.with_name(f"{target.name}.original")
    restore_original(held, restored, file_name)
    with open_granule(held, file_name) as candidate, open_granule(restored, file_name) as original:
        record = read_record(candidate)
        bands = tuple(band.passed_through() if band in record.refused else band for band in record.bands)
        record = record.changed(format_version=PRODUCT_VERSION, bands=bands, release_reason=reason)
        results = []
        for band in bands:
            counts = candidate.counts(candidate.header.channel(band.band)) if band.original_sha256 else None
            flags = read_flags(candidate, record, band.band) if band.flagged else None
            results.append(BandResult(band, counts, flags, read_error_model(candidate, band)))
        write_product(original, target, record, results)
