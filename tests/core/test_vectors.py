"""The vector operations against NumPy, above all at the ends of an array."""

import numpy as np
import pytest

from destripe_core.kernels import inner
from destripe_core.vectors import LANES, clip, floor, is_zero, load, look_up, store, total, transpose_square


@inner
def moved(source, first, out, place):
    values = load(source, first)
    store(out, place, values)
    return total(values), is_zero(values)


@pytest.mark.parametrize("kind", ["f4", "u2", "?"])
def test_nothing_is_read_or_written_beyond_an_array(kind):
    around = np.arange(40_001, 40_121).astype(kind)
    for size in (0, 1, LANES - 1, LANES, LANES + 1, 40):
        padded = np.pad(around[40 : 40 + size].astype("f4"), 40)
        for first in range(-LANES - 1, size + 2):
            expected, out, guarded = padded[40 + first :][:LANES], np.empty(LANES, "f4"), np.full(120, -1, "f4")
            assert moved(around[40 : 40 + size], first, out, 0) == (expected.sum(), not expected.any())
            assert np.array_equal(out, expected)
            moved(np.ones(LANES, kind), 0, guarded[40 : 40 + size], first)
            written = np.arange(max(first, 0), min(first + LANES, size))
            assert np.array_equal(np.flatnonzero(guarded != -1) - 40, written)


def test_a_table_is_interpolated_and_no_number_leads_out_of_it():
    @inner
    def interpolated(table, places, out):
        at = clip(2 * load(places, 0) - 1, 0, len(table) - 1.001)
        below, above = look_up(table, floor(at))
        store(out, 0, below + (at - floor(at)) * (above - below))

    rng = np.random.default_rng(0)
    table, places, out = rng.random(9, "f4"), 6 * rng.random(LANES, "f4"), np.empty(LANES, "f4")
    places[:3] = np.nan, np.inf, -np.inf
    interpolated(table, places, out)
    at = np.nan_to_num(2 * places - 1).clip(0, 7.999)
    np.testing.assert_allclose(out, np.interp(at, np.arange(9), table), atol=1e-5)


def test_a_square_is_transposed_into_its_place():
    @inner
    def transposed(source, target):
        transpose_square(source.ravel(), 2 * 23 + 5, 23, target.ravel(), 3 * 19 + 1, 19)

    source = np.arange(20 * 23, dtype="f4").reshape(20, 23)
    target, expected = np.zeros((2, 21, 19), "f4")
    transposed(source, target)
    expected[3:, 1:][:LANES, :LANES] = source[2:, 5:][:LANES, :LANES].T
    assert np.array_equal(target, expected)
