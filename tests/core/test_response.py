"""Stripes that depend on the scene's level, in infrared and solar bands."""

import numpy as np
import pytest

from destripe_core import destripe
from destripe_core.stripes.response import TABLE_LEVELS, Response
from destripe_core.stripes.ripple import Ripple
from tests.core.bands import clean, judged, striped


def rms(error, where):
    return np.sqrt(np.mean(error[where] ** 2.0))


def test_the_response_is_applied_without_steps_in_the_level():
    rng, knots = np.random.default_rng(0), np.linspace(0, 4000, 9)
    coefficients = rng.normal(0, 10, (1, 2, 9))
    fitted = Response(4.0, (1,), coefficients, np.zeros((1, 9)), lowest=-8000, highest=12000)
    level, scan_rows = rng.uniform(0, 4000, (8, 500)).astype("f4"), rng.integers(0, 1000, (8, 500)) / 64
    ones, angle = np.ones_like(level), 2 * np.pi * scan_rows / 4
    stripe, _ = fitted.on_blocks(scan_rows, level, Ripple(ones, ones, level, ones))
    cosine, sine = (np.interp(level, knots, part) for part in coefficients[0])
    assert stripe == pytest.approx(cosine * np.cos(angle) + sine * np.sin(angle), abs=1e-3)


def test_a_reading_is_traced_back_to_the_scene_that_gave_it():
    """Two detectors with gains of 0.8 and 1.2: what they read, over their gain, is the scene."""
    coefficients = np.stack([0.2 * np.linspace(1000, 2000, 9), np.zeros(9)])[None]
    fitted = Response(2.0, (1,), coefficients, np.zeros((1, 9)), lowest=-1000, highest=4000)
    readings, table = np.linspace(-1000, 4000, TABLE_LEVELS), fitted.table_by_reading
    for phase, gain in ((0, 1.2), (len(table) // 2, 0.8)):
        fitted_there = (readings > 1000 * gain) & (readings < 2000 * gain)
        assert (readings - table[phase])[fitted_there] == pytest.approx(readings[fitted_there] / gain, abs=0.05)


@pytest.mark.parametrize("amplitude", [0.2, 3, 12])
def test_the_table_that_corrects_pixels_has_no_stairs_however_strong_the_stripe(amplitude):
    coefficients = np.stack([np.full(9, amplitude), np.zeros(9)])[None]
    table = Response(4.0, (1,), coefficients, np.zeros((1, 9)), lowest=-1000, highest=4000).table_by_reading
    turns = np.linspace(0, 1, 10_000)
    nearest = table[np.rint(turns * len(table)).astype(int) % len(table), TABLE_LEVELS // 2]
    assert np.abs(nearest - amplitude * np.cos(2 * np.pi * turns)).max() < 0.012


def test_gains_of_a_fifth_leave_no_error_of_the_second_order():
    truth = clean(9).counts.astype(float)
    image = truth * np.resize([1.2, 0.85, 1.05, 0.9], len(truth))[:, None]
    assert np.std(destripe(image).image - truth) < 0.03 * np.std(image - truth)


@pytest.mark.parametrize(
    ("number", "model"), [(9, {"pattern": 2, "gain": 2, "curve": 4}), (2, {"relative_gain": 0.01})]
)
def test_the_stripes_go_at_the_extremes_too(number, model):
    truth = clean(number).counts.astype(float)
    results, top = (
        [judged(striped(truth, seed, **model), number=number) for seed in (1, 2, 3)],
        np.quantile(truth, 0.97),
    )
    assert {result.record.outcome for result in results} == {"corrected"}
    left = [rms(result.written - truth, truth > top) / rms(result.given - truth, truth > top) for result in results]
    assert np.median(left) < 0.2
    assert max(left) < 0.6


def test_solar_stripes_are_reported_in_reflectance():
    band = clean(2)
    result = judged(striped(band.counts, relative_gain=0.01), number=2)
    record, true = result.record, np.std(band.table[result.given] - band.table[band.counts])
    assert (record.amplitude_kelvin, record.error_left_kelvin) == (None, None)
    assert record.amplitude_reflectance == pytest.approx(true, rel=0.2)
    assert record.error_left_reflectance == pytest.approx(record.error_left_counts * 1.3 / 4095, rel=0.01)


def lit(sun):
    noise = np.random.default_rng(0).normal(0, 1.2, clean(2).counts.shape)
    return np.rint(clean(2).counts * sun + 8 + noise).astype("u2")


def test_night_is_clean():
    record = judged(striped(lit(0), relative_gain=0.003), number=2).record
    assert (record.outcome, record.flagged) == ("clean", None)


def test_at_the_terminator_the_day_is_corrected_and_the_night_left_alone():
    truth = lit(np.clip((np.arange(1024) - 400) / 400, 0, 1))
    result = judged(striped(truth, relative_gain=0.01), truth, number=2)
    assert (result.record.outcome, result.record.flagged) == ("corrected", None)
    assert result.gain_db > 8
    assert rms(result.written - result.given.astype(float), np.s_[:, :380]) < 0.3


def test_fires_and_glint_survive():
    truth, spots = clean(2).counts // 4, np.s_[20::57, 30::101]
    truth[spots] = 4000
    result = judged(striped(truth, relative_gain=0.01), truth, number=2)
    assert result.record.outcome == "corrected"
    assert rms(result.written - truth.astype(float), spots) < rms(result.given - truth.astype(float), spots)
