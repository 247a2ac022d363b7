"""The check of a correction against another band, held to known truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from destripe_core.agri.instrument import INVALID, channels_at, channels_of, neighbour_of
from destripe_core.detection import analyse
from destripe_core.quality.gate import Gate
from destripe_core.quality.neighbour import Neighbour
from tests.core.bands import STEADY, STRIP, clean, judged, striped

LIMIT = Gate().max_scene_removed
ROWS, COLUMNS = np.indices(clean().counts.shape)


def streets(period, size=12):
    patch = np.exp(-(((ROWS - 240) / 120) ** 2) - ((COLUMNS - 400) / 200) ** 2)
    return size * patch * np.sin(2 * np.pi * ROWS / period)


def band_of(number, added=0, seed=1, **model):
    scene = np.rint(clean(number).counts + added).astype("u2")
    return replace(clean(number), counts=striped(scene, seed, **model or STEADY))


def scene_removed(band, other, after):
    field = band.field()
    neighbour = Neighbour.of(analyse(field, STRIP.geometry, fitted=True), other.field())
    return neighbour.scene_removed(field.holding(after.astype("f4")))


@pytest.mark.parametrize("model", [STEADY, {"pattern": 20}, {"pattern": 5, "gain": 5}, {"drift": 10}])
@pytest.mark.parametrize("seed", [1, 2], ids=["the same stripes", "its own stripes"])
def test_removing_the_stripes_removes_no_scene(model, seed):
    shared = {name: size for name, size in model.items() if name != "drift"}
    other = band_of(10, seed=seed, **shared) if seed == 1 and shared else band_of(10, seed=2, **model)
    assert scene_removed(band_of(9, **model), other, clean().counts) < LIMIT / 2


@pytest.mark.parametrize("period", [STRIP.geometry.period, 3, 6])
@pytest.mark.parametrize("contrast", [1, -0.5])
def test_removing_streets_with_the_stripes_is_seen_at_any_period(period, contrast):
    waves = streets(period, 60)
    band, other = band_of(9, waves), band_of(10, contrast * waves, seed=2, pattern=1, drift=1)
    assert scene_removed(band, other, clean().counts + waves) < LIMIT / 2
    assert scene_removed(band, other, clean().counts) > LIMIT


def test_a_blur_across_the_rows_is_seen_and_doing_nothing_is_not():
    band, other = band_of(13, pattern=1), band_of(14, seed=2, pattern=1)
    assert scene_removed(band, other, ndimage.uniform_filter1d(band.counts * 1.0, 4, axis=0)) > LIMIT
    assert scene_removed(band, other, band.counts) == 0


def test_a_fault_that_both_bands_have_is_not_scene():
    fault = 150 * ((ROWS // 4 == 50) & (COLUMNS > 600))
    record = judged(band_of(9, fault).counts, neighbour=band_of(10, fault, seed=2)).record
    assert (record.outcome, record.detection.bad_stretches > 0) == ("corrected", True)


def test_a_method_that_removes_waves_is_refused_and_falls_back_to_one_that_keeps_them():
    waves = streets(5, 40)
    truth, choice = np.rint(clean().counts + waves), {"method": "wavelet", "fallback": ["scanline"]}
    result = judged(band_of(9, waves).counts, truth, neighbour=band_of(10, waves, seed=2), defaults=choice)
    assert any(line.startswith("scene_removed") for line in result.record.attempts[0].refusals)
    assert (result.record.method, result.record.neighbour, result.gain_db > 3) == ("scanline", "C10", True)


@pytest.mark.parametrize("other", [None, replace(clean(10), counts=np.full(ROWS.shape, INVALID, "u2"))])
def test_it_is_waived_without_a_neighbour_that_has_data(other):
    record = judged(band_of(9).counts, neighbour=other).record
    assert (record.outcome, record.neighbour, record.metrics.scene_removed) == ("corrected", None, None)
    assert "scene_removed" in record.attempts[0].waived


def test_a_copy_of_the_band_is_no_evidence_but_the_same_scene_through_other_detectors_is():
    band = band_of(9, streets(5, 60))
    analysis = analyse(band.field(), STRIP.geometry, fitted=True)
    assert Neighbour.of(analysis, band.field().holding(3 * band.field().values)) is None
    assert Neighbour.of(analysis, band_of(9, streets(5, 60), seed=2).field()) is not None


def test_each_band_has_a_fixed_neighbour():
    def neighbours(channels):
        return [(other := neighbour_of(channel, channels)) and other.number for channel in channels]

    assert neighbours(channels_of("FY4B").values()) == [2, 3, 2, 5, 4, 5, 12, 12, 10, 11, 10, 13, 14, 13, 14]
    assert neighbours(channels_of("FY4A").values())[6:] == [11, 11, 10, 9, 12, 13, 12, 13]
    assert neighbours(channels_at("FY4B", 500)) == [None]
    assert neighbours(channels_at("FY4B", 2000))[6:] == [None, None]
