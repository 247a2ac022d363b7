"""One zlib stream (RFC 1950) from pieces that are coded side by side. Its bytes do not depend on the cores."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from destripe_core.deflating.huffman import blocks
from destripe_core.deflating.parsing import parse
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map

# No match reaches into an earlier piece, which at this size costs about 0.1%.
_PIECE_PIXELS = 2**21
# After so many pieces, the next take up any core that other work has left.
_PIECES_AT_ONCE = 8
_HEADER, _EMPTY_LAST_BLOCK, _ADLER_PRIME = b"\x78\x9c", b"\x03\x00", 65521


def deflated(counts: NDArray[Any]) -> bytes:
    """Of an image of 16-bit integers in either byte order. The stream inflates to their big-endian bytes."""

    def coded(rows: slice) -> tuple[bytes, int, int]:
        data = np.ascontiguousarray(counts[rows], counts.dtype.newbyteorder(">")).reshape(-1).view(np.uint8)
        return blocks(parse(data)), isal_zlib.adler32(data), len(data)

    pieces, stream, checksum = list(strips(counts.shape, _PIECE_PIXELS)), io.BytesIO(), 1
    stream.write(_HEADER)
    for first in range(0, len(pieces), _PIECES_AT_ONCE):
        for piece, its_checksum, size in parallel_map(coded, pieces[first : first + _PIECES_AT_ONCE]):
            stream.write(piece)
            checksum = _joined_checksum(checksum, its_checksum, size)
    stream.write(_EMPTY_LAST_BLOCK + checksum.to_bytes(4, "big"))
    return stream.getvalue()


def _joined_checksum(first: int, second: int, second_size: int) -> int:
    """Adler-32 is a running sum of the bytes that starts at 1, below the sum of all such sums."""
    (sums, total), (more_sums, more) = divmod(first, 2**16), divmod(second, 2**16)
    return (sums + more_sums + second_size * (total - 1)) % _ADLER_PRIME << 16 | (total + more - 1) % _ADLER_PRIME
