"""Reading 2-D datasets, whole or in part, and writing them.

HDF5 compresses with zlib, one chunk at a time. For the usual storage, deflate with or without shuffle, the chunks go
through libdeflate instead, which is about three times as fast and runs on all cores. Any other storage is left to h5py.
Either way a dataset keeps its type, its chunks and its filters.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import deflate
import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.sizes import bands_at_once
from destripe_core.parallel.threads import parallel_map

# As small as zlib's default makes counts. Lower levels are hardly faster on them, and higher ones hardly better.
LEVEL = 6
# Below this a chunk costs more in Python than libdeflate saves.
_SMALLEST_CHUNK = 4096

Corner = tuple[int, int]
# Rows and columns, each with its start and stop, and within the image.
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Codec:
    """Deflate over one chunk, after HDF5's shuffle filter or without it.

    Shuffle stores every value's first byte, then every value's second byte, and so on.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    shuffle: bool

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> Codec | None:
        """None unless these two filters on plain integers describe the storage completely."""
        if dataset.ndim != 2 or not dataset.chunks or np.prod(dataset.chunks) < _SMALLEST_CHUNK:
            return None
        if dataset.dtype.kind not in "iu" or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
            return None
        storage = dataset.id.get_create_plist()
        filters = [storage.get_filter(index)[0] for index in range(storage.get_nfilters())]
        if filters not in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]):
            return None
        return cls(dataset.chunks, dataset.dtype, shuffle=len(filters) == 2)

    @property
    def chunk_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def decode(self, stored: bytes) -> NDArray[Any]:
        """Raises ValueError unless `stored` holds exactly one chunk, and never inflates more than that."""
        raw: NDArray[np.uint8]
        try:
            raw = np.frombuffer(deflate.zlib_decompress(stored, self.chunk_bytes), np.uint8)
        except deflate.DeflateError as error:
            raise ValueError("a chunk does not decompress") from error
        if raw.size != self.chunk_bytes:
            raise ValueError("a chunk has the wrong size")
        if self.shuffle:
            raw = np.stack(list(raw.reshape(self.dtype.itemsize, -1)), axis=1)
        return raw.view(self.dtype).reshape(self.shape)

    def encode(self, values: NDArray[Any]) -> bytes:
        """`values` may be smaller than a chunk, at the dataset's edge."""
        if values.shape != self.shape:
            values = np.pad(values, [(0, whole - side) for whole, side in zip(self.shape, values.shape, strict=True)])
        raw = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8)
        if self.shuffle:
            raw = np.ascontiguousarray(raw.reshape(-1, self.dtype.itemsize).T)
        stored: bytes = deflate.zlib_compress(raw, LEVEL)
        return stored

    def corners(self, shape: tuple[int, ...]) -> list[Corner]:
        """Where each chunk of a dataset begins."""
        return list(product(range(0, shape[0], self.shape[0]), range(0, shape[1], self.shape[1])))

    def window(self, corner: Corner) -> Window:
        return np.s_[corner[0] : corner[0] + self.shape[0], corner[1] : corner[1] + self.shape[1]]


def whole_chunks(window: Window, chunks: tuple[int, ...], shape: tuple[int, ...]) -> Window:
    """The smallest block of whole chunks that holds a window.

    >>> whole_chunks(np.s_[250:350, 0:9], chunks=(200, 500), shape=(390, 500))
    (slice(200, 390, None), slice(0, 500, None))
    """
    rows, columns = (
        slice(part.start // chunk * chunk, min(-(-part.stop // chunk) * chunk, side))
        for part, chunk, side in zip(window, chunks, shape, strict=True)
    )
    return rows, columns


def read_array(dataset: h5py.Dataset, block: Window | None = None) -> NDArray[Any]:
    """All the values, or those of a block of `whole_chunks`, in native byte order."""
    codec, native = Codec.of(dataset), dataset.dtype.newbyteorder("=")
    if codec and dataset.id.get_num_chunks() == len(codec.corners(dataset.shape)):
        # HDF5 has the last word on a chunk that does not decode: it may store edge chunks unfiltered, for one.
        with suppress(ValueError):
            return _decoded(dataset, codec, block or np.s_[0 : dataset.shape[0], 0 : dataset.shape[1]])
    return np.asarray(dataset[block or ()]).astype(native, copy=False)


def _decoded(dataset: h5py.Dataset, codec: Codec, block: Window) -> NDArray[Any]:
    rows, columns = block
    out = np.empty((rows.stop - rows.start, columns.stop - columns.start), dataset.dtype.newbyteorder("="))

    def place(corner: Corner) -> None:
        skipped_filters, stored = dataset.id.read_direct_chunk((rows.start + corner[0], columns.start + corner[1]))
        if skipped_filters:
            raise ValueError("a chunk is stored without its filters")
        target = out[codec.window(corner)]
        target[...] = codec.decode(stored)[: target.shape[0], : target.shape[1]]

    parallel_map(place, codec.corners(out.shape))
    return out


def write_array(dataset: h5py.Dataset, values: NDArray[Any]) -> None:
    _store(dataset, _encoded(dataset, values))


def write_arrays(datasets: Mapping[str, h5py.Dataset], values_of: Callable[[str], NDArray[Any]]) -> None:
    """Fill each dataset with `values_of` its key. Small ones are compressed side by side, since each may be one chunk.

    They are stored in order, so that the file's bytes do not depend on which thread finished first.
    """

    def encode(key: str) -> dict[Corner, bytes] | NDArray[Any]:
        return _encoded(datasets[key], values_of(key))

    at_once = min((bands_at_once(dataset.shape) for dataset in datasets.values()), default=1)
    for dataset, content in zip(datasets.values(), parallel_map(encode, datasets, at_once), strict=True):
        _store(dataset, content)


def _encoded(dataset: h5py.Dataset, values: NDArray[Any]) -> dict[Corner, bytes] | NDArray[Any]:
    """The compressed chunks, or the values themselves if HDF5 must compress them."""
    codec = Codec.of(dataset)
    if codec is None or _has_unfiltered_chunk(dataset, codec):
        return values
    corners = codec.corners(values.shape)
    chunks = parallel_map(codec.encode, [values[codec.window(corner)] for corner in corners])
    return dict(zip(corners, chunks, strict=True))


def _has_unfiltered_chunk(dataset: h5py.Dataset, codec: Codec) -> bool:
    """HDF5 may read a compressed chunk that takes the place of such a one as unfiltered too."""
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    return any(chunk.filter_mask or chunk.size == codec.chunk_bytes for chunk in chunks)


def _store(dataset: h5py.Dataset, content: dict[Corner, bytes] | NDArray[Any]) -> None:
    if isinstance(content, dict):
        for corner, stored in content.items():
            dataset.id.write_direct_chunk(corner, stored)
    else:
        # NumPy's cast keeps the bits, as `Codec` does. HDF5's would clip the fill 65535 to 32767 in a signed dataset.
        dataset[...] = content.astype(dataset.dtype.newbyteorder("="), copy=False)
