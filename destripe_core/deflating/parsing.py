"""From big-endian counts to the cheapest tokens that a shallow search allows.

Each count has three candidates: where the 3, 5 and 7 bytes that begin with it were last seen. Going backwards through
a run of bytes, the cheapest way to the run's end is found from each byte, at the prices that earlier tokens suggest.
A high byte is dear as a literal and nearly free in a match, so a match may leave the one at either end to a neighbour.
"""

from __future__ import annotations

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import uint64 as index  # Numba checks a signed one for wrapping round.
from numpy.typing import NDArray

from destripe_core.deflating import tokens as t
from destripe_core.kernels import inner, kernel

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]
Places = NDArray[np.uint16]
Prices = NDArray[np.int32]

_WORD, _HASH_BITS, _GOLDEN = 8, 16, 0x9E3779B97F4A7C15
# A match of this length is taken as it comes, and ends the run. That passes quickly over space.
_LONG = 32
# In bytes. The first runs are short, since their prices are a guess.
_FIRST_RUN, _RUN = 512, 8192
# The share of the symbols' uses that is kept from one set of prices to the next.
_MEMORY = 0.3
# Where a token ends: after one byte, so many after its count's first, or with the longest candidate or one byte short.
_LITERAL, _AT_3, _AT_4, _AT_5, _CUT, _UNCUT = 0, 3, 4, 5, 6, 7
# Prices are in sixteenths of a bit, and leave their lowest bits to one of those choices.
_CHOICES, _STEPS, _NEVER = 8, 16, 2**28
# What is used gets cheaper, so the prices settle on matches or on literals, and matches give the smaller stream.
# Hence the shortest three begin as common, and every match is priced half a bit too low.
_FIRST_USES, _REBATE = 300, _CHOICES * _STEPS // 2
# By a distance in counts, where 0 stands for no match.
_DISTANCE_SYMBOL = np.r_[t.NO_DISTANCE, t.OF_DISTANCE[2::2] >> t.DISTANCE_AT & t.FIELD_MASK].astype(np.uint8)


