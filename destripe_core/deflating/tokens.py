"""Deflate's two alphabets (RFC 1951, section 3.2.5), and the 32-bit token that stands for a literal or a match.

From its lowest bit a token holds a symbol, that symbol's extra bits, a distance symbol and its extra bits. A literal
has `NO_DISTANCE`, which is written as no bits at all.
Numba's cache does not see edits here: after one, touch the files that use it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Tokens = NDArray[np.uint32]

SHORTEST, LONGEST, FARTHEST = 3, 258, 32768
# Below the end of a block are the literals, and above it the lengths.
END_OF_BLOCK, SYMBOLS, NO_DISTANCE = 256, 286, 30
EXTRA_AT, DISTANCE_AT, DISTANCE_EXTRA_AT = 9, 14, 19
SYMBOL_MASK, FIELD_MASK = 511, 31

# How many extra bits follow each symbol.
EXTRA_BITS = np.r_[np.zeros(261, int), np.arange(6).repeat(4), 0]
DISTANCE_EXTRA_BITS = np.r_[0, 0, np.arange(14).repeat(2), 0]


def _spelt(extra_bits: NDArray[np.intp], least: int, first_symbol: int, extra_at: int) -> Tokens:
    """By value, from 0. Each symbol covers as many values as its extra bits can tell apart."""
    spans = [first_symbol + index + (np.arange(2**bits) << extra_at) for index, bits in enumerate(extra_bits)]
    return np.concatenate([np.full(least, first_symbol), *spans]).astype(np.uint32)


# A match is the sum of one entry of each. The longest has a symbol of its own.
OF_LENGTH = _spelt(EXTRA_BITS[END_OF_BLOCK + 1 : -1], SHORTEST, END_OF_BLOCK + 1, EXTRA_AT)
OF_LENGTH[LONGEST] = SYMBOLS - 1
OF_DISTANCE = _spelt(DISTANCE_EXTRA_BITS[:-1], 1, 0, DISTANCE_EXTRA_AT - DISTANCE_AT) << np.uint32(DISTANCE_AT)
# A literal is the sum of this and its byte.
OF_LITERAL = NO_DISTANCE << DISTANCE_AT
