import numpy as np
import pytest
from scipy import fft

from destripe_core import destripe
from destripe_core.arrays import Field, split_missing
from destripe_core.detection import analyse
from destripe_core.methods import scanline
from destripe_core.methods.scanline.drift import DriftSolver
from destripe_core.methods.scanline.scene_waves import scene_in
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from destripe_core.stripes.lines import LineMap, block_scan_rows
from destripe_core.stripes.ripple import Ripple
from tests.benchmarks.forms import FORMS
from tests.benchmarks.scenes import abi_scene, disk_scene, striped, usual_stripes
from tests.support import CURVED, cloudy_scene, gain_db


def corrected(scene, **model):
    image = scene + stripe_layer(scene, CURVED, StripeModel(**model), 3)
    return image, destripe(image, geometry=CURVED)


@pytest.mark.parametrize(
    ("model", "least"),
    [
        ({"pattern": 6}, 20),
        ({"pattern": 6, "gain": 2, "wander": 0.3}, 15),
        ({"drift": 6}, 5),
        ({"pattern": 6, "drift": 4}, 8.8),
    ],
)
def test_lowers_the_error(model, least):
    image, result = corrected(cloudy_scene(), **model)
    assert gain_db(cloudy_scene(), image, result.image) > least
    assert result.converged


def test_a_clean_image_comes_back_exactly():
    np.testing.assert_array_equal(destripe(cloudy_scene()).image, cloudy_scene())


def test_no_artefact_round_holes_or_at_block_edges():
    scene = cloudy_scene()
    scene[150:200, 300:500] = scene[300:303] = np.nan
    _, result = corrected(scene, pattern=6, drift=3)
    error = result.image - scene
    for rim in (np.s_[147:203, 297:503], np.s_[297:306], np.s_[:3], np.s_[:, -3:]):
        assert np.nanstd(error[rim]) < 1.6 * np.nanstd(error)
    steps = np.abs(np.diff(result.stripes[:140], axis=1)).mean(axis=0)
    assert steps[15::16].mean() < 1.5 * steps.mean()


