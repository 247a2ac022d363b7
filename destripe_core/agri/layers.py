"""The datasets that a product adds: what was removed from each band, and its flags."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.chunks import Chunks, Codec, Effort, Source, store
from destripe_core.agri.instrument import Channel
from destripe_core.arrays import Counts
from destripe_core.parallel.strips import strips

_CHUNK_PIXELS = 2**19
# Thorough coding takes three times as long as that of runs, so it must leave no more than this share of the bytes.
_WORTH_IT = 0.95


@dataclass(frozen=True)
class Change:
    channel: Channel
    original: Counts
    corrected: Counts


@dataclass(frozen=True)
class CodedLayer:
    """A dataset of ours, ready to be stored."""

    shape: tuple[int, ...]
    codec: Codec
    chunks: Chunks

    @classmethod
    def of(cls, shape: tuple[int, ...], kind: str, source: Source, thorough: bool = False) -> CodedLayer:
        """It is coded as runs of one value, unless `thorough` is asked for and pays on its middle chunk."""
        dtype, rows = np.dtype(kind), min(shape[0], max(1, _CHUNK_PIXELS // shape[1]))
        codec, effort = Codec((rows, shape[1]), dtype, shuffle=dtype.itemsize > 1, level=1), Effort.RUNS
        if thorough:
            middle = source(codec.window((shape[0] // rows // 2 * rows, 0)))
            if len(codec.encode(middle, Effort.THOROUGH)) < _WORTH_IT * len(codec.encode(middle, Effort.RUNS)):
                effort = Effort.THOROUGH
        return cls(shape, codec, codec.encode_all(shape, source, effort))

    @classmethod
    def removed_by(cls, change: Change, thorough: bool) -> CodedLayer:
        """The original counts less the corrected, modulo 2 ** 16 like the sum that undoes it."""

        def removed(window: Any) -> NDArray[np.int16]:
            return np.asarray(change.original[window] - change.corrected[window]).view(np.int16)

        # The margin keeps clear of netCDF's default fill value for bytes, -127.
        is_small = all(part.min() > -127 and part.max() < 127 for part in map(removed, strips(change.original.shape)))
        return cls.of(change.original.shape, "i1" if is_small else "<i2", removed, thorough)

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
