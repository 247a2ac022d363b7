from itertools import combinations, product

import numpy as np
import pytest

from destripe_core import ScanGeometry, agri_geometry, destripe
from destripe_core.methods import METHODS, find_method
from destripe_core.simulation.scenes import Weather
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.support import CURVED, cloudy_scene, gain_db

every_method = pytest.mark.parametrize("method", METHODS)
STRIPES = StripeModel(pattern=8, gain=2, drift=5)


@every_method
@pytest.mark.parametrize("periodic", [True, False])
def test_lowers_the_error_on_the_abi_scene_under_straight_stripes(shared_data, method, periodic):
    scene = np.load(shared_data / "abi_7um_clean.npz")["image"][300:812, 600:1624]
    model = StripeModel(pattern=0.3, gain=0.08, drift=0.2) if periodic else StripeModel(drift=0.35)
    image = scene + stripe_layer(scene, ScanGeometry(period=4), model, 7)
    least = 5 if periodic and method in ("scanline", "l1", "hmatv", "multiscale") else 0.5
    assert gain_db(scene, image, destripe(image, method).image) > least


@every_method
def test_works_on_curved_stripes_and_leaves_no_artefact_round_holes(method):
    scene = cloudy_scene()
    image = scene + stripe_layer(scene, CURVED, STRIPES, 3)
    whole = destripe(image, method, geometry=CURVED).image - scene
    image[150:200, 300:500] = image[300:303] = np.nan
    result = destripe(image, method, geometry=CURVED)
    assert gain_db(scene, image, result.image) > 2
    for rim in (np.s_[146:204, 296:504], np.s_[296:307]):
        error = (result.image - scene)[rim]
        assert np.sqrt(np.nanmean(error**2)) < 1.5 * np.sqrt(np.mean(whole[rim][np.isfinite(error)] ** 2)) + 1


@every_method
def test_leaves_no_artefact_at_a_darkened_limb(method):
    geometry, shape = agri_geometry(first_column=900), (420, 948)
    weather = Weather.random(shape, geometry, 0)
    radius = np.hypot(*(np.indices(shape) - np.array([geometry.centre_row, geometry.centre_column])[:, None, None]))
    scene = np.where(weather.earth, cloudy_scene(shape) + 300 * np.exp((radius - 1358) / 25), np.nan).astype("f4")
    image = scene + stripe_layer(scene, geometry, STRIPES, 3)
    rim = weather.earth & (radius > 1340)
    assert gain_db(scene[rim], image[rim], destripe(image, method, geometry=geometry).image[rim]) > -1


def test_no_method_is_an_alias_of_another():
    image = cloudy_scene((160, 256)) + stripe_layer(cloudy_scene((160, 256)), CURVED, STRIPES, 3)
    layers = {method: destripe(image, method, geometry=CURVED).stripes for method in METHODS}
    for one, other in combinations(layers, 2):
        assert np.abs(layers[one] - layers[other]).max() > 0.5, (one, other)


@every_method
def test_every_parameter_is_described_and_what_was_chosen_repeats_the_result(method):
    assert all(field.description for field in find_method(method).parameters.model_fields.values())
    image = cloudy_scene((160, 256)) + stripe_layer(cloudy_scene((160, 256)), CURVED, STRIPES, 3)
    first = destripe(image, method)
    np.testing.assert_allclose(destripe(image, method, **first.parameters).stripes, first.stripes, atol=1e-2)


@pytest.mark.parametrize("method", ["l1", "hmatv", "utv", "atv", "tv", "adaptive_tv", "sld"])
def test_says_when_it_stopped_at_its_limit(method):
    image = cloudy_scene((160, 256)) + stripe_layer(cloudy_scene((160, 256)), CURVED, STRIPES, 3)
    cut, full = destripe(image, method, max_iterations=2), destripe(image, method)
    assert (cut.iterations, cut.converged, full.converged) == (2, False, True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@every_method
def test_absurd_parameters_give_finite_pixels_or_say_that_the_solver_diverged(method):
    image = cloudy_scene((64, 96)) + np.resize([9, 0, -9, 0], 64)[:, None]
    fields = find_method(method).parameters.model_fields
    few_steps = {"max_iterations": 5} if "max_iterations" in fields else {}
    for name, value in product(fields, (1e-300, 1e30, 1e300)):
        try:
            assert np.isfinite(destripe(image, method, **few_steps | {name: value}).image).all(), (name, value)
        except ValueError as error:
            assert str(error).startswith(f"method {method}: ") and name in str(error)
