"""Missing lines, in arrays and in granules, against known truth."""

import numpy as np
import pytest
import xarray

from destripe_core import ScanGeometry, agri_geometry, destripe, detect
from destripe_core.agri.instrument import INVALID
from destripe_core.arrays import Field
from destripe_core.methods import METHODS
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from destripe_core.stripes.gaps import Bridged, bridged
from tests.core.bands import STEADY, STRIP, clean, judged, striped
from tests.support import CURVED, cloudy_scene

NOMINAL = agri_geometry(first_row=300, first_column=1200)


def rms(error):
    return np.sqrt(np.nanmean(np.square(error, dtype=float)))


def lines_of(geometry, shape):
    """The number of the scan line nearest to each pixel."""
    lines = np.rint(geometry.scan_row(*map(np.arange, shape)) / geometry.line_spacing).astype(int)
    return lines - lines.min()


def random_mask(rng, scene, geometry):
    """Up to four fifths of the image, as dead detectors, lost lines, rows, single pixels or cloud."""
    share, lines = rng.uniform(0.05, 0.8), lines_of(geometry, scene.shape)
    rows = np.indices(scene.shape)[0]

    def some_of(count):
        return rng.permutation(count) < np.clip(round(share * count), 1, count - 1)

    masks = [
        some_of(geometry.detectors)[lines % geometry.detectors],
        some_of(lines.max() + 1)[lines],
        some_of(period := rng.integers(2, 17))[rows % period],
        some_of(len(scene))[rows],
        rng.random(scene.shape) < share,
        scene > np.quantile(scene, 1 - share),
    ]
    return masks[rng.integers(len(masks))]


@pytest.mark.parametrize("seed", range(40))
def test_no_mask_or_orientation_leaves_more_error_than_was_given(seed):
    rng = np.random.default_rng(seed)
    scene, curved = cloudy_scene((256, 384), seed % 3), seed % 2
    geometry = CURVED if curved else ScanGeometry(period=int(rng.choice([2, 3, 4, 5, 8, 10, 16])))
    model = StripeModel(pattern=rng.choice([0, 3, 10]), gain=rng.choice([0, 1]), drift=rng.choice([0, 3]))
    image = np.where(random_mask(rng, scene, geometry), np.nan, scene + stripe_layer(scene, geometry, model, seed))
    given = xarray.DataArray(image, {"y": -4e3 * np.arange(256), "x": 4e3 * np.arange(384)}, ("y", "x"))
    given = given[:: rng.choice([1, -1]), :: rng.choice([1, -1])].transpose(*rng.permutation(["y", "x"]).tolist())
    result = destripe(given, geometry=NOMINAL if curved else None).image
    upright = result.sortby("x").sortby("y", ascending=False).transpose("y", "x").values
    assert rms(upright - scene) <= 1.03 * rms(image - scene) + 0.05


def with_dead_detectors(period, dead):
    scene, detector = cloudy_scene((320, 512)), np.arange(320)[:, None] % period
    offsets = np.random.default_rng(period).normal(0, 8, period)
    offsets -= np.delete(offsets, dead).mean()  # What the live ones share, nothing can tell from the scene.
    return scene, np.where(np.isin(detector, dead), np.nan, scene + offsets[detector])


@pytest.mark.parametrize(("period", "dead"), [(10, [3]), (8, [0, 2, 4, 6]), (16, [0, 5, 6, 7, 11]), (12, range(7))])
def test_the_live_detectors_are_corrected(period, dead):
    scene, image = with_dead_detectors(period, dead)
    result = destripe(image)
    assert detect(image).period == period
    assert rms(result.image - scene) < 0.15 * rms(image - scene)
    assert not result.stripes[np.isnan(image)].any()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_does_about_as_well_as_with_all_detectors(method):
    (scene, image), (_, whole) = with_dead_detectors(16, [0, 5, 6, 7, 11]), with_dead_detectors(16, [])
    assert rms(destripe(image, method).image - scene) < 1.4 * rms(destripe(whole, method).image - scene)


def test_a_few_holes_and_scattered_pixels_are_not_bridged():
    scene = cloudy_scene()
    valid = np.random.default_rng(0).random(scene.shape) > 0.05
    valid[100:104] = valid[200:300, 100:400] = False
    assert not isinstance(bridged(Field.of(scene, valid)), Bridged)


LINES, ROWS = lines_of(STRIP.geometry, (480, 1024)), np.indices((480, 1024))[0]
DEAD = {
    "one detector": LINES % 4 == 1,
    "two adjacent detectors": LINES % 4 < 2,
    "alternate detectors": LINES % 2 == 0,
    "every fourth row": ROWS % 4 == 1,
    "half of the rows at random": (np.random.default_rng(0).random(480) < 0.5)[ROWS],
}


@pytest.mark.parametrize("dead", DEAD.values(), ids=DEAD)
def test_a_band_with_dead_detectors_gains_passes_and_states_a_fair_error(dead):
    result = judged(np.where(dead, np.uint16(INVALID), striped(clean().counts, **STEADY)))
    before, after = ((counts - result.truth.astype(float))[~dead] for counts in (result.given, result.written))
    assert (result.record.outcome, result.record.findings) == ("corrected", ())
    assert (result.written[dead] == INVALID).all()
    assert after.std() < 0.6 * before.std()  # The live detectors' mean offset cannot be seen.
    assert 1 / 1.5 < result.record.error_left_counts / rms(after) < 1.5


@pytest.mark.parametrize("dead", [*DEAD.values(), LINES % 4 > 0, ROWS % 2 == 0], ids=[*DEAD, "three", "alternate rows"])
def test_dead_detectors_do_not_make_a_rough_scene_look_striped(dead):
    counts = clean(12).counts
    record = judged(np.where(dead, np.uint16(INVALID), counts), number=12).record
    assert (record.outcome, record.findings) == ("clean", ())
