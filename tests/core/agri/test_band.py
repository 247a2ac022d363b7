import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from destripe_core.agri.instrument import INVALID, SPACE, Channel
from destripe_core.band import Band, count_values


def band_of(counts, entries=4096):
    return Band(Channel(7, 3.75), np.array(counts, "u2", ndmin=2), np.linspace(400, 200, entries, dtype="f4"))


@pytest.mark.parametrize("entries", [4096, 65536])
def test_fill_is_masked_even_where_the_table_has_an_entry_for_it(entries):
    band = band_of([SPACE, INVALID, 100, 101], entries)
    assert band.field().valid.tolist() == [[False, False, True, True]]
    assert band.bias(np.array([[SPACE, INVALID, 101, 102]], "u2")) == pytest.approx(-200 / (entries - 1), rel=0.01)


@pytest.mark.parametrize(("entries", "top"), [(4096, 4094), (65536, 65532)])
def test_counts_stay_in_range_and_never_become_fill(entries, top):
    band = band_of([SPACE, INVALID, 5, top - 3, 1000], entries)
    corrected = band.without(np.array([[9, 9, 1e6, -1e6, 2.6]], "f4"), 1.0)
    assert corrected.tolist() == [[SPACE, INVALID, 1, top, 997]]


def test_saturated_pixels_stay_saturated_and_no_others_join_them():
    band = band_of([50] * 40 + list(range(51, 90)))
    corrected = band.without(np.full(band.counts.shape, 3, "f4"), 1.0)[0]
    assert corrected[:40].tolist() == [50] * 40
    assert corrected[40:45].tolist() == [51, 51, 51, 51, 52]


def test_a_lone_pixel_at_the_end_of_the_range_is_left_alone():
    assert band_of([0, 4095, 10, 20]).without(np.full((1, 4), -2, "f4"), 1.0).tolist() == [[0, 4095, 12, 22]]


@given(st.integers(1, 9), st.integers(1, 300), st.sampled_from([1, 40, 200]))
def test_the_histogram_is_numpys_with_runs_of_any_length(rows, columns, run):
    values = np.random.default_rng([rows, columns]).choice(np.array([0, 7, 8, SPACE], "u2"), rows * columns)
    counts = values.repeat(run)[: values.size].reshape(rows, columns)
    assert np.array_equal(count_values(counts), np.bincount(counts.ravel(), minlength=2**16))
