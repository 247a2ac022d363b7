"""Reading and writing whole 2-D datasets.

The usual storage, deflate with or without shuffle, goes chunk by chunk through faster libraries than HDF5's zlib, on
all cores. Any other goes through h5py. Either way a dataset keeps its type, its chunks and its filters. One chunk may
be a whole band of a gigabyte, so nothing here makes more copies of one than it must.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product
from typing import Any

import deflate
import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray
from zlib_ng import zlib_ng

from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map

# Below this a chunk costs more in Python than the libraries save.
_SMALLEST_CHUNK = 4096
# Values are rearranged in pieces of so many. After each a thread waits for the interpreter, which HDF5 keeps for as
# long as it writes, so a 4 km band is coded in one.
_PIECE_PIXELS, _CODED_PIXELS = 2**19, 2**23
# Of libdeflate's twelve. Those below the first are hardly faster on counts, and those above the second hardly better.
_LEAST_THOROUGH_LEVEL, _UTMOST_LEVEL = 6, 10
# Our own encoder learns the prices of its symbols anew in each chunk.
_LEAST_WEIGHED_PIXELS = 2**16
# The values in a window of the dataset, which may be worked out only when they are asked for.
Source = Callable[[tuple[slice, slice]], NDArray[Any]]
Chunks = dict[tuple[int, int], bytes]


class Effort(Enum):
    """Each writes ordinary deflate."""

    FAST = auto()  # ISA-L: ten times as fast as zlib's level 6, and on noisy counts 0 to 6% larger.
    THOROUGH = auto()  # libdeflate: as small as zlib makes it at the dataset's level.
    WEIGHED = auto()  # Our own, for counts as NSMC stores them: 3 to 7% smaller, as quickly. Else as THOROUGH.
    UTMOST = auto()  # libdeflate's search for the best parse: 1% smaller again, in any storage, in 3 times as long.
    RUNS = auto()  # Only repeats of one byte, which is both quicker and smaller for a layer that changes slowly.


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
        return cls(dataset.chunks, dataset.dtype, len(codes) == 2, filters[-1][2][0])

    def decode(self, stored: bytes) -> NDArray[Any]:
        """In native byte order. Raises ValueError unless `stored` holds exactly one chunk, and never inflates more."""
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
            high, low = planes if self._big_endian else planes[::-1]
            words = np.empty(self.shape, np.uint16)
            for rows in strips(self.shape, _PIECE_PIXELS):
                np.left_shift(high[rows], 8, out=words[rows], dtype=np.uint16)
                words[rows] |= low[rows]
            return np.asarray(words.view(self.dtype.newbyteorder("=")))
        if self.shuffle:
            raw = np.ascontiguousarray(raw.reshape(item, size).T)
        values = raw.view(self.dtype.newbyteorder("=")).reshape(self.shape)
        if not self.dtype.isnative:
            for rows in strips(self.shape, _PIECE_PIXELS):
                piece = values[rows].reshape(-1)
                piece[:] = piece.view(self.dtype)  # Several times faster than `byteswap`.
        return values

    def encode(self, values: NDArray[Any], effort: Effort = Effort.FAST) -> bytes:
        """`values` may be smaller than a chunk, at the dataset's edge."""
        if values.shape != self.shape:
            values = np.pad(values, [(0, whole - side) for whole, side in zip(self.shape, values.shape, strict=True)])
        if effort is Effort.WEIGHED and self._can_be_weighed:
            from destripe_core.deflating.stream import deflated  # Reading a file must not wait for Numba's import.

            return deflated(values.astype(self.dtype.newbyteorder("="), copy=False))
        if effort in (Effort.THOROUGH, Effort.WEIGHED, Effort.UTMOST):
            raw = self.unpacked(values)
            del values  # If it maps a file, that is let go of before the slow part.
            level = _UTMOST_LEVEL if effort is Effort.UTMOST else max(self.level, _LEAST_THOROUGH_LEVEL)
            return deflate.zlib_compress(raw, level)  # type: ignore[no-any-return]
        compressor: Any = (
            isal_zlib.compressobj(2) if effort is Effort.FAST else zlib_ng.compressobj(1, strategy=zlib_ng.Z_RLE)
        )
        stored = io.BytesIO()
        for piece in self._as_stored(values):
            stored.write(compressor.compress(piece))
        stored.write(compressor.flush())
        return stored.getvalue()

    def encode_all(self, shape: tuple[int, ...], source: Source, effort: Effort) -> Chunks:
        corners = self.corners(shape)
        encoded = parallel_map(lambda corner: self.encode(source(self.window(corner)), effort), corners)
        return dict(zip(corners, encoded, strict=True))

    def unpacked(self, values: NDArray[Any]) -> NDArray[np.uint8]:
        """A whole chunk's bytes, as deflate is given them."""
        raw, at = np.empty(values.size * self.dtype.itemsize, np.uint8), 0
        for piece in self._as_stored(values):
            raw[at : at + piece.nbytes], at = piece.ravel().view(np.uint8), at + piece.nbytes
        return raw

    def _as_stored(self, values: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """A chunk's bytes before deflate, a strip at a time. Shuffle puts every value's first byte first, and so on."""
        item = self.dtype.itemsize
        for byte in range(item) if self.shuffle else [None]:
            for rows in strips(self.shape, _CODED_PIXELS):
                if byte is None:
                    yield np.ascontiguousarray(values[rows], self.dtype)
                else:
                    strip = np.ascontiguousarray(values[rows], self.dtype.newbyteorder("="))
                    yield (strip >> 8 * (item - 1 - byte if self._big_endian else byte)).astype(np.uint8)

    @property
    def _can_be_weighed(self) -> bool:
        is_large = self.shape[0] * self.shape[1] >= _LEAST_WEIGHED_PIXELS
        return is_large and self.dtype.itemsize == 2 and self._big_endian and not self.shuffle

    @property
    def _big_endian(self) -> bool:
        return self.dtype.str.startswith(">")

    def corners(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        return list(product(range(0, shape[0], self.shape[0]), range(0, shape[1], self.shape[1])))

    def window(self, corner: tuple[int, int]) -> tuple[slice, slice]:
        return np.s_[corner[0] : corner[0] + self.shape[0], corner[1] : corner[1] + self.shape[1]]


def read_array(dataset: h5py.Dataset) -> NDArray[Any]:
    """All the values, in native byte order."""
    native, codec = dataset.dtype.newbyteorder("="), Codec.of(dataset)
    if codec and dataset.id.get_num_chunks() == len(corners := codec.corners(dataset.shape)):

        def decoded(corner: tuple[int, int]) -> NDArray[Any]:
            skipped_filters, stored = dataset.id.read_direct_chunk(corner)
            if skipped_filters:
                raise ValueError("a chunk is stored without its filters")
            return codec.decode(stored)

        def place(corner: tuple[int, int]) -> None:
            target = out[codec.window(corner)]
            target[...] = decoded(corner)[: target.shape[0], : target.shape[1]]

        # HDF5 has the last word on a chunk that does not decode: it may store edge chunks unfiltered, for one.
        with suppress(ValueError):
            if codec.shape == dataset.shape:
                return decoded((0, 0))
            out = np.empty(dataset.shape, native)
            parallel_map(place, corners)
            return out
    return np.asarray(dataset[()]).astype(native, copy=False)


def codec_for_writing(dataset: h5py.Dataset) -> Codec | None:
    """None too if a chunk is unfiltered, since HDF5 may then read a compressed one in its place as unfiltered."""
    if codec := Codec.of(dataset):
        plain = codec.shape[0] * codec.shape[1] * codec.dtype.itemsize
        if not dataset.id.chunk_iter(lambda chunk: bool(chunk.filter_mask) or chunk.size == plain or None):
            return codec
    return None


def prepared(values: NDArray[Any], codec: Codec | None, effort: Effort) -> Chunks | NDArray[Any]:
    """What `store` takes. This is the slow half of writing, and needs no file."""
    return codec.encode_all(values.shape, values.__getitem__, effort) if codec else values


def store(dataset: h5py.Dataset, content: Chunks | NDArray[Any]) -> None:
    if isinstance(content, dict):
        # In order, so that the file's layout does not depend on which thread finished first.
        for corner, stored in content.items():
            dataset.id.write_direct_chunk(corner, stored)
    else:
        # NumPy's cast keeps the bits, as `Codec` does. HDF5's would clip the fill 65535 to 32767 in a signed dataset.
        dataset[...] = content.astype(dataset.dtype.newbyteorder("="), copy=False)


def write_array(dataset: h5py.Dataset, values: NDArray[Any], effort: Effort = Effort.FAST) -> None:
    store(dataset, prepared(values, codec_for_writing(dataset), effort))
