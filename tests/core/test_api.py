import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from destripe_core import destripe, kernels
from destripe_core.methods import METHODS
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.support import CURVED, cloudy_scene

every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture
def image():
    scene = cloudy_scene((160, 256))
    return scene + stripe_layer(scene, CURVED, StripeModel(pattern=6, gain=1, drift=4), 1)


@every_method
def test_the_parts_add_up_and_the_input_is_untouched(image, method):
    image[20:30, 40:90] = np.nan
    kept = image.copy()
    image.flags.writeable = False
    result = destripe(image, method, geometry=CURVED)
    np.testing.assert_allclose(result.image + result.stripes, kept, rtol=1e-6)
    assert result.stripes.std() > 1
    assert not result.stripes[20:30, 40:90].any()


@every_method
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e7, -3e12)])
def test_units_do_not_matter(image, method, scale, shift):
    expected = destripe(image, method).stripes
    found = destripe(image.astype(float) * scale + shift, method).stripes / scale
    assert np.std(found - expected) < 0.01 * np.std(expected)


@every_method
def test_what_lies_under_a_mask_is_never_read(image, method):
    mask = np.zeros(image.shape, bool)
    mask[50:70, 100:180] = mask[90] = True
    one, other = (destripe(np.ma.masked_array(np.where(mask, fill, image), mask), method) for fill in (0, 65535))
    np.testing.assert_array_equal(one.stripes, other.stripes)
    np.testing.assert_array_equal(one.stripes, destripe(np.where(mask, np.nan, image), method).stripes)
    np.testing.assert_array_equal(one.image.mask, mask)


@every_method
def test_the_number_of_threads_does_not_matter(image, method, monkeypatch):
    results = []
    monkeypatch.setattr(kernels, "_LEAST_SHARED", 0)
    for count in (1, 2, 5):
        monkeypatch.setattr(kernels, "_threads", count)
        results.append(destripe(image, method, geometry=CURVED).stripes.tobytes())
    assert len(set(results)) == 1


@pytest.mark.parametrize("dtype", ["u2", ">u2", "i4", ">f4", "f8"])
def test_type_and_memory_order_do_not_matter(image, dtype):
    whole = np.rint(image)
    np.testing.assert_allclose(
        destripe(np.asfortranarray(whole.astype(dtype))).stripes, destripe(whole).stripes, atol=1e-3
    )


@every_method
@given(
    rows=st.integers(1, 70), columns=st.integers(1, 150), missing=st.sampled_from([0, 0.1, 0.9, 1]),
    noise=st.sampled_from([0, 1]), stripes=st.sampled_from([0, 9]), curved=st.booleans(),
)  # fmt: skip
@example(rows=57, columns=2, missing=0.1, noise=0, stripes=9, curved=False)
def test_any_image_gives_a_finite_layer(method, rows, columns, missing, noise, stripes, curved):
    rng = np.random.default_rng([rows, columns])
    image = noise * rng.normal(size=(rows, columns)) + stripes * np.resize([1, -1, 0, 0.5], rows)[:, None]
    image[rng.random(image.shape) < missing] = np.nan
    result = destripe(image, method, geometry=CURVED if curved else None)
    assert np.abs(result.stripes).max() < 100
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(image))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"image": np.zeros(9)}, ValueError, r"must be 2-D.*\(9,\)"),
        ({"image": np.zeros((9, 9), complex)}, TypeError, "real numbers"),
        ({"method": "scanlin"}, ValueError, "did you mean 'scanline'"),
        ({"strenght": 2}, ValueError, "did you mean 'strength'"),
        ({"strength": -1}, ValueError, "strength: Input should be greater"),
    ],
)
def test_wrong_arguments_name_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        destripe(**({"image": np.zeros((9, 9))} | arguments))
