"""The error that a band states when it is copied bit for bit."""

import pytest

from tests.core.bands import clean, judged, striped


@pytest.mark.parametrize("number", [7, 8, 9])
def test_a_band_without_stripes_states_next_to_no_error(number):
    result = judged(clean(number).counts, number=number)
    assert (result.record.outcome, result.error) == ("clean", 0)
    assert 0 < result.record.error_left_counts < 0.11


@pytest.mark.parametrize("stripes", [{"pattern": 0.4}, {"drift": 0.5}, {"pattern": 0.3, "drift": 0.3}], ids=str)
def test_faint_stripes_that_are_left_alone_are_stated(stripes):
    result = judged(striped(clean().counts, **stripes))
    assert result.record.outcome == "clean"
    assert result.error / 1.5 < result.record.error_left_counts < result.error * 1.5
