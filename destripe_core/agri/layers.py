"""The datasets that a product adds: what was removed from each band, and its flags."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.chunks import Chunks, Codec, Effort, Source, read_array, store
from destripe_core.agri.instrument import Channel
from destripe_core.agri.prediction import Prediction, knot_count
from destripe_core.arrays import Counts
from destripe_core.parallel.strips import strips

# What HDF5 takes for a dataset beside its values: a header, the attributes and one node of the index of its chunks.
DATASET_BYTES = 3000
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

    def removed(self, window: tuple[slice, slice]) -> NDArray[np.int16]:
        """The original counts less the corrected, modulo 2 ** 16 like the sum that undoes it."""
        return np.asarray(self.original[window] - self.corrected[window]).view(np.int16)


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
        """A solar band's layer follows the scene, so by default it is coded thoroughly, and another as runs."""
        effort = effort or (Effort.RUNS if change.channel.infrared else Effort.THOROUGH)
        return cls.of_steps(change.original.shape, change.removed, effort)

    @classmethod
    def of_steps(cls, shape: tuple[int, ...], source: Source, effort: Effort) -> CodedLayer:
        """In single bytes, if they fit with a margin that keeps clear of netCDF's default fill value, -127."""

        def small(window: tuple[slice, slice]) -> NDArray[Any]:
            if (part := source(window)).min() <= -127 or part.max() >= 127:
                raise OverflowError
            return part

        with suppress(OverflowError):
            if effort is not Effort.RUNS:  # Only runs are coded so quickly that they may be coded in vain.
                for rows in strips(shape, _CHUNK_PIXELS):
                    small((rows, slice(None)))
            return cls.of(shape, "i1", small, effort)
        return cls.of(shape, "<i2", source, effort)

    @property
    def size(self) -> int:
        return DATASET_BYTES + sum(map(len, self.chunks.values()))

    def store(self, group: h5py.Group, name: str, **attributes: object) -> None:
        dataset = group.create_dataset(
            name, self.shape, self.codec.dtype, chunks=self.codec.shape, compression="gzip",
            compression_opts=self.codec.level, shuffle=self.codec.shuffle, track_times=False,
        )  # fmt: skip
        store(dataset, self.chunks)
        for key, value in attributes.items():
            dataset.attrs[key] = np.bytes_(value) if isinstance(value, str) else value


@dataclass(frozen=True)
class PredictedLayer:
    """A removed layer as a `Prediction`, and what that misses."""

    missed: CodedLayer
    offset: CodedLayer
    gain: CodedLayer
    centre: int

    @classmethod
    def removed_by(cls, change: Change, effort: Effort) -> PredictedLayer:
        prediction = Prediction.fitted(change.original, change.corrected)

        def missed(window: Any) -> NDArray[np.int16]:
            return change.removed(window) - prediction.of(change.corrected, window)

        offset, gain = (
            CodedLayer.of(k.shape, "<i2", k.__getitem__, effort) for k in (prediction.offset, prediction.gain)
        )
        return cls(CodedLayer.of_steps(change.original.shape, missed, effort), offset, gain, prediction.centre)

    @property
    def size(self) -> int:
        return self.missed.size + self.offset.size + self.gain.size


RemovedLayer = CodedLayer | PredictedLayer


def store_removed(group: h5py.Group, band: str, layer: RemovedLayer) -> None:
    if isinstance(layer, CodedLayer):
        layer.store(group, band, long_name="removed stripes: original counts = corrected counts + this", units="DN")
        return
    layer.missed.store(
        group, f"{band}_residual", long_name="removed stripes less their prediction from the offset and the gain",
        units="DN", centre=np.array([layer.centre], "<i4"),
    )  # fmt: skip
    layer.offset.store(group, f"{band}_offset", long_name="offset of the removed stripes at each knot, in DN / 8")
    layer.gain.store(group, f"{band}_gain", long_name="gain of the removed stripes at each knot, in 1 / 4096")


def read_removed(datasets: Mapping[str, h5py.Dataset], path: str, corrected: Counts) -> NDArray[Any]:
    """A band's removed layer, in whichever form it is stored. `path` is where the plain one would be."""
    if f"{path}_residual" not in datasets:
        return read_array(datasets[path])
    removed, offset, gain = (read_array(datasets[f"{path}_{part}"]) for part in ("residual", "offset", "gain"))
    if not offset.shape == gain.shape == (len(corrected), knot_count(corrected.shape[1])):
        raise ValueError(f"its knots have the shapes {offset.shape} and {gain.shape}")
    prediction = Prediction(offset, gain, datasets[f"{path}_residual"].attrs["centre"].item())
    removed = removed.astype(np.int16, copy=False)
    for rows in strips(corrected.shape):
        removed[rows] += prediction.of(corrected, (rows, slice(None)))
    return removed


def _codec(shape: tuple[int, ...], kind: str, most_columns: int) -> Codec:
    dtype, columns = np.dtype(kind), min(shape[1], most_columns)
    # Equal rows of chunks, since the last is padded to full size.
    tiers = -(-shape[0] * columns // _CHUNK_PIXELS)
    return Codec((-(-shape[0] // tiers), columns), dtype, shuffle=dtype.itemsize > 1, level=1)
