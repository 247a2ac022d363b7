"""How hard to compress a product's counts, so that it is at most a tenth larger than its input.

The layers that a product adds take most of that tenth, and after strong gain stripes all of it. The counts must then be
smaller than they came. That takes up to ten times as long, so each effort is first tried on a few rows.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import h5py
import numpy as np

from destripe_core.agri.chunks import Codec, Effort, codec_for_writing
from destripe_core.agri.layers import Change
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

    def predicted(band: str) -> list[float]:
        return [sizes[band] * ratio for ratio in _ratios(codecs[band], change_of(band), efforts)]

    growths = np.sum(parallel_map(predicted, codecs), axis=0) - stored
    enough = [effort for effort, growth in zip(efforts, growths, strict=True) if growth < room + _TRIAL_ERROR * stored]
    yield from enough or [Effort.THOROUGH]


def _ratios(codec: Codec, change: Change, efforts: list[Effort]) -> list[float]:
    """The corrected counts' size at each effort, over that of the original counts as HDF5's zlib codes them."""
    rows, columns = change.original.shape
    height = min(codec.shape[0], rows, max(1, _TRIAL_PIXELS // codec.shape[1]))
    trial = replace(codec, shape=(height, min(codec.shape[1], columns)))
    tops = ((rows - height) * (2 * run + 1) // (2 * _TRIAL_RUNS) for run in range(_TRIAL_RUNS))
    windows = [trial.window((top, (columns - trial.shape[1]) // 2)) for top in tops]
    before = sum(len(zlib.compress(trial.unpacked(change.original[window]).data, codec.level)) for window in windows)
    return [
        sum(len(trial.encode(change.corrected[window], effort)) for window in windows) / before for effort in efforts
    ]
