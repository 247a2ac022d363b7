"""Reading and writing whole 2-D datasets.

The usual storage, deflate with or without shuffle, goes chunk by chunk through libdeflate on all cores. Any other
goes through h5py. Either way a dataset keeps its type, its chunks and its filters.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import deflate
import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.kernels import parallel_map

# Below this a chunk costs more in Python than libdeflate saves.
_SMALLEST_CHUNK = 4096


@dataclass(frozen=True)
class Codec:
    """Deflate over one chunk, after HDF5's shuffle filter or without it."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    shuffle: bool
    level: int

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> Codec | None:
        """None unless these two filters on plain integers describe the storage completely."""
        if dataset.ndim != 2 or not dataset.chunks or np.prod(dataset.chunks) < _SMALLEST_CHUNK:
            return None
        if dataset.dtype.kind not in "iu" or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
            return None
        storage = dataset.id.get_create_plist()
        filters = [storage.get_filter(index) for index in range(storage.get_nfilters())]
        codes = [entry[0] for entry in filters]
        if codes not in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]):
            return None
        return cls(dataset.chunks, dataset.dtype, len(codes) == 2, _effort(filters[-1][2][0]))

    def decode(self, stored: bytes) -> NDArray[Any]:
        """Raises ValueError unless `stored` holds exactly one chunk. It never inflates more than that."""
        item, size = self.dtype.itemsize, self.shape[0] * self.shape[1]
        raw: NDArray[np.uint8]
        try:
            raw = np.frombuffer(deflate.zlib_decompress(stored, size * item), np.uint8)
        except deflate.DeflateError as error:
            raise ValueError("a chunk does not decompress") from error
        if raw.size != size * item:
            raise ValueError("a chunk has the wrong size")
        if self.shuffle and item == 2:  # The usual case, in whole words: copying single bytes is several times slower.
            planes = raw.reshape(2, *self.shape)
            words = np.left_shift(planes[1 - self._big_endian], 8, dtype=np.uint16)
            words |= planes[self._big_endian]
            return np.asarray(words.view(self.dtype.newbyteorder("=")))
        if self.shuffle:
            raw = np.ascontiguousarray(raw.reshape(item, size).T)
        return raw.view(self.dtype).reshape(self.shape)

    def encode(self, values: NDArray[Any]) -> bytes:
        """`values` may be smaller than a chunk, at the dataset's edge."""
        if values.shape != self.shape:
            values = np.pad(values, [(0, whole - side) for whole, side in zip(self.shape, values.shape, strict=True)])
        native = np.ascontiguousarray(values, self.dtype.newbyteorder("="))
        raw: NDArray[np.uint8]
        if self.shuffle and native.itemsize == 2:
            raw = np.empty((2, *self.shape), np.uint8)
            np.right_shift(native, 8, out=raw[1 - self._big_endian], casting="unsafe")
            raw[self._big_endian] = native
        else:
            raw = native.astype(self.dtype, copy=False).reshape(-1, 1).view(np.uint8)
            raw = np.ascontiguousarray(raw.T) if self.shuffle else raw
        return bytes(deflate.zlib_compress(raw, self.level))

    @property
    def _big_endian(self) -> int:
        return int(self.dtype.str.startswith(">"))

    def corners(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        return list(product(range(0, shape[0], self.shape[0]), range(0, shape[1], self.shape[1])))

    def window(self, corner: tuple[int, int]) -> tuple[slice, slice]:
        return np.s_[corner[0] : corner[0] + self.shape[0], corner[1] : corner[1] + self.shape[1]]


def _effort(level: int) -> int:
    """On noisy counts libdeflate's fastest level comes within 2% of zlib's usual ones."""
    return min(level, 1) if level <= 6 else level


def read_array(dataset: h5py.Dataset) -> NDArray[Any]:
    """All the values, in native byte order."""
    native = dataset.dtype.newbyteorder("=")
    codec = Codec.of(dataset)
    if codec and dataset.id.get_num_chunks() == len(corners := codec.corners(dataset.shape)):
        out = np.empty(dataset.shape, native)

        def place(corner: tuple[int, int]) -> bool:
            skipped_filters, stored = dataset.id.read_direct_chunk(corner)
            if skipped_filters:
                return False
            target = out[codec.window(corner)]
            try:
                target[...] = codec.decode(stored)[: target.shape[0], : target.shape[1]]
            except ValueError:
                return False
            return True

        if all(parallel_map(place, corners)):
            return out
    # HDF5 has the last word on a chunk that did not decode: it may store edge chunks unfiltered, for one.
    return np.asarray(dataset[()]).astype(native, copy=False)


def write_array(dataset: h5py.Dataset, values: NDArray[Any]) -> None:
    codec = Codec.of(dataset)
    if codec is None or _has_unfiltered_chunks(dataset, codec):
        dataset[...] = values
        return
    corners = codec.corners(values.shape)
    encoded = parallel_map(lambda corner: codec.encode(values[codec.window(corner)]), corners)
    # In order, so that the file's layout does not depend on which thread finished first.
    for corner, stored in zip(corners, encoded, strict=True):
        dataset.id.write_direct_chunk(corner, stored)


def _has_unfiltered_chunks(dataset: h5py.Dataset, codec: Codec) -> bool:
    """HDF5 may go on reading such a chunk as unfiltered after a compressed one has been put in its place."""
    plain = codec.shape[0] * codec.shape[1] * codec.dtype.itemsize
    return bool(dataset.id.chunk_iter(lambda chunk: bool(chunk.filter_mask) or chunk.size == plain or None))
