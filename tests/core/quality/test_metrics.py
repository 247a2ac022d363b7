import numpy as np
import pytest
from scipy import ndimage

from destripe_core import destripe
from destripe_core.arrays import Field
from destripe_core.detection import analyse
from destripe_core.quality import windows
from destripe_core.quality.gate import Gate
from destripe_core.quality.leak import _mean_down
from destripe_core.quality.metrics import Baseline, measure
from destripe_core.records import Metrics
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.support import CURVED, cloudy_scene

SCENE = cloudy_scene()
IMAGE = SCENE + stripe_layer(SCENE, CURVED, StripeModel(pattern=4, gain=1, drift=3), 1)
ALONE = ("scene_removed",)  # It has no neighbouring band.


def judged(after):
    field = Field.of(IMAGE, np.ones(IMAGE.shape, bool))
    metrics = measure(Baseline.of(analyse(field, CURVED)), field.holding(after))
    return metrics.changed(bias_kelvin=0.0, unexplained_bias_kelvin=0.0, flagged_share=0.0)


def refused_for(after):
    return {line.split()[0] for line in Gate().refusals(judged(after), waived=ALONE)}


def test_doing_nothing_scores_as_nothing():
    metrics = judged(IMAGE)
    assert (metrics.noise_reduction, metrics.image_distortion) == (1, 1)
    assert (metrics.relative_deviation_percent, metrics.improvement_factor_db, metrics.scene_leak) == (0, 0, 0)
    assert metrics.stripes_left == pytest.approx(1, abs=0.02)
    assert metrics.enl_after == pytest.approx(metrics.icv_before**2)


def test_window_metrics_against_worked_examples():
    along = np.ma.masked_array(np.tile([99.0, 101.0], (1, 10, 5)))
    assert windows.inverse_variation(along) == pytest.approx(100)
    assert windows.relative_deviation_percent(along, along + 2) == pytest.approx(2)
    assert windows.image_distortion(along, along / 2) == pytest.approx(0.25)
    ripple = np.ma.masked_array(np.tile([1.0, 0, -1], 300)[None, :, None] * np.ones(8))
    assert windows.improvement_factor_db(10 * ripple, ripple) == pytest.approx(20, abs=0.01)


def test_the_truth_and_the_default_method_pass():
    assert refused_for(SCENE) == refused_for(destripe(IMAGE, geometry=CURVED).image) == set()


def test_too_little_is_refused():
    assert refused_for(IMAGE - 0.1 * (IMAGE - SCENE)) == {"noise_reduction", "stripes_left"}


@pytest.mark.parametrize(
    "harmed",
    [
        ndimage.uniform_filter1d(IMAGE, 4, axis=0),
        ndimage.gaussian_filter(IMAGE, 1.5),
        SCENE - SCENE.mean(axis=1, keepdims=True) + SCENE.mean(),
        SCENE + 0.15 * (SCENE - SCENE.mean()),
    ],
    ids=["blur across", "blur", "rows levelled", "contrast"],
)
def test_harm_is_refused_though_the_stripes_are_gone(harmed):
    assert "scene_leak" in refused_for(harmed)


def test_overshoot_is_refused():
    assert refused_for(SCENE - (IMAGE - SCENE)) >= {"stripes_left", "scene_leak"}


@pytest.mark.parametrize("value", [None, float("nan")])
@pytest.mark.parametrize(
    "name", ["noise_reduction", "stripes_left", "scene_leak", "bias_kelvin", "worst_stripe", "image_distortion"]
)
def test_a_metric_that_cannot_be_computed_is_no_pass(name, value):
    (line,) = Gate().refusals(judged(SCENE).changed(**{name: value}), waived=ALONE)
    assert line.startswith(name)


def test_a_solar_band_is_judged_by_its_own_bias():
    lines = Gate().refusals(Metrics(bias_reflectance=-0.01), infrared=False)
    assert [line for line in lines if "bias" in line] == ["bias_reflectance -0.01 is beyond the limit of 0.0005"]


@pytest.mark.parametrize("share", [0, 0.5, 1.5])
def test_the_error_of_any_correction_is_stated(share):
    after = IMAGE - share * destripe(IMAGE, "hmatv", geometry=CURVED).stripes
    assert judged(after).error_left == pytest.approx(np.std(after - SCENE), rel=0.35)


@pytest.mark.parametrize("lines", [1, 4, 12])
def test_a_gross_stripe_that_remains_is_refused_and_placed(lines):
    scan_rows = CURVED.scan_row(np.arange(400), np.arange(800))
    scan_rows -= scan_rows[200, 400]
    after = SCENE + 150 * ((scan_rows >= 0) & (scan_rows < lines) & (np.arange(800) >= 200))
    assert "worst_stripe" in refused_for(after)
    assert judged(after).worst_stripe_row == pytest.approx(200, abs=15)
    assert judged(SCENE).worst_stripe < 5


@pytest.mark.parametrize(("height", "rows"), [(40, 12), (40, 15), (5, 32), (1, 12)])
def test_the_mean_down_the_columns_is_scipys(height, rows):
    values = np.random.default_rng(rows).normal(size=(height, 7)).astype("f4")
    expected = ndimage.uniform_filter1d(values, rows, 0, mode="constant")
    np.testing.assert_allclose(_mean_down(values, rows), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("share", "infrared", "is_refused"), [(0.25, True, True), (0.25, False, False), (0.4, False, True)]
)
def test_a_solar_band_may_share_more_with_its_neighbour(share, infrared, is_refused):
    lines = Gate().refusals(Metrics(scene_removed=share), infrared=infrared)
    assert any(line.startswith("scene_removed") for line in lines) == is_refused
