"""A DataArray gets the same result in whichever order it is stored, and gets it back in that order."""

import numpy as np
import pytest
import xarray

from destripe_core import destripe, detect
from destripe_core.methods import METHODS
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.support import CURVED, cloudy_scene, gain_db

SCENE = cloudy_scene((160, 256))
TURNS = {
    "south up": lambda image: image[::-1],
    "east first": lambda image: image[:, ::-1],
    "(x, y)": lambda image: image.T,
    "all three": lambda image: image[::-1, ::-1].T,
}


@pytest.fixture
def usual():
    image = SCENE + stripe_layer(SCENE, CURVED, StripeModel(pattern=6, drift=2), 1)
    image[20:30, 40:90], image[100, 10:120] = np.nan, 9000
    return xarray.DataArray(image, {"y": 4e6 - 4e3 * np.arange(160), "x": 4e3 * np.arange(256)}, ("y", "x"))


@pytest.mark.parametrize("geometry", [CURVED, None], ids=["curved", "straight"])
@pytest.mark.parametrize("turn", TURNS.values(), ids=TURNS)
def test_the_order_does_not_matter(usual, turn, geometry):
    expected, found = destripe(usual, geometry=geometry), destripe(turn(usual), geometry=geometry)
    xarray.testing.assert_identical(found.image, turn(expected.image))
    xarray.testing.assert_identical(found.stripes, turn(expected.stripes))
    np.testing.assert_array_equal(found.flags, turn(expected.flags))
    assert detect(turn(usual), geometry=geometry) == expected.detection


@pytest.mark.parametrize("method", METHODS)
def test_nor_does_it_for_any_method(usual, method):
    turn = TURNS["all three"]
    expected = destripe(usual, method, geometry=CURVED).image
    xarray.testing.assert_identical(destripe(turn(usual), method, geometry=CURVED).image, turn(expected))


@pytest.mark.parametrize("rows", [None, np.arange(300, 460), np.arange(160.0)], ids=["none", "integers", "floats"])
def test_row_numbers_grow_southward(usual, rows):
    numbered = usual.drop_vars("y") if rows is None else usual.assign_coords(y=rows)
    np.testing.assert_array_equal(destripe(numbered, geometry=CURVED).image, destripe(usual, geometry=CURVED).image)


def test_an_image_can_still_be_transposed_for_stripes_down_its_columns():
    image = xarray.DataArray(SCENE + np.resize([6, -2, 1, -5], 256), dims=("y", "x"))
    assert gain_db(SCENE, image, destripe(image.T).image.T) > 10
