"""Writing scratch files without waiting for memory.

Linux caches a large write in large blocks of memory. A virtual machine may have handed its free blocks back to the
host, and they then cost ten times as much to fill as the fragments do, which it keeps. Small writes take the fragments.
"""

from __future__ import annotations

from typing import BinaryIO

_PIECE_BYTES = 2**16


def write_in_pieces(file: BinaryIO, content: memoryview) -> None:
    file.writelines(content[at : at + _PIECE_BYTES] for at in range(0, len(content), _PIECE_BYTES))
