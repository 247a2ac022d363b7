"""Pixels that hold no measurement are flagged, inform no estimate, and stay as they came."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from destripe_core import destripe
from destripe_core.flags import Flag
from destripe_core.simulation.faults import Faults
from tests.core.bands import STEADY, STRIP, clean, judged, striped
from tests.support import cloudy_scene


def with_garbage(counts, *places):
    counts = counts.copy()
    for place in places:
        counts[place] = np.random.default_rng(0).integers(1, 4095, counts[place].shape)
    return counts


def test_garbled_rows_are_flagged_and_do_not_move_their_neighbours():
    sound = striped(clean().counts, **STEADY)
    result = judged(with_garbage(sound, np.s_[200:204]))
    assert (result.flags[200:204] == Flag.GARBLED).all()
    assert (result.record.outcome, result.record.flagged.rows) == ("corrected", 4)
    np.testing.assert_array_equal(result.written[200:204], result.given[200:204])
    beside = np.r_[190:200, 204:214]
    assert np.std(result.written[beside].astype(float) - judged(sound).written[beside]) < 1


@pytest.mark.parametrize("rows", [[200, 201], [200, 202], [100, 300]], ids=str)
@pytest.mark.parametrize(
    "pattern", [[0xAAA, 0x555], [100, 2000, 3900], [0xF0F] * 4 + [0x0F0] * 4, range(128, 4096, 256)], ids=len
)
def test_a_repeating_pattern_flags_its_rows_and_no_others(pattern, rows):
    sound = striped(clean().counts, **STEADY)
    counts, expected = sound.copy(), np.zeros(sound.shape, "u1")
    counts[rows], expected[rows] = np.resize(pattern, sound.shape[1]), Flag.GARBLED
    result = judged(counts)
    np.testing.assert_array_equal(result.flags, expected)
    assert result.error < 1.03 * judged(sound).error


def test_a_repeating_pattern_along_the_curved_scan_flags_no_sound_row():
    sound, scan_rows = striped(clean().counts, **STEADY), STRIP.geometry.scan_row(np.arange(480), np.arange(1024))
    garbled = np.abs(scan_rows - scan_rows[200, 512] - 0.5) < 1
    result = judged(np.where(garbled, np.resize([0xAAA, 0x555], 1024), sound).astype("u2"))
    assert result.flags[garbled].all()
    np.testing.assert_array_equal(result.flags.any(axis=1), garbled.any(axis=1))
    assert result.error < 1.03 * judged(sound).error


def test_garbage_along_the_curved_scan_is_flagged():
    result = judged(striped(clean().counts, **STEADY, faults=Faults(garbled_lines=2)))
    far_off = np.abs(result.given.astype(float) - result.truth) > 100
    assert (result.flags[far_off] > 0).mean() > 0.99
    assert result.record.flagged.share < 3 * far_off.mean()


@settings(max_examples=20)
@given(st.integers(0, 399), st.integers(0, 600), st.integers(64, 200), st.sampled_from([0, 1000, 8000]))
def test_a_stuck_run_is_flagged_exactly(row, first, length, value):
    image, run = np.rint(cloudy_scene()), np.s_[row, first : first + length]
    image[run] = value
    result, expected = destripe(image), np.zeros(image.shape, "u1")
    expected[run] = Flag.STUCK
    np.testing.assert_array_equal(result.flags, expected)
    np.testing.assert_array_equal(result.image, image)


def test_saturated_cloud_and_night_are_not_stuck():
    scene = np.rint(cloudy_scene())
    flags = destripe(np.clip(scene, *np.quantile(scene, [0.4, 0.9]).round())).flags
    assert set(np.unique(flags)) == {0, Flag.SATURATED}


def test_a_band_without_stripes_is_flagged_too():
    record = judged(with_garbage(clean().counts, np.s_[30, 200:700])).record
    assert (record.outcome, record.flagged.garbled) == ("clean", pytest.approx(500, abs=64))


@pytest.mark.parametrize("stripes", [{}, STEADY], ids=["clean", "striped"])
def test_too_much_garbage_is_held(stripes):
    counts = with_garbage(striped(clean().counts, **stripes), np.s_[100:160])
    record = judged(counts).record
    assert record.outcome == "refused"
    assert "flagged_share 0.125" in record.reason
    assert judged(counts, gate={"max_flagged_share": 0.2}).record.is_sound


def test_a_band_of_nothing_but_garbage_is_held():
    assert judged(with_garbage(clean().counts, np.s_[:])).record.outcome == "refused"


def test_pixels_that_a_fault_saturates_keep_a_bound_and_are_flagged():
    result = judged(striped(clean().counts, **STEADY, faults=Faults(sweep_offset=400)))
    clipped = result.flags == Flag.CLIPPED
    assert (result.record.outcome, result.record.flagged.stuck) == ("corrected", 0)
    np.testing.assert_array_equal(clipped, result.given == 4095)
    assert (result.written[clipped] < result.truth[clipped] + 40).all()
