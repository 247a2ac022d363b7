"""The gate on a pattern that only part of its lines show."""

import numpy as np
import pytest

from destripe_core.quality.gate import Gate
from destripe_core.stripes.patchiness import patchiness
from tests.core.bands import STEADY, clean, judged, striped

WAVE = np.tile(np.sin(2 * np.pi * np.arange(960, dtype="f4") / 3.95), (120, 1))


def measured(sizes, noise, seed=0):
    """Of a wave with these sizes on [block, row], when the fit has their mean."""
    mean = (sizes * WAVE + np.random.default_rng(seed).normal(0, noise, WAVE.shape)).astype("f4")
    return patchiness(mean, mean - np.float32(np.mean(sizes)) * WAVE, np.ones_like(mean))


def rough_streets(seed):
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(clean().counts.shape)
    patch = 30 * np.exp(-(((rows - 240) / 150) ** 2) - ((columns - 300) / 120) ** 2)
    waves = np.sin(2 * np.pi * rows / 3.95) + rng.normal(0, 2, rows.shape)
    return np.rint(clean().counts + patch * waves + rng.normal(0, 8, rows.shape)).astype("u2")


@pytest.mark.parametrize("blocks", [30, 60, 90, 120])
def test_it_is_the_share_of_the_width_that_lacks_a_plain_pattern(blocks):
    assert measured(np.arange(120)[:, None] < blocks, noise=0.1) == pytest.approx(1 - blocks / 120, abs=0.01)


@pytest.mark.parametrize("noise", [0, 1, 3, 10, 30, 100])
def test_a_pattern_that_is_everywhere_is_not_patchy_however_faint(noise):
    assert max(measured(1, noise, seed) for seed in range(5)) < 0.05


@pytest.mark.parametrize("later", [0, -0.5, 4])
def test_a_pattern_may_change_down_the_image(later):
    assert measured(np.where(np.arange(960) < 400, 1, later), noise=1) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_streets_that_pass_for_a_pattern_are_held_and_not_printed_on_the_clear_sky(seed):
    truth = rough_streets(seed)
    record = judged(truth, truth).record
    assert (record.outcome, "patchiness" in record.reason) == ("refused", True)
    unguarded = judged(truth, truth, gate={"max_patchiness": 4})
    assert (unguarded.record.outcome, unguarded.error > 0.5) == ("corrected", True)


def test_true_stripes_over_such_streets_are_corrected():
    truth = rough_streets(0)
    result = judged(striped(truth, **STEADY | {"pattern": 8}), truth)
    assert (result.record.outcome, result.gain_db > 4) == ("corrected", True)
    assert result.record.metrics.patchiness < Gate().max_patchiness / 3
