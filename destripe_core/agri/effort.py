"""How hard to compress a product's counts, so that it is at most a tenth larger than its input.

The layers that a product adds take most of that tenth, and after strong gain stripes all of it. The counts must then be
smaller than they came. That takes up to ten times as long, so each effort is first tried on a few rows.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import h5py
import numpy as np

from destripe_core.agri.chunks import Codec, Effort, codec_for_writing
from destripe_core.agri.layers import Change
from destripe_core.arrays import Counts
from destripe_core.parallel.threads import parallel_map

MOST_GROWTH = 1.1
# Fast coding makes counts larger than zlib does by up to this share.
FAST_EXCESS = 0.06
# The trial takes so many runs of rows from each band, each of many times deflate's window of 32 kB.
_TRIAL_RUNS, _TRIAL_PIXELS = 3, 2**17
# An effort is given its chance if the trial finds it short by less than this share of the counts' size.
_TRIAL_ERROR = 0.005


def stored_size(datasets: Mapping[str, h5py.Dataset]) -> int:
    return sum(dataset.id.get_storage_size() for dataset in datasets.values())


def efforts_to_try(
    datasets: Mapping[str, h5py.Dataset], change_of: Callable[[str], Change], room: float
) -> Iterator[Effort]:
    """From the least, those that may keep the changed bands from growing by more than `room` bytes.

    If none may, it is the one that does about as well as zlib. HDF5 codes any other storage itself, in one way only.
    """
    codecs = {band: codec for band, dataset in datasets.items() if (codec := codec_for_writing(dataset))}
    sizes = {band: datasets[band].id.get_storage_size() for band in codecs}
    efforts, stored = [Effort.FAST, Effort.THOROUGH, Effort.UTMOST], sum(sizes.values())
    if not codecs or room > FAST_EXCESS * stored:
        yield efforts.pop(0)
    if not codecs:
        return

    trials = parallel_map(lambda band: _Trial.of(codecs[band], change_of(band)), codecs)
    promising = False
    for effort in efforts:
        growth = np.dot(list(sizes.values()), parallel_map(partial(_Trial.ratio, effort=effort), trials)) - stored
        if growth < room + _TRIAL_ERROR * stored:
            promising = True
            yield effort
    if not promising:
        yield Effort.THOROUGH


@dataclass(frozen=True)
class _Trial:
    """Some runs of one band's corrected rows, and the bytes that HDF5's zlib makes of the original ones."""

    codec: Codec
    runs: list[Counts]
    size_before: int

    @classmethod
    def of(cls, codec: Codec, change: Change) -> _Trial:
        rows, columns = change.original.shape
        height = min(codec.shape[0], rows, max(1, _TRIAL_PIXELS // codec.shape[1]))
        codec = replace(codec, shape=(height, min(codec.shape[1], columns)))
        tops = {(rows - height) * (2 * run + 1) // (2 * _TRIAL_RUNS) for run in range(_TRIAL_RUNS)}
        windows = [codec.window((top, (columns - codec.shape[1]) // 2)) for top in tops]
        size = sum(len(zlib.compress(codec.unpacked(change.original[window]).data, codec.level)) for window in windows)
        return cls(codec, [change.corrected[window].copy() for window in windows], size)

    def ratio(self, effort: Effort) -> float:
        return sum(len(self.codec.encode(run, effort)) for run in self.runs) / self.size_before
