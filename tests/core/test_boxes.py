import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from destripe_core.solvers.boxes import box_maximum


@given(st.integers(1, 20), st.integers(1, 40), st.sampled_from([(1, 5), (3, 17), (1, 1)]))
def test_the_sliding_maximum_is_scipys(rows, columns, window):
    values = np.random.default_rng([rows, columns]).normal(size=(rows, columns)).astype("f4")
    assert np.array_equal(box_maximum(values, *window), ndimage.maximum_filter(values, window))
