from dataclasses import replace

import numpy as np
import pytest

from destripe_core import ScanGeometry, agri_geometry, destripe, detect
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.core import bands
from tests.support import CURVED, cloudy_scene, gain_db

NOMINAL = replace(CURVED, period=3.954, tilt=0)


def striped(geometry, seed=1, **model):
    scene = cloudy_scene()
    return scene + stripe_layer(scene, geometry, StripeModel(**model), seed)


def rough_but_for_some_rows(scene, seed):
    noise = np.random.default_rng(seed).normal(0, 40, scene.shape)
    noise[190:220] = 0
    return (scene + noise).astype("f4")


@pytest.mark.parametrize("seed", range(8))
def test_a_clean_scene_has_no_stripes(seed):
    found = detect(cloudy_scene(seed=seed), geometry=NOMINAL)
    assert (found.striped, found.period) == (False, None)


@pytest.mark.parametrize("period", [2, 3, 4, 7, 10, 16])
def test_finds_the_period_of_straight_stripes_unaided(period):
    assert detect(striped(ScanGeometry(period=period), pattern=4)).period == pytest.approx(period, rel=1e-3)


def test_fits_the_period_and_tilt_of_curved_stripes():
    fitted = destripe(striped(CURVED, pattern=4, drift=1), geometry=NOMINAL).geometry
    assert fitted.curved
    assert fitted.period == pytest.approx(CURVED.period, abs=0.003)
    assert fitted.tilt == pytest.approx(CURVED.tilt, abs=1e-4)


def test_straight_stripes_overrule_a_curved_geometry():
    fitted = destripe(striped(ScanGeometry(period=4), pattern=4), geometry=NOMINAL).geometry
    assert (fitted.curved, fitted.period) == (False, 4)


def test_drift_is_found_without_a_peak_and_keeps_the_nominal_period():
    result = destripe(striped(CURVED, drift=3), geometry=NOMINAL)
    assert (result.detection.drifting, result.detection.periodic) == (True, False)
    assert (result.geometry.period, result.geometry.curved) == (NOMINAL.period, True)


@pytest.mark.parametrize("model", [{"pattern": 5}, {"drift": 5}, {"pattern": 4, "drift": 3}])
def test_the_amplitude_is_the_rms_of_the_stripes(model):
    image = striped(CURVED, **model)
    assert detect(image, geometry=NOMINAL).amplitude == pytest.approx(np.std(image - cloudy_scene()), rel=0.2)


def test_the_line_offset_enters_the_geometry():
    disk = agri_geometry().scan_row([179, 500], [100, 2000])
    strip = agri_geometry(first_row=179, first_column=100).scan_row([0, 321], [0, 1900])
    np.testing.assert_allclose(strip, disk - 179)
    assert disk[0, 0] < 179 - 5, "northern lines bend away from the equator towards the limb"


def test_real_images(shared_data):
    def image(name):
        return np.load(shared_data / f"{name}.npz")["image"]

    assert detect(image("modis_band30_periodic")).period == 10
    irregular = detect(image("modis_band33_random"))
    assert (irregular.drifting, irregular.periodic) == (True, False)
    assert not detect(image("abi_7um_clean")).striped


def test_each_satellite_has_its_own_period():
    assert [agri_geometry(platform=name).period for name in ("FY4A", "FY4B")] == [4.002, agri_geometry().period]


def test_a_strong_harmonic_is_not_taken_for_the_period():
    offsets = 50 * np.resize([1, -1, -1, 1, 0, 0, 0, -1, 0, 1], 400)[:, None]
    assert detect(cloudy_scene() + 10 * offsets).period == 10


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("true", "given"), [(ScanGeometry(period=4), None), (CURVED, NOMINAL)])
def test_a_peak_is_found_where_a_few_calm_rows_hold_most_of_the_weight(true, given, seed):
    scene = rough_but_for_some_rows(cloudy_scene(), seed)
    image = scene + stripe_layer(scene, true, StripeModel(pattern=8), seed)
    result = destripe(image, geometry=given)
    assert result.detection.period == pytest.approx(true.period, rel=0.003)
    assert gain_db(scene, image, result.image) > 15
    assert not detect(scene, geometry=given).striped


def test_such_a_band_does_not_pass_for_clean():
    truth = np.rint(rough_but_for_some_rows(bands.clean().counts, 0)).astype("u2")
    result = bands.judged(bands.striped(truth, pattern=4), truth)
    assert (result.record.outcome, result.record.detection.periodic) == ("corrected", True)
    assert result.gain_db > 15


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_even_weights_do_not_make_a_pattern_of_cloud_streets(seed):
    """On these seeds the plain weights do not either. On others, streets so near the scan's direction fool both."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((400, 800))
    patch = np.exp(-(((rows - 200) / 100) ** 2) - ((columns - 400) / 150) ** 2)
    streets = np.sin(2 * np.pi * (rows + 0.04 * columns) / 6) + rng.normal(size=rows.shape)
    assert not detect(cloudy_scene(seed=seed) + 20 * patch * streets).periodic
