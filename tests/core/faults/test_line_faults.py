"""Faults of lines against known truth, and scenes that must not be taken for them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from destripe_core import agri_geometry, destripe, kernels
from destripe_core.simulation.faults import Faults
from tests.benchmarks.cases import fy4a_scenes
from tests.benchmarks.gate import judge
from tests.core.bands import STEADY, STRIP, clean, judged, striped
from tests.support import cloudy_scene, gain_db


@pytest.mark.parametrize(
    ("faults", "least", "evidence"),
    [
        (Faults(detector_drift=15), 7, "restless_lines"),
        (Faults(jump=40), 7, "restless_lines"),
        (Faults(burst=25), 5, "restless_lines"),
        (Faults(stretches=12, stretch_offset=60), 8, "bad_stretches"),
        (Faults(sweep_offset=-300), 17, "bad_lines"),
    ],
    ids=["drift", "jumps", "burst", "stretches", "sweep"],
)
def test_a_fault_is_found_and_corrected_and_its_error_stated(faults, least, evidence):
    result = judged(striped(clean().counts, **STEADY, faults=faults))
    assert (result.record.outcome, result.record.flagged) == ("corrected", None)
    assert getattr(result.record.detection, evidence) > 0
    assert result.gain_db > least
    assert result.error / 1.5 < result.record.error_left_counts < result.error * 1.5


def test_steady_stripes_have_no_faults_and_no_findings():
    record = judged(striped(clean().counts, **STEADY)).record
    found = record.detection
    assert (found.bad_lines, found.bad_stretches, found.restless_lines, record.findings) == (0, 0, 0, ())


@settings(max_examples=15)
@given(st.floats(0.005, 0.6), st.floats(25, 200), st.integers(0, 2**16))
def test_sparse_lines_at_any_share(share, size, seed):
    rng, offsets = np.random.default_rng(seed), np.zeros(400)
    rows = rng.permutation(400)[: round(400 * share)]
    offsets[rows] = np.resize([size, -size], len(rows))
    error = destripe(cloudy_scene() + offsets[:, None]).image - cloudy_scene()
    assert np.sqrt(np.mean(error**2)) < 0.2 * np.sqrt(np.mean(offsets**2))


@pytest.mark.parametrize(
    ("faults", "finding"),
    [
        (Faults(detector_noise=12), "noisy detector"),
        (Faults(interference=6), "interference"),
        (Faults(sweep_drift=12), "whole sweeps drift"),
    ],
)
def test_what_cannot_be_subtracted_is_named_and_counted(faults, finding):
    result = judged(striped(clean().counts, **STEADY, faults=faults))
    assert [line for line in result.record.findings if line.startswith(finding)]
    assert result.error / 1.5 < result.record.error_left_counts < result.error * 1.5


@pytest.mark.parametrize("seed", [1, 2])
def test_drift_of_every_sweep_is_not_taken_for_faults_but_a_sweep_far_beyond_it_is(seed):
    drifting = judged(striped(clean().counts, seed, pattern=1, faults=Faults(sweep_drift=14)))
    assert (drifting.record.detection.bad_lines, drifting.record.detection.bad_stretches) == (0, 0)
    assert drifting.gain_db >= 0
    assert drifting.error / 1.3 < drifting.record.error_left_counts < drifting.error * 1.3
    assert judged(striped(clean().counts, seed, pattern=1, faults=Faults(sweep_drift=14, sweep_offset=400))).gain_db > 7


@pytest.mark.parametrize("seed", [404_991, 407_803], ids=["drift of sweeps", "a short burst"])
def test_drift_of_adjacent_lines_in_a_dark_scene_is_not_made_worse_as_if_it_were_stretches(
    shared_data, monkeypatch, seed
):
    monkeypatch.setattr(kernels, "_threads", kernels._threads)  # The benchmark sets it.
    (result,) = judge(seed)
    assert result.gain_db > 0


def test_the_noisy_detector_is_named_by_a_row_that_it_crosses():
    result = judged(striped(clean().counts, **STEADY, faults=Faults(detector_noise=20)))
    row = int(result.record.findings[0].split()[-1])
    noise = np.diff(result.given.astype(float) - result.truth)[row - 2 : row + 3, 480:544].std(axis=1)
    assert noise[2] > 0.7 * noise.max()


@pytest.mark.parametrize("faults", [Faults(detector_noise=20), Faults(detector_drift=20), Faults(burst=30)])
def test_the_error_of_a_fault_is_stated_on_its_own_pixels(faults):
    result = judged(striped(clean().counts, **STEADY, faults=faults))
    stated = result.errors.variance(result.written, np.s_[0:480, 0:1024])
    true = np.square(result.written - result.truth.astype(float))
    calm, worst = stated <= np.quantile(stated, 0.3), stated >= np.quantile(stated, 0.9)
    assert true[worst].mean() > 3 * true[calm].mean()
    assert 1 / 1.5 < np.sqrt(stated[worst].mean() / true[worst].mean()) < 1.5


def test_an_offset_on_every_line_is_drift_since_no_line_can_anchor_the_others():
    result = judged(striped(clean().counts, pattern=2, drift=6, slope=4))
    assert (result.record.detection.drifting, result.record.detection.bad_lines) == (True, 0)
    assert result.gain_db > 8.5
    assert result.error / 1.4 < result.record.error_left_counts < result.error * 1.4


@pytest.mark.parametrize("second", [-45, 45])
def test_two_stretches_with_one_line_between_them_are_both_removed(second):
    truth, faults = cloudy_scene(), np.zeros((400, 800), "f4")
    faults[200, 100:700], faults[202, 180:660] = 60, second
    result = destripe(truth + faults)
    assert result.detection.bad_stretches == 2
    assert gain_db(truth, truth + faults, result.image) > 10


@pytest.mark.parametrize("apart", [2, 3, 4, 5])
def test_two_close_stretches_on_curved_lines_are_not_taken_for_one_between_them(apart, monkeypatch):
    def on_lines(self, shape, *_):
        added = np.zeros(shape)
        for line, sign in zip(range(60, 420, 60), [1, -1] * 3, strict=True):
            added[line, 160:560], added[line + apart, 192:528] = 55, 50 * sign
        return added

    without = judged(striped(clean().counts, **STEADY))
    monkeypatch.setattr(Faults, "on_lines", on_lines)
    result = judged(striped(clean().counts, **STEADY, faults=Faults(stretches=12)))
    assert result.record.detection.bad_stretches in (12, 13)  # What one match leaves may be matched in turn.
    assert result.error < 1.25 * without.error


def with_thick_stretches(thickness, monkeypatch, size=110):
    def on_lines(self, shape, *_):
        added = np.zeros(shape)
        for line, offset in zip(range(70, 430, 60), [size, -size] * 3, strict=True):
            added[line : line + thickness, 200:600] = offset
        return added

    monkeypatch.setattr(Faults, "on_lines", on_lines)
    return judged(striped(clean().counts, **STEADY, faults=Faults(stretches=6)))


@pytest.mark.parametrize("thickness", [*range(3, 9), 12, 20])
def test_a_stretch_of_any_thickness_is_removed_as_one(thickness, monkeypatch):
    result = with_thick_stretches(thickness, monkeypatch)
    assert (result.record.outcome, result.record.detection.bad_stretches) == ("corrected", 6)
    assert result.gain_db > 13


@pytest.mark.parametrize("thickness", [2, 4, 6, 8])
def test_the_stated_error_counts_the_ends_of_thick_stretches(thickness, monkeypatch):
    result = with_thick_stretches(thickness, monkeypatch)
    assert result.error / 1.25 < result.record.error_left_counts < result.error * 1.25


@pytest.mark.parametrize(("thickness", "size"), [(6, 20), (8, 30), (12, 20), (16, 40)])
def test_faint_thick_stretches_are_removed_and_their_error_stated(thickness, size, monkeypatch):
    result = with_thick_stretches(thickness, monkeypatch, size)
    assert result.gain_db > 6
    assert result.error / 1.5 < result.record.error_left_counts < result.error * 1.5


@pytest.mark.parametrize(
    ("sweeps", "column", "offset"),
    [
        ((50, 51, 52), 512, -120),
        ((50, 51, 52), 512, 120),
        ((20, 55, 90), 512, -120),
        ((30, 31), 700, -60),
        ((70, 71, 72, 73, 74), 300, -200),
        ((15, 40, 42, 80, 100), 420, -80),
    ],
    ids=str,
)
def test_sweeps_that_are_off_from_some_column_onward_are_removed(sweeps, column, offset, monkeypatch):
    def on_lines(self, shape, *_):
        added = np.zeros(shape)
        added[np.isin(np.arange(shape[0]) // 4, sweeps), column:] = offset
        return added

    monkeypatch.setattr(Faults, "on_lines", on_lines)
    result = judged(striped(clean().counts, **STEADY, faults=Faults(stretches=1)))
    assert result.record.outcome == "corrected"
    assert result.gain_db > 10
    assert result.error / 1.5 < result.record.error_left_counts < result.error * 1.5


def test_a_coastline_along_the_scan_is_no_stretch():
    scan_rows = STRIP.geometry.scan_row(np.arange(480), np.arange(1024))
    land = (scan_rows > scan_rows[240, 512]) & (np.abs(np.arange(1024) - 512) < 300)
    truth = (clean().counts - 120 * land).astype("u2")
    result, without = judged(striped(truth, **STEADY), truth), judged(striped(clean().counts, **STEADY))
    assert (result.record.outcome, result.record.detection.bad_stretches) == ("corrected", 0)
    assert result.error < 1.2 * without.error
    assert result.record.error_left_counts < 1.2 * without.record.error_left_counts


@pytest.mark.parametrize("index", range(6))
def test_the_real_fy4a_scenes_come_to_no_harm(shared_data, index):
    counts = fy4a_scenes()[index].counts
    image = np.where(counts < 65534, counts, np.nan)
    result = destripe(image, geometry=agri_geometry(first_row=190, first_column=750, platform="FY4A"))
    assert (result.flags, result.detection.bad_lines, result.detection.bad_stretches) == (None, 0, 0)
    grey_level = np.median(np.diff(np.unique(counts)))
    assert np.sqrt(np.nanmean(result.stripes**2)) < 0.5 * grey_level


def test_sound_lines_stay_the_anchor_where_most_lines_around_are_off_the_same_way(shared_data):
    image = np.load(shared_data / "modis_band20_clean.npz")["image"].astype(float)
    offsets = np.random.default_rng(0).choice([-50, 0, 50], len(image), p=[0.3, 0.4, 0.3])
    stretch = "------+0+0++++++++++0+00+++++0--++-0++-00+0+++00-+000--"
    offsets[339 : 339 + len(stretch)] = [{"-": -50, "0": 0, "+": 50}[sign] for sign in stretch]
    assert np.abs((destripe(image + offsets[:, None]).image - image).mean(axis=1)).max() < 10
