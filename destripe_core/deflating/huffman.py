"""From tokens to deflate's blocks, each with Huffman codes of its own (RFC 1951, section 3.2.7)."""

from __future__ import annotations

import numpy as np
from numpy import uint64 as index  # Numba checks a signed one for wrapping round.
from numpy.typing import NDArray

from destripe_core.deflating import tokens as t
from destripe_core.kernels import inner, kernel

Integers = NDArray[np.int64]
Words = NDArray[np.uint64]

# Fewer spend more on their codes than they gain by following the scene.
_BLOCK_TOKENS = 2**15
# In bits: the longest code of a symbol, and of a code's width.
_WIDEST, _WIDEST_OF_WIDTHS = 15, 7
# In bits too. The kernel does not check its bounds: these keep it within its output.
_MOST_FOR_A_TOKEN, _MOST_FOR_A_HEADER = 48, 2400
# A block lists the widths of its code for widths in this order. We leave out the repeats, 16 to 18.
_ORDER = np.array([16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15])
# Not the last block; codes of its own; and they have every symbol of the three alphabets.
_HEADER, _HEADER_BITS = 0b100 | (t.SYMBOLS - 257) << 3 | (t.NO_DISTANCE - 1) << 8 | (len(_ORDER) - 4) << 13, 17


def blocks(tokens: t.Tokens) -> bytes:
    """They end with an empty stored block, which fills the last byte. So any other blocks may follow."""
    most_bits = len(tokens) * _MOST_FOR_A_TOKEN + (len(tokens) // _BLOCK_TOKENS + 2) * _MOST_FOR_A_HEADER
    out = np.empty(most_bits // 8, np.uint8)
    words: Words = np.ndarray(len(out) - 8, "<u8", out, strides=(1,))  # One begins at every byte.
    return out[: _write(tokens, words)].tobytes() + b"\x00\x00\xff\xff"


@kernel
def _write(tokens: t.Tokens, out: Words) -> int:
    """Returns the number of bytes."""
    state = (0, 0)
    # The distances' alphabet follows the other in these, and `NO_DISTANCE` comes last and keeps the width 0.
    size = t.SYMBOLS + t.NO_DISTANCE
    for first in range(0, len(tokens), _BLOCK_TOKENS):
        block, uses = tokens[first : first + _BLOCK_TOKENS], np.zeros(size + 1, np.int64)
        for token in block:
            uses[token & t.SYMBOL_MASK] += 1
            uses[t.SYMBOLS + (token >> t.DISTANCE_AT & t.FIELD_MASK)] += 1
        uses[t.END_OF_BLOCK] = 1
        codes, widths = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
        for low, high in ((0, t.SYMBOLS), (t.SYMBOLS, size)):
            _make_code(uses[low:high], _WIDEST, codes[low:high], widths[low:high])
        state = _put_header(out, state, widths[:size])
        for token in block:
            symbol, distance = token & t.SYMBOL_MASK, token >> t.DISTANCE_AT & t.FIELD_MASK
            bits = codes[index(symbol)] | (token >> t.EXTRA_AT & t.FIELD_MASK) << widths[index(symbol)]
            width, other = widths[index(symbol)] + t.EXTRA_BITS[index(symbol)], index(t.SYMBOLS + distance)
            bits |= (codes[other] | token >> t.DISTANCE_EXTRA_AT << widths[other]) << width
            state = _put(out, state, bits, width + widths[other] + t.DISTANCE_EXTRA_BITS[index(distance)])
        state = _put(out, state, codes[t.END_OF_BLOCK], widths[t.END_OF_BLOCK])
    state = _put(out, state, 0, 3)
    return _put(out, state, 0, -state[0] % 8)[0] // 8


@inner
def _put(out: Words, state: tuple[int, int], bits: int, width: int) -> tuple[int, int]:
    """The `state` is the number of bits written, and those of them that do not fill a byte yet."""
    written, pending = state
    pending |= bits << (written & 7)
    out[index(written >> 3)] = pending
    return written + width, pending >> ((written & 7) + width & -8)


@inner
def _put_header(out: Words, state: tuple[int, int], widths: Integers) -> tuple[int, int]:
    uses = np.zeros(len(_ORDER), np.int64)
    for width in widths:
        uses[width] += 1
    own_codes, own_widths = np.zeros(len(uses), np.int64), np.zeros(len(uses), np.int64)
    _make_code(uses, _WIDEST_OF_WIDTHS, own_codes, own_widths)
    state = _put(out, state, _HEADER, _HEADER_BITS)
    for width in _ORDER:
        state = _put(out, state, own_widths[width], 3)
    for width in widths:
        state = _put(out, state, own_codes[width], own_widths[width])
    return state


@inner
def _make_code(uses: Integers, widest: int, codes: Integers, widths: Integers) -> None:
    """A complete code, with each word's bits in the order that they are written. It changes the `uses`."""
    uses[0], uses[1] = max(uses[0], 1), max(uses[1], 1)  # It takes two words to be complete.
    while _find_widths(uses, widths) > widest:
        for symbol in range(len(uses)):
            uses[symbol] = (uses[symbol] + 1) // 2
    word = 0
    for width in range(1, widest + 1):
        word *= 2
        for symbol in range(len(uses)):
            if widths[symbol] == width:
                for bit in range(width):
                    codes[symbol] |= (word >> bit & 1) << (width - 1 - bit)
                word += 1


@inner
def _find_widths(uses: Integers, widths: Integers) -> int:
    """Huffman's; returns the greatest. The nodes are the used symbols from the rarest, and then the joints."""
    symbols, weights, leaves = np.zeros(len(uses), np.int64), np.zeros(2 * len(uses), np.int64), 0
    for symbol in range(len(uses)):
        if uses[symbol]:
            place = leaves
            while place and weights[place - 1] > uses[symbol]:
                symbols[place], weights[place], place = symbols[place - 1], weights[place - 1], place - 1
            symbols[place], weights[place], leaves = symbol, uses[symbol], leaves + 1
    parents, depths = np.zeros(2 * leaves, np.int64), np.zeros(2 * leaves, np.int64)
    leaf, joint = 0, leaves
    for made in range(leaves, 2 * leaves - 1):
        for _ in range(2):
            if leaf < leaves and (joint == made or weights[leaf] <= weights[joint]):
                lightest, leaf = leaf, leaf + 1
            else:
                lightest, joint = joint, joint + 1
            parents[lightest], weights[made] = made, weights[made] + weights[lightest]
    for node in range(2 * leaves - 3, -1, -1):
        depths[node] = depths[parents[node]] + 1
    for leaf in range(leaves):
        widths[symbols[leaf]] = depths[leaf]
    return int(depths[0])
