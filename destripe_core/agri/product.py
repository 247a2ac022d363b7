"""A product: the input file with corrected counts, and a group that records the change and can undo it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from destripe_core.agri.chunks import Chunks, Effort, codec_for_writing, prepared, read_array, store
from destripe_core.agri.effort import MOST_GROWTH, Layers, size_of, ways_to_try
from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.granule import PRODUCT_GROUP, Granule, open_granule
from destripe_core.agri.layers import Change, CodedLayer, read_removed, store_removed
from destripe_core.agri.repack import repacked
from destripe_core.agri.sizes import bands_at_once, bands_coded_at_once
from destripe_core.arrays import Counts
from destripe_core.band import digest
from destripe_core.faults.flags import Flag, Flags
from destripe_core.parallel.threads import in_order, parallel_map
from destripe_core.records import PRODUCT_VERSION, ProductRecord

_RECORD = f"{PRODUCT_GROUP}/record"


@dataclass(frozen=True)
class Content:
    """What gives a band's arrays by its name. Each may be asked again, so that a large one is let go of in between.

    Attributes:
        spare_originals: Called before the file is written, from when on `change` is seldom needed.
        coded_fast: The corrected counts, if they have been coded with the least effort already.
    """

    change: Callable[[str], Change]
    corrected: Callable[[str], Counts]
    layer: Callable[[str], CodedLayer]
    flags: Callable[[str], Flags]
    spare_originals: Callable[[], None] = lambda: None
    coded_fast: Callable[[str], Chunks | None] = lambda _: None


def write_product(source: Granule, target: Path, content: Content, record: ProductRecord) -> None:
    """Copy `source` with the bands that the record says were changed written anew. All else keeps its very bytes."""
    shape, size = source.header.shape, source.file.id.get_filesize()
    datasets = {band: source.datasets[path] for band, path in _changed_paths(source, record).items()}
    flags = {
        band.band: CodedLayer.of(shape, "u1", content.flags(band.band).__getitem__)
        for band in record.bands
        if band.flagged
    }
    text = np.bytes_(json.dumps(record.model_dump(mode="json")))
    plain: Layers = dict(zip(datasets, parallel_map(content.layer, datasets, bands_at_once(shape)), strict=True))
    room = (MOST_GROWTH - 1) * size - len(text) - size_of(flags)
    for efforts, removed in ways_to_try(datasets, content.change, plain, room):
        content.spare_originals()
        coding = _coded(datasets, content.corrected, efforts, content.coded_fast)
        with coding as coded, repacked(source.file, target, list(datasets.values())) as file:
            _add_group(file, record, removed, flags)
            file.create_dataset(_RECORD, data=text, track_times=False)
            for band, counts in coded:
                store(file[datasets[band].name], counts)
        if target.stat().st_size <= MOST_GROWTH * size:
            return


def _coded(
    datasets: Mapping[str, h5py.Dataset], counts_of: Callable[[str], Counts], efforts: Mapping[str, Effort],
    coded_fast: Callable[[str], Chunks | None] = lambda _: None,
) -> AbstractContextManager[Iterator[tuple[str, Chunks | NDArray[Any]]]]:  # fmt: skip
    """Each band as `store` takes it. The slowest go first, so that the cores finish together.

    Among equals the highest go first, which were corrected first and may have been coded already.
    """
    codecs = {band: codec_for_writing(dataset) for band, dataset in datasets.items()}
    whole = {band for band, codec in codecs.items() if codec and codec.shape == datasets[band].shape}

    def coded(band: str) -> tuple[str, Chunks | NDArray[Any]]:
        codec, effort = codecs[band], efforts[band]
        if effort is Effort.FAST and (chunks := coded_fast(band)):
            return band, chunks
        if codec and band in whole:  # So that nothing here keeps the counts while they are coded.
            return band, {(0, 0): codec.encode(counts_of(band), effort)}
        return band, prepared(counts_of(band), codec, effort)

    lanes = min((bands_coded_at_once(dataset.shape) for dataset in datasets.values()), default=1)
    are_small = all(bands_at_once(dataset.shape) > 1 for dataset in datasets.values())
    order = sorted(datasets, key=lambda band: (efforts[band].value, band), reverse=True)
    return in_order(coded, order, lanes, ahead=len(order) if are_small else lanes + 1)


def _add_group(file: h5py.File, record: ProductRecord, removed: Layers, flags: Mapping[str, CodedLayer]) -> None:
    group = file.create_group(PRODUCT_GROUP)
    group.attrs["format_version"] = np.array([record.format_version], "<i4")
    for band, stripes in removed.items():
        store_removed(group, band, stripes)
    for band, layer in flags.items():
        layer.store(
            group, f"{band}_flags", long_name="flags: a pixel must not be trusted unless this is 0",
            flag_masks=np.array(list(Flag), np.uint8), flag_meanings=" ".join(flag.meaning for flag in Flag),
        )  # fmt: skip


def _changed_paths(granule: Granule, record: ProductRecord) -> dict[str, str]:
    changed = {entry.band for entry in record.bands if entry.original_sha256}
    return {c.name: granule.count_paths[c.number] for c in granule.header.channels if c.name in changed}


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
        datasets = {band: product.datasets[path] for band, path in paths.items()}
        efforts = dict.fromkeys(datasets, Effort.THOROUGH)
        coding = _coded(datasets, lambda band: read_change(product, record, band).original, efforts)
        with coding as coded, repacked(product.file, target, list(datasets.values()), PRODUCT_GROUP) as file:
            for band, counts in coded:
                store(file[paths[band]], counts)


def write_released(held: Path, target: Path, file_name: str, reason: str) -> None:
    """Write a held candidate again, with its refused bands as they were delivered."""
    restore_original(held, restored := target.with_name(f"{target.name}.original"), file_name)
    with open_granule(held, file_name) as candidate, open_granule(restored, file_name) as original:
        record = read_record(candidate)
        bands = tuple(band.passed_through() if band in record.refused else band for band in record.bands)
        record = record.changed(format_version=PRODUCT_VERSION, bands=bands, release_reason=reason)
        change_of, flags_of = partial(read_change, candidate, record), partial(read_flags, candidate, record)
        content = Content(
            change_of,
            lambda band: change_of(band).corrected,
            lambda band: CodedLayer.removed_by(change_of(band)),
            flags_of,
        )
        write_product(original, target, content, record)
