"""Our cosine transform against SciPy's."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import fft

from destripe_core.solvers.cosines import from_cosines, to_cosines


@given(st.integers(1, 200), st.integers(1, 70))
@example(1440, 33)
@example(180, 6001)  # Large enough to be shared among threads.
def test_it_agrees_with_scipy_and_touches_nothing_beside_the_array(height, width):
    values = np.random.default_rng(height).standard_normal((height, width), "f4")
    for ours, theirs in ((to_cosines, fft.dct), (from_cosines, fft.idct)):
        guarded = np.pad(values, [(1, 1), (0, 0)], constant_values=7)
        ours(guarded[1:-1])
        np.testing.assert_allclose(guarded[1:-1], theirs(values.astype(float), axis=0, norm="ortho"), atol=1e-5)
        assert (guarded[[0, -1]] == 7).all()
