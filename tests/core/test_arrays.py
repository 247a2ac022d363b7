"""The array routines, against plain NumPy and SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from destripe_core.arrays import Field
from destripe_core.stripes.ripple import block_width, measure_ripple, second_difference


@given(st.integers(1, 200), st.integers(1, 40), st.sampled_from([0, 0.3, 9, 30_000]))
def test_counts_get_the_scale_that_they_would_as_floats(rows, columns, spread):
    rng = np.random.default_rng([rows, columns])
    counts = rng.normal(30_000, spread, (rows, columns)).clip(0, 65535).astype("u2")
    valid = rng.random(counts.shape) > 0.2
    one, other = Field.of(counts, valid), Field.of(counts.astype(float), valid)
    assert (one.offset, one.unit) == (other.offset, other.unit)


@given(st.integers(8, 140), st.integers(2, 420), st.sampled_from([1, 3]), st.booleans())
def test_the_ripple_is_its_formula_at_any_shape_and_beside_holes(rows, columns, stride, destriped):
    rng = np.random.default_rng([rows, columns])
    valid = rng.random((rows, columns)) > 0.05
    valid[:, : rng.integers(columns // 2)] = False
    counts = np.where(valid, rng.normal(40_000, 21, valid.shape), 65535).astype("u2")
    values = (valid * (counts - 40_003.0) / 7).astype("f4")
    ripple, usable = np.zeros((2, rows, columns))
    usable[stride:-stride] = valid[stride:-stride] & valid[: -2 * stride] & valid[2 * stride :]
    ripple[stride:-stride] = values[stride:-stride] - (values[: -2 * stride] + values[2 * stride :]) / 2
    pairs, steps = np.pad(valid[:, 1:] & valid[:, :-1], [(0, 0), (0, 1)]), np.diff(values, append=0)
    counted, energy = (usable, ripple**2) if destriped else (pairs, steps**2 / 2)
    count, total = (ndimage.convolve(counted * part, np.ones((3, 5)), mode="constant") for part in (1.0, energy + 0.3))
    trust = usable * count / (total + 1e-6)
    weight, *sums = (
        np.add.reduceat(trust * part, np.arange(0, columns, block_width(columns)), axis=1).T
        for part in (1, ripple, values)
    )
    found = measure_ripple(Field.scaled(counts, valid, 40_003, 7), stride=stride, destriped=destriped)
    expected = [weight, *(part / np.maximum(weight, 1e-30) for part in sums)]
    np.testing.assert_allclose([found.quietness, found.mean, found.level], expected, rtol=1e-4, atol=1e-4)


@given(st.integers(1, 3), st.integers(1, 70), st.sampled_from([1, 3]))
def test_the_second_difference_takes_zeros_beyond_the_ends(blocks, rows, stride):
    values = np.random.default_rng(rows).standard_normal((blocks, rows), "f4")
    expected = values @ (np.eye(rows) - (np.eye(rows, k=stride) + np.eye(rows, k=-stride)) / 2)
    np.testing.assert_allclose(second_difference(values, stride), expected, atol=1e-5)
