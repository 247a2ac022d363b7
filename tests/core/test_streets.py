"""Waves in the scene that run along the scan, and the stripes that look most like them."""

from dataclasses import replace

import numpy as np
import pytest

from destripe_core import detect
from destripe_core.arrays import Field, split_missing
from destripe_core.stripes.ripple import measure_ripple
from tests.core.bands import STEADY, clean, judged, striped
from tests.support import CURVED, cloudy_scene

NOMINAL = replace(CURVED, period=3.954, tilt=0)
ROWS, COLUMNS = np.indices((480, 1024), "f4")


def streets(period, column=200, size=80):
    patch = np.exp(-(((ROWS - 240) / 110) ** 2) - ((COLUMNS - column) / 170) ** 2)
    return size * patch * np.sin(2 * np.pi * (ROWS + 0.01 * COLUMNS) / period)


@pytest.mark.parametrize("period", [3.9, 4.2, 6])
def test_stripes_are_removed_around_streets_and_the_record_says_where_those_lie(period):
    truth = np.rint(clean().counts + streets(period)).astype("u2")
    result = judged(striped(truth, **STEADY), truth)
    assert (result.record.outcome, result.gain_db > 4) == ("corrected", True)
    assert np.abs(result.written - truth.astype(int)).max() < 15
    assert [finding.split()[:2] for finding in result.record.findings] == [["cloud", "streets"]]


@pytest.mark.parametrize("period", [3.9, 4.2, 6])
def test_a_band_with_streets_and_no_stripes_is_left_alone(period):
    truth = np.rint(clean().counts + streets(period)).astype("u2")
    assert judged(truth, truth).record.outcome == "clean"


def test_a_gain_in_one_bright_cloud_is_no_streets():
    cloud = 2000 * (np.hypot(ROWS - 240, COLUMNS - 200) < 150)
    scene, wave = cloudy_scene(ROWS.shape) / 10, np.sin(2 * np.pi * ROWS / 4)
    gain, waves = (
        measure_ripple(Field.of(*split_missing(scene + level + 0.01 * cloud * wave))).streets for level in (cloud, 0)
    )
    assert gain is None
    assert waves[200 // 16, 240] and not waves[400 // 16 :].any()


def test_one_long_wave_is_a_pattern_only_if_it_goes_along_the_whole_line():
    scene = cloudy_scene(ROWS.shape)
    assert not detect(scene + streets(9.5, size=3), geometry=NOMINAL).periodic
    found = detect(scene + 3 * np.sin(2 * np.pi * ROWS / 9.5), geometry=NOMINAL)
    assert found.period == pytest.approx(9.5, abs=0.02)


def test_a_few_faulty_lines_close_together_are_no_streets():
    scene = cloudy_scene(ROWS.shape) / 10
    scene[[236, 238, 240], 100:700] += 60
    assert measure_ripple(Field.of(*split_missing(scene))).streets is None
