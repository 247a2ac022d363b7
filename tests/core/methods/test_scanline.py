import numpy as np
import pytest
from scipy import fft

from destripe_core import destripe
from destripe_core.analysis.lines import LineMap, block_scan_rows
from destripe_core.analysis.ripple import Ripple
from destripe_core.methods.scanline.drift import DriftSolver
from destripe_core.simulation.stripes import StripeModel, stripe_layer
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
        ({"pattern": 6, "drift": 4}, 9),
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


def test_the_drift_solver_agrees_with_a_dense_solve():
    rng, (rows, blocks) = np.random.default_rng(0), (30, 8)
    lines = LineMap.of(block_scan_rows(CURVED, (rows, 16 * blocks)), CURVED.line_spacing)
    mean, weight = rng.normal(size=(blocks, rows)).astype("f4"), rng.uniform(0, 3, (blocks, rows)).astype("f4")
    weight[:, [0, -1]] = 0
    spectrum = 4 / (1 + np.arange(blocks)) ** 1.4

    units = np.eye(blocks * lines.lines, dtype="f4").reshape(-1, blocks, lines.lines)
    to_rows = np.stack([lines.to_rows(unit).ravel() for unit in units], axis=1).astype(float)
    observe = np.kron(np.eye(blocks), np.eye(rows) - (np.eye(rows, k=1) + np.eye(rows, k=-1)) / 2) @ to_rows
    cosines = fft.dct(np.eye(blocks), axis=0, norm="ortho")
    prior = np.kron(cosines.T @ np.diag(1 / spectrum) @ cosines, np.eye(lines.lines))
    weighted = observe.T * weight.ravel()
    expected = to_rows @ np.linalg.solve(weighted @ observe + prior, weighted @ mean.ravel())

    found = DriftSolver(lines, spectrum).solve([(Ripple(mean, weight, mean, 1), 1.0)], 200, 1e-5)
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-3)