@pytest.mark.parametrize("blocks", [8, 20])
def test_the_drift_solver_agrees_with_a_dense_solve(blocks):
    """Twice in a row, the second time with two ripples. Each block has space at its ends, and one is all space."""
    rng, rows = np.random.default_rng(0), 30
    lines = LineMap.of(block_scan_rows(CURVED, (rows, 16 * blocks)), CURVED.line_spacing)
    spectrum, variance = 4 / (1 + np.arange(blocks)) ** 1.4, np.resize([1, 0.5, 9, 1], lines.lines)
    units = np.eye(blocks * lines.lines, dtype="f4").reshape(-1, blocks, lines.lines)
    to_rows = np.stack([lines.to_rows(unit).ravel() for unit in units], axis=1).astype(float)
    cosines = fft.dct(np.eye(blocks), axis=0, norm="ortho")
    normal, pull = np.kron(cosines.T @ np.diag(1 / spectrum) @ cosines, np.diag(1 / variance)), 0
    solver, observed = DriftSolver(lines, spectrum, variance), []

    for stride, trust in ((1, 1.0), (3, 0.3)):
        mean, weight = rng.normal(size=(blocks, rows)).astype("f4"), rng.uniform(0, 3, (blocks, rows)).astype("f4")
        first, end = rng.integers(stride, 10, (blocks, 1)), rows - rng.integers(stride, 10, (blocks, 1))
        weight *= (np.arange(rows) >= first) & (np.arange(rows) < end) & (np.arange(blocks) != 2)[:, None]
        difference = np.eye(rows) - (np.eye(rows, k=stride) + np.eye(rows, k=-stride)) / 2
        observe = np.kron(np.eye(blocks), difference) @ to_rows
        weighted = trust * observe.T * weight.ravel()
        normal, pull = normal + weighted @ observe, pull + weighted @ mean.ravel()
        observed.append((Ripple(mean, weight, mean, weight, stride), trust))
        found = lines.to_rows(solver.solve(observed, 400, 1e-5))
        np.testing.assert_allclose(found.ravel(), to_rows @ np.linalg.solve(normal, pull), atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_stripes_on_the_abi_scene(shared_data, form):
    true, nominal, model = FORMS[form]
    image = striped(abi_scene(), true, model)
    least = 5 if form == "drift only" else 7  # Drift has power at every frequency, and the lowest pass for scene.
    assert gain_db(abi_scene(), image, destripe(image, geometry=nominal).image) > least


def test_bad_lines_are_counted_and_a_front_is_not_one():
    image = cloudy_scene()
    image[[70, 200]] += 40
    image[300:] += 60
    result = destripe(image)
    assert result.detection.bad_lines == 2
    assert result.stripes[[70, 200, 299, 300]].mean(axis=1) == pytest.approx([40, 40, 0, 0], abs=3)


def kept_share(feature):
    """How much of a feature that is added to a striped scene is still there after the correction."""
    image, without = corrected(cloudy_scene(), pattern=3, gain=1, drift=3)
    change = destripe(image + feature, geometry=CURVED).image - without.image
    return 1 - np.abs(change - feature).max() / np.abs(feature).max(), np.vdot(change, feature) / np.vdot(
        feature, feature
    )


ROWS, COLUMNS = np.indices((400, 800), "f4")
SCAN_ROWS = CURVED.scan_row(np.arange(400), np.arange(800))
PATCH = np.exp(-(((ROWS - 200) / 60) ** 4) - ((COLUMNS - 400) / 150) ** 4)


@pytest.mark.parametrize(
    "feature",
    [
        150 * np.tanh(ROWS - 200),
        150 * np.tanh(SCAN_ROWS - 200),
        80 * PATCH * np.sin(2 * np.pi * (ROWS + 0.05 * COLUMNS) / 6),
        80 * PATCH * np.sin(2 * np.pi * ROWS / 9),
        -2500.0 * ((ROWS % 57 == 20) & (COLUMNS % 101 < 2)),
        600 * (np.hypot(ROWS - 150, (COLUMNS - 300) / 3) < 25),
    ],
    ids=["east-west front", "front along a scan line", "cloud streets", "east-west streets", "fires", "cold cloud top"],
)
def test_real_features_survive(feature):
    at_worst, overall = kept_share(feature.astype("f4"))
    assert at_worst > 0.85
    assert overall > 0.97


@pytest.mark.parametrize(
    ("wavelength", "tilt", "rows", "columns"), [(5, 0, 17, 35), (7, 0, 14, 110), (10, 0.03, 17, 35), (6.5, 0, 90, 300)]
)
def test_waves_along_the_scan_that_stand_above_the_drift_stay(wavelength, tilt, rows, columns):
    across = SCAN_ROWS - 200 + tilt * (COLUMNS - 400)
    packet = np.exp(-((across / rows) ** 2) - ((COLUMNS - 400) / columns) ** 2)
    assert kept_share((20 * packet * np.sin(2 * np.pi * across / wavelength)).astype("f4"))[1] > 0.88


@pytest.mark.parametrize("seed", range(3))
def test_drift_itself_is_not_given_back_however_it_differs_between_lines(seed):
    variance = np.where(np.arange(600) // 100 == 2, 400.0, 1)
    drift = (np.random.default_rng(seed).normal(size=(100, 600)) * np.sqrt(variance)).astype("f4")
    assert np.square(scene_in(drift, variance, np.ones(drift.shape, bool))).mean() < 0.02 * np.square(drift).mean()


def test_a_guide_band_lowers_the_error(shared_data):
    truth = disk_scene(15)[1100:1500, 600:2200]
    image, guide = striped(truth, CURVED, usual_stripes(15)), disk_scene(14)[1100:1500, 600:2200]
    field, gains = Field.of(*split_missing(image)), []
    for given in (None, Field.of(*split_missing(guide))):
        stripes = scanline.estimate(analyse(field, CURVED, guide=given), scanline.Parameters()).stripes
        gains.append(gain_db(truth, image, image - field.unit * stripes))
    assert gains[1] > gains[0] + 0.5


@pytest.mark.parametrize("noise", [0, 0.01, 1])
@pytest.mark.parametrize(("shape", "missing"), [((43, 48), 0.1), ((200, 300), 0)])
def test_strong_stripes_on_a_flat_scene(shape, missing, noise):
    rng = np.random.default_rng(0)
    scene = np.where(rng.random(shape) < missing, np.nan, rng.normal(0, noise, shape))
    image = scene + np.resize([8, -10, -1, 3], shape[0])[:, None]
    assert np.nanstd(destripe(image).image - scene) < 0.02 * np.nanstd(image - scene)


@pytest.mark.parametrize(("shape", "missing"), [((100, 120), 0.1), ((200, 300), 0)])
def test_the_noise_of_a_flat_scene_never_passes_for_a_gain(shape, missing):
    for rng in map(np.random.default_rng, range(40)):
        scene = np.where(rng.random(shape) < missing, np.nan, rng.normal(0, 1, shape))
        image = scene + np.resize([8, -10, -1, 3], shape[0])[:, None]
        assert np.nanstd(destripe(image).image - scene) < 0.02 * np.nanstd(image - scene)
