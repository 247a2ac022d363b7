"""Saturated pixels are flagged and stay as they came, but they are no damage."""

import numpy as np
import pytest

from destripe_core import destripe
from destripe_core.flags import Flag
from destripe_core.methods import METHODS
from tests.core.bands import STEADY, clean, judged, striped
from tests.support import cloudy_scene, gain_db

SCENE = cloudy_scene((200, 400))
STRIPED = SCENE + np.resize(np.float32([6, -2, 1, -5]), 200)[:, None]


@pytest.mark.parametrize("dtype", ["f4", "f8", "u2", "i4"])
@pytest.mark.parametrize("shares", [(0.05, 1), (0, 0.8), (0.1, 0.9)], ids=["low", "high", "both"])
def test_an_array_saturates_at_either_end(dtype, shares):
    image = STRIPED.astype(dtype)
    low, high = np.quantile(image, shares).astype(dtype)
    saturated = ((image <= low) & (shares[0] > 0)) | ((image >= high) & (shares[1] < 1))
    result = destripe(image := image.clip(low, high))
    np.testing.assert_array_equal(result.flags, saturated * Flag.SATURATED)
    np.testing.assert_array_equal(result.image[saturated], image[saturated])
    assert gain_db(np.where(saturated, np.nan, SCENE), image, result.image) > 12


@pytest.mark.parametrize("method", METHODS)
def test_no_method_prints_stripes_into_a_saturated_area(method):
    limit = np.quantile(STRIPED, 0.9).astype("f4")
    stripes = destripe(np.minimum(STRIPED, limit), method).stripes
    assert not stripes[limit <= STRIPED].any()
    assert stripes.std() > 2


def test_pixels_that_a_bad_line_saturates_lose_its_offset():
    image, limit = SCENE.copy(), SCENE.max() + 20
    image[100] += limit - np.quantile(SCENE[100], 0.7)
    result = destripe(np.minimum(image, limit))
    np.testing.assert_array_equal(result.flags, (image >= limit) * Flag.CLIPPED)
    np.testing.assert_allclose(result.image[100], np.minimum(SCENE[100], np.quantile(SCENE[100], 0.7)), atol=5)


def test_the_background_of_a_drawing_is_not_saturated():
    assert destripe(np.resize([0.0] * 15 + [1], 160)[:, None] + np.zeros(20)).flags is None


@pytest.mark.parametrize(("stripes", "outcome"), [({}, "clean"), (STEADY, "corrected")])
def test_a_band_is_flagged_where_it_saturates_and_is_not_held_for_it(stripes, outcome):
    counts = striped(clean().counts, **stripes)
    limit = int(np.quantile(counts, 0.8))
    result, saturated = judged(np.minimum(counts, limit)), counts >= limit
    np.testing.assert_array_equal(result.flags, saturated * Flag.SATURATED)
    assert (result.written[saturated] == limit).all()
    assert (result.record.outcome, result.record.findings, result.record.flagged_share) == (outcome, (), 0)
    assert result.record.flagged.saturated == saturated.sum()


def test_a_flat_area_under_stripes_is_no_saturation():
    scene = np.maximum(np.rint(cloudy_scene()), np.quantile(cloudy_scene(), 0.1).round())
    result = destripe(scene + np.resize([0, 50, 0, 0, 0, 0, -50, 0, 0, 0], len(scene))[:, None])
    assert result.flags is None or not (result.flags & 8).any()
    assert np.std(result.image - scene) < 1
