"""How hard to compress a product's counts, so that it is at most a tenth larger than its input.

The layers that a product adds take most of that tenth, and after strong gain stripes all of it. The counts must then be
smaller than they came. That takes up to ten times as long, so each effort is first tried on a few rows, and given
to no more bands than need it. If none is enough, the layers are stored as a prediction from the counts.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import h5py

from destripe_core.agri.chunks import Codec, Effort, codec_for_writing
from destripe_core.agri.layers import DATASET_BYTES, Change, CodedLayer, PredictedLayer, RemovedLayer
from destripe_core.agri.sizes import bands_at_once
from destripe_core.arrays import Counts
from destripe_core.parallel.threads import parallel_map

MOST_GROWTH = 1.1
# Fast coding makes counts larger than zlib does by up to this share.
FAST_EXCESS = 0.06
# The trial takes so many runs of rows from each band, each of many times deflate's window of 32 kB.
_TRIAL_RUNS, _TRIAL_PIXELS = 3, 2**17
# An effort is given its chance if the trial finds it short by less than this share of the counts' size.
_TRIAL_ERROR = 0.005
# The utmost effort takes ten times as long on the layers, and saves about this share of them.
_UTMOST_LAYER_SAVING = 0.1
# A predicted layer is harder to read, so it must leave no more than this share of the plain one's bytes.
_WORTH_PREDICTING = 0.8

Layers = dict[str, RemovedLayer]
Way = tuple[dict[str, Effort], Layers]


@dataclass(frozen=True)
class Plan:
    """The effort for each band's counts, and whether the removed layers need the utmost too."""

    counts: dict[str, Effort]
    utmost_layers: bool = False


def stored_size(datasets: Mapping[str, h5py.Dataset]) -> int:
    return sum(dataset.id.get_storage_size() for dataset in datasets.values())


def ways_to_try(
    datasets: Mapping[str, h5py.Dataset], change_of: Callable[[str], Change], plain: Layers, room: float
) -> Iterator[Way]:
    """From the quickest, the counts' efforts and the removed layers that may fit in `room`. There is at least one way.

    The `plain` layers, which any reader can add to the counts, are given up only if no effort makes room for them.
    """
    lanes = min((bands_at_once(dataset.shape) for dataset in datasets.values()), default=1)

    def coded(bands: Iterable[str], form: Callable[[str], type[RemovedLayer]], effort: Effort) -> Layers:
        return dict(parallel_map(lambda band: (band, form(band).removed_by(change_of(band), effort)), bands, lanes))

    def ways_with(layers: Layers) -> Generator[Way, None, bool]:
        """Returns whether there was any."""
        plan = None
        for plan in plans_to_try(datasets, change_of, room, size_of(layers)):
            utmost = coded(layers, lambda band: type(layers[band]), Effort.UTMOST) if plan.utmost_layers else layers
            yield plan.counts, utmost
        return plan is not None

    if size_of(plain) > room - FAST_EXCESS * stored_size(datasets):
        infrared = [band for band in plain if change_of(band).channel.infrared]
        plain = plain | coded(infrared, lambda _: CodedLayer, Effort.THOROUGH)
    came_close = yield from ways_with(plain)
    large = [band for band, layer in plain.items() if _WORTH_PREDICTING * layer.size > 3 * DATASET_BYTES]
    predicted = coded(large, lambda _: PredictedLayer, Effort.THOROUGH)
    smaller = {band: layer for band, layer in predicted.items() if layer.size < _WORTH_PREDICTING * plain[band].size}
    if smaller:
        came_close = yield from ways_with(plain | smaller)
    if not came_close:  # Then it may as well be quick, and about as small as zlib makes it.
        yield dict.fromkeys(datasets, Effort.THOROUGH), plain | smaller


def size_of(layers: Mapping[str, RemovedLayer]) -> int:
    return sum(layer.size for layer in layers.values())


def plans_to_try(
    datasets: Mapping[str, h5py.Dataset], change_of: Callable[[str], Change], room: float, layers: int
) -> Iterator[Plan]:
    """From the quickest, the plans that may keep the counts' growth and the bytes of the `layers` within `room`.

    HDF5 codes any other storage than deflate itself, in one way only.
    """
    codecs = {band: codec for band, dataset in datasets.items() if (codec := codec_for_writing(dataset))}
    efforts, stored = [Effort.FAST, Effort.WEIGHED, Effort.UTMOST], stored_size({b: datasets[b] for b in codecs})
    if not codecs or room - layers > FAST_EXCESS * stored:
        yield Plan(dict.fromkeys(datasets, efforts.pop(0)))
    if not codecs:
        return
    trials = parallel_map(lambda band: _Trial.of(datasets[band], codecs[band], change_of(band)), codecs)
    most, doubt = stored + room - layers, _TRIAL_ERROR * stored
    lesser, lesser_sizes = None, dict[str, float]()
    for effort in efforts:
        sizes = dict(zip(codecs, parallel_map(partial(_Trial.size, effort=effort), trials), strict=True))
        if sum(sizes.values()) < most + doubt:
            if lesser and 0 < len(chosen := fewest_to_improve(lesser_sizes, sizes, most - doubt)) < len(codecs):
                yield Plan({band: effort if band in chosen else lesser for band in datasets})
            yield Plan(dict.fromkeys(datasets, effort))
        lesser, lesser_sizes = effort, sizes
    if sum(sizes.values()) < most + doubt + _UTMOST_LAYER_SAVING * layers:
        yield Plan(dict.fromkeys(datasets, Effort.UTMOST), utmost_layers=True)


def fewest_to_improve(sizes: Mapping[str, float], better: Mapping[str, float], most: float) -> list[str]:
    """The bands that must have their `better` size for the sum to be at most `most`, or all if that is not enough.

    >>> fewest_to_improve({"a": 10, "b": 10, "c": 10}, {"a": 9, "b": 7, "c": 8}, 26)
    ['b', 'c']
    """
    chosen, total = [], sum(sizes.values())
    for band in sorted(sizes, key=lambda band: better[band] - sizes[band]):
        if total > most:
            chosen.append(band)
            total += better[band] - sizes[band]
    return chosen


@dataclass(frozen=True)
class _Trial:
    """Some runs of one band's corrected rows. `scale` is the band's stored size over that of the same original rows."""

    codec: Codec
    runs: list[Counts]
    scale: float

    @classmethod
    def of(cls, dataset: h5py.Dataset, codec: Codec, change: Change) -> _Trial:
        rows, columns = change.original.shape
        height = min(codec.shape[0], rows, max(1, _TRIAL_PIXELS // codec.shape[1]))
        codec = replace(codec, shape=(height, min(codec.shape[1], columns)))
        tops = {(rows - height) * (2 * run + 1) // (2 * _TRIAL_RUNS) for run in range(_TRIAL_RUNS)}
        windows = [codec.window((top, (columns - codec.shape[1]) // 2)) for top in tops]
        size = sum(len(zlib.compress(codec.unpacked(change.original[window]).data, codec.level)) for window in windows)
        return cls(codec, [change.corrected[window].copy() for window in windows], dataset.id.get_storage_size() / size)

    def size(self, effort: Effort) -> float:
        return self.scale * sum(len(self.codec.encode(run, effort)) for run in self.runs)