def parse(data: Bytes) -> t.Tokens:
    """Of an even number of bytes."""
    padded, out = np.zeros(len(data) + t.LONGEST + 2 * _WORD, np.uint8), np.empty(len(data), np.uint32)
    padded[: len(data)] = data
    words: Words = np.ndarray((len(padded) - _WORD) // 2, "<u8", padded, strides=(2,))  # One begins at every count.
    return out[: _parse(padded, words, out)]


@kernel
def _parse(data: Bytes, words: Words, out: t.Tokens) -> int:
    """Returns the number of tokens."""
    seen, found = np.zeros(3 * 2**_HASH_BITS, np.uint16), np.zeros(2 * _RUN, np.uint16)
    to_end, choices = np.zeros(_RUN + _LONG, np.int32), np.zeros(_RUN, np.uint8)
    uses, distance_uses = np.zeros(t.SYMBOLS), np.zeros(t.NO_DISTANCE + 1)
    prices, distance_prices = np.zeros(t.SYMBOLS, np.int32), np.full(t.NO_DISTANCE + 1, _NEVER, np.int32)
    length_prices = np.full(_LONG, _NEVER, np.int32)
    uses[t.END_OF_BLOCK + 1 : t.END_OF_BLOCK + 4] = _FIRST_USES
    at = count = due = 0
    while at < len(out):
        if at >= due:
            _price(uses, t.EXTRA_BITS, prices)
            _price(distance_uses[:-1], t.DISTANCE_EXTRA_BITS, distance_prices)
            for length in range(t.SHORTEST, _LONG):
                length_prices[length] = prices[t.OF_LENGTH[length] & t.SYMBOL_MASK] - _REBATE
            due = min(at + min(_FIRST_RUN + at // 4 * 2, _RUN), len(out))
        size, length, distance = _search(words, at // 2, due // 2, len(out) // 2, seen, found)
        run, first = data[at : at + size], count
        _weigh(run, found, prices, length_prices, distance_prices, to_end, choices)
        count = _follow(run, found, choices, out, count)
        if length:
            out[count] = t.OF_LENGTH[length] + t.OF_DISTANCE[distance]
            count += 1
        for token in out[first:count]:
            uses[token & t.SYMBOL_MASK] += 1
            distance_uses[token >> t.DISTANCE_AT & t.FIELD_MASK] += 1
        at += size + length
    return count


@inner
def _price(uses: NDArray[np.float64], extra_bits: NDArray[np.intp], out: Prices) -> None:
    total = 0.0
    for symbol in range(len(uses)):
        uses[symbol] *= _MEMORY
        total += uses[symbol] + 0.5
    for symbol in range(len(uses)):
        bits = max(math.log2(total / (uses[symbol] + 0.5)), 1.0) + extra_bits[symbol]
        out[symbol] = int(bits * _STEPS) * _CHOICES


@inner
def _search(words: Words, start: int, stop: int, end: int, seen: Places, found: Places) -> tuple[int, int, int]:
    """Between two counts. `found` gets four numbers for each: its candidates' distances, and the last one's length.

    Returns, in bytes, the size of the run, and the length and distance of any long match that has ended it.
    """
    for at in range(start, stop):
        word, row = words[index(at)], 4 * (at - start)
        for column in range(3):
            spare = index(64 - 8 * (3 + 2 * column))
            slot = index(column << _HASH_BITS) + ((word << spare) * index(_GOLDEN) >> index(64 - _HASH_BITS))
            # A place that has left the window only makes a poor candidate, since the bytes are compared.
            back = (at - seen[slot]) & (t.FARTHEST // 2 - 1)
            seen[slot], difference = at, word ^ words[index(at - back)]
            found[index(row + column)] = back * (difference << spare == 0)
        length = 7
        if difference == 0 and back:
            if word == words[at - 1]:  # One value throughout, as in space. The nearest copy is the cheapest.
                back = found[index(row + 2)] = 1
            length = _WORD
            for step in range(_WORD // 2, t.LONGEST // 2 + 1, _WORD // 2):
                length += int(trailing_zeros(words[at + step] ^ words[at + step - back])) // 8
                if length < 2 * step + _WORD:
                    break
            length = min(length, t.LONGEST, 2 * (end - at))
            if length >= _LONG:
                return 2 * (at - start), length // 2 * 2, 2 * back
        found[index(row + 3)] = length
    return 2 * (stop - start), 0, 0


@inner
def _weigh(
    run: Bytes, found: Places, prices: Prices, of_length: Prices, of_distance: Prices, to_end: Prices, choices: Bytes
) -> None:
    """Finds the best of the `choices` at each byte. No match may pass the end of the run."""
    for beyond in range(_LONG):
        to_end[len(run) + beyond] = _NEVER if beyond else 0
    three, four, five, best = of_length[3], of_length[4], of_length[5], 0
    for high in range(len(run) - 2, -1, -2):
        short = of_distance[_DISTANCE_SYMBOL[found[index(2 * high)]]]
        middle = of_distance[_DISTANCE_SYMBOL[found[index(2 * high + 1)]]]
        long, length = of_distance[_DISTANCE_SYMBOL[found[index(2 * high + 2)]]], found[index(2 * high + 3)]
        at_4, at_5 = middle + to_end[index(high + 4)] + _AT_4, middle + to_end[index(high + 5)] + _AT_5
        cut, uncut = long + to_end[index(high + length - 1)] + _CUT, long + to_end[index(high + length)] + _UNCUT
        less_two, less_one = of_length[index(length - 2)], of_length[index(length - 1)]

        matched = min(at_4 + three, at_5 + four, cut + less_two, uncut + less_one)
        best = min(matched, best + prices[run[index(high + 1)]])
        choices[index(high + 1)], best = best & (_CHOICES - 1), best & -_CHOICES
        to_end[index(high + 1)] = best

        at_3 = short + to_end[index(high + 3)] + _AT_3
        matched = min(at_3 + three, at_4 + four, at_5 + five, cut + less_one, uncut + of_length[length])
        best = min(matched, best + prices[run[index(high)]])
        choices[index(high)], best = best & (_CHOICES - 1), best & -_CHOICES
        to_end[index(high)] = best


@inner
def _follow(run: Bytes, found: Places, choices: Bytes, out: t.Tokens, count: int) -> int:
    """Appends the chosen tokens to the `count` that are in `out`, and returns the new count."""
    at = 0
    while at < len(run):
        choice, row = np.int64(choices[index(at)]), at // 2 * 4
        length = (choice if choice < _CUT else found[index(row + 3)] - (_UNCUT - choice)) - at % 2
        back = found[index(row + (choice > _AT_3) + (choice > _AT_5))]
        match = t.OF_LENGTH[index(max(length, 0))] + t.OF_DISTANCE[index(2 * back)]
        out[index(count)] = t.OF_LITERAL + run[index(at)] if choice == _LITERAL else match
        at += max(int(length), 1)
        count += 1
    return count
