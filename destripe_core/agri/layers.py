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
from destripe_core.kernels import kernel

_CHUNK_PIXELS = 2**19
# A search for repeats finds more of them in a narrow chunk, where deflate's window holds many sweeps.
_SEARCHED_COLUMNS = 256
# A search takes at least three times as long as coding runs, so it must leave no more than this share of the bytes.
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
    def of(cls, shape: tuple[int, ...], kind: str, source: Source, effort: Effort = Effort.RUNS) -> CodedLayer:
        """It is coded as runs of one value, unless a greater `effort` is asked for and pays in its middle."""
        if effort is not Effort.RUNS:
            codec = _codec(shape, kind, _SEARCHED_COLUMNS)
            middle = source(codec.window(((shape[0] - codec.shape[0]) // 2, (shape[1] - codec.shape[1]) // 2)))
            if len(codec.encode(middle, effort)) < _WORTH_IT * len(codec.encode(middle, Effort.RUNS)):
                return cls(shape, codec, codec.encode_all(shape, source, effort))
        codec = _codec(shape, kind, shape[1])
        return cls(shape, codec, codec.encode_all(shape, source, Effort.RUNS))

    @classmethod
    def removed_by(cls, change: Change, effort: Effort | None = None) -> CodedLayer:
        """The original counts less the corrected, modulo 2 ** 16 like the sum that undoes it.

        A solar band's layer follows the scene, so by default it is coded thoroughly, and another as runs.
        """
        effort = effort or (Effort.RUNS if change.channel.infrared else Effort.THOROUGH)

        def removed(window: Any) -> NDArray[np.int16]:
            return np.asarray(change.original[window] - change.corrected[window]).view(np.int16)

        # The margin keeps clear of netCDF's default fill value for bytes, -127.
        is_small = _largest_step(change.original, change.corrected) < 127
        return cls.of(change.original.shape, "i1" if is_small else "<i2", removed, effort)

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


@kernel
def _largest_step(original: Counts, corrected: Counts) -> int:
    largest = np.int32(0)
    for row in range(len(original)):
        old, new = original[row], corrected[row]
        for column in range(len(old)):
            largest = max(largest, np.int32(abs(np.int32(old[column]) - np.int32(new[column]))))
    return int(largest)


def _codec(shape: tuple[int, ...], kind: str, most_columns: int) -> Codec:
    dtype, columns = np.dtype(kind), min(shape[1], most_columns)
    # Equal rows of chunks, since the last is padded to full size.
    tiers = -(-shape[0] * columns // _CHUNK_PIXELS)
    return Codec((-(-shape[0] // tiers), columns), dtype, shuffle=dtype.itemsize > 1, level=1)
