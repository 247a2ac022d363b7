"""A product: the input file with corrected counts, and a group that records the change and can undo it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from destripe_core.agri.band import digest
from destripe_core.agri.chunks import Chunks, Codec, Effort, Source, codec_for_writing, prepared, read_array, store
from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.granule import PRODUCT_GROUP, Granule, open_granule
from destripe_core.agri.instrument import Channel
from destripe_core.agri.repack import repacked
from destripe_core.agri.sizes import bands_at_once
from destripe_core.arrays import Counts
from destripe_core.faults.flags import Flag, Flags
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import in_order, parallel_map
from destripe_core.records import PRODUCT_VERSION, ProductRecord

_RECORD = f"{PRODUCT_GROUP}/record"
_CHUNK_PIXELS = 2**19
# A product that is over this many times its input's size is coded again, thoroughly, if that can bring it under.
_MOST_GROWTH = 1.1
# As shares of the coded counts: the most that this saves, and the room that fast coding usually leaves for a layer.
_THOROUGH_SAVES, _ROOM_FOR_FAST = 0.2, 0.04


@dataclass(frozen=True)
class Change:
    channel: Channel
    original: Counts
    corrected: Counts


@dataclass(frozen=True)
class _Layer:
    """A dataset of ours, coded and ready to be stored."""

    shape: tuple[int, ...]
    codec: Codec
    chunks: Chunks

    @classmethod
    def of(cls, shape: tuple[int, ...], kind: str, source: Source, thorough: bool = False) -> _Layer:
        dtype, rows = np.dtype(kind), min(shape[0], max(1, _CHUNK_PIXELS // shape[1]))
        codec = Codec((rows, shape[1]), dtype, shuffle=dtype.itemsize > 1, level=1)
        effort = Effort.RUNS
        if thorough:  # A layer that follows the scene's level is not all runs.
            middle = source(codec.window((shape[0] // rows // 2 * rows, 0)))
            if len(codec.encode(middle, Effort.THOROUGH)) < 0.95 * len(codec.encode(middle, Effort.RUNS)):
                effort = Effort.THOROUGH
        return cls(shape, codec, codec.encode_all(shape, source, effort))

    @property
    def size(self) -> int:
        return sum(map(len, self.chunks.values()))

    def store(self, group: h5py.Group, name: str, **attributes: object) -> None:
        dataset = group.create_dataset(
            name, self.shape, self.codec.dtype, chunks=self.codec.shape, compression="gzip",
            compression_opts=self.codec.level, shuffle=self.codec.shuffle, track_times=False,
        )  # fmt: skip
        store(dataset, self.chunks)
        for key, value in attributes.items():
            dataset.attrs[key] = np.bytes_(value) if isinstance(value, str) else value


def write_product(
    source: Granule, target: Path, change_of: Callable[[str], Change], flags_of: Callable[[str], Flags],
    record: ProductRecord,
) -> None:  # fmt: skip
    """Copy `source` with the changed bands written anew, so that all else keeps its very bytes.

    `change_of` and `flags_of` are asked for each band that the record says was changed, or has flags.
    """
    write, size = partial(_write, source, target, change_of, flags_of, record), source.file.id.get_filesize()
    coded_fast = write(Effort.FAST)
    if 0 < target.stat().st_size - _MOST_GROWTH * size < _THOROUGH_SAVES * coded_fast:
        write(Effort.THOROUGH)


def _write(
    source: Granule, target: Path, change_of: Callable[[str], Change], flags_of: Callable[[str], Flags],
    record: ProductRecord, effort: Effort,
) -> int:  # fmt: skip
    """Returns how many bytes of counts were coded fast."""
    paths, coded_fast = _changed_paths(source, record), 0
    solar = {channel.name for channel in source.header.channels if not channel.infrared}

    def coded(band: str) -> tuple[str, Chunks | NDArray[Any], _Layer, Effort]:
        # The change is asked for twice, so that a large band's original counts are let go of in between.
        correction, dataset = _correction(change_of(band), thorough=band in solar), source.datasets[paths[band]]
        # A gain follows the scene, so its layer is large. Fast coding would then mostly have to be repeated.
        is_tight = band in solar and correction.size > _ROOM_FOR_FAST * dataset.id.get_storage_size()
        own = Effort.THOROUGH if is_tight else effort
        return band, prepared(change_of(band).corrected, codec_for_writing(dataset), own), correction, own

    with repacked(source.file, target, [source.datasets[path] for path in paths.values()]) as file:
        group = file.create_group(PRODUCT_GROUP)
        group.attrs["format_version"] = np.array([record.format_version], "<i4")
        for band, counts, correction, own in in_order(coded, paths, bands_at_once(source.header.shape)):
            store(dataset := file[paths[band]], counts)
            coded_fast += dataset.id.get_storage_size() if own is Effort.FAST and isinstance(counts, dict) else 0
            correction.store(
                group, band, long_name="removed stripes: original counts = corrected counts + this", units="DN"
            )
        for band in (entry.band for entry in record.bands if entry.flagged):
            _Layer.of(source.header.shape, "u1", flags_of(band).__getitem__).store(
                group, f"{band}_flags", long_name="flags: a pixel must not be trusted unless this is 0",
                flag_masks=np.array(list(Flag), np.uint8), flag_meanings=" ".join(flag.meaning for flag in Flag),
            )  # fmt: skip
        file.create_dataset(_RECORD, data=np.bytes_(json.dumps(record.model_dump(mode="json"))), track_times=False)
    return coded_fast


def _changed_paths(granule: Granule, record: ProductRecord) -> dict[str, str]:
    changed = {entry.band for entry in record.bands if entry.original_sha256}
    return {c.name: granule.count_paths[c.number] for c in granule.header.channels if c.name in changed}


def _correction(change: Change, thorough: bool) -> _Layer:
    def removed(window: Any) -> NDArray[np.int16]:
        # Modulo 2 ** 16, like the sum that undoes it.
        return np.asarray(change.original[window] - change.corrected[window]).view(np.int16)

    # The margin keeps clear of netCDF's default fill value for bytes, -127.
    is_small = all(part.min() > -127 and part.max() < 127 for part in map(removed, strips(change.original.shape)))
    return _Layer.of(change.original.shape, "i1" if is_small else "<i2", removed, thorough)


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
        removed = read_array(product.datasets[f"{PRODUCT_GROUP}/{band}"])
        reused = removed.view(np.uint16) if removed.dtype == np.int16 else None
        original = np.add(corrected, removed, out=reused, dtype=np.uint16, casting="unsafe")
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


def check_product(product: Granule, *, but: Collection[str] = ()) -> ProductRecord:
    """The product's record, once every changed band has been found to lead back to its original counts.

    Its flag layers are checked too. The caller reads the bands in `but` itself.
    """
    record = read_record(product)
    changed = [entry.band for entry in record.bands if entry.original_sha256 and entry.band not in but]
    parallel_map(lambda band: read_change(product, record, band).channel, changed, bands_at_once(product.header.shape))
    for entry in record.bands:
        if entry.flagged and entry.band not in but:
            read_flags(product, record, entry.band)
    return record


def restore_original(path: Path, target: Path, file_name: str | None = None) -> None:
    """Write the granule as it was delivered: the same objects and values, though not the same bytes."""
    with open_granule(path, file_name) as product:
        record = read_record(product)
        paths = _changed_paths(product, record)
        if lost := [entry.band for entry in record.bands if entry.original_sha256 and entry.band not in paths]:
            raise BadGranule(f"the product has lost its band {lost[0]}")

        def coded(band: str) -> tuple[str, Chunks | NDArray[Any]]:
            original = read_change(product, record, band).original
            return band, prepared(original, codec_for_writing(product.datasets[paths[band]]), Effort.THOROUGH)

        with repacked(product.file, target, [product.datasets[path] for path in paths.values()], PRODUCT_GROUP) as file:
            for band, counts in in_order(coded, paths, bands_at_once(product.header.shape)):
                store(file[paths[band]], counts)


def write_released(held: Path, target: Path, file_name: str, reason: str) -> None:
    """Write a held candidate again, with its refused bands as they were delivered."""
    restore_original(held, restored := target.with_name(f"{target.name}.original"), file_name)
    with open_granule(held, file_name) as candidate, open_granule(restored, file_name) as original:
        record = read_record(candidate)
        bands = tuple(band.passed_through() if band in record.refused else band for band in record.bands)
        record = record.changed(format_version=PRODUCT_VERSION, bands=bands, release_reason=reason)
        change_of, flags_of = partial(read_change, candidate, record), partial(read_flags, candidate, record)
        write_product(original, target, change_of, flags_of, record)
