"""Cloud streets and gravity waves that run nearly along the scan, where they would pass for a pattern or for drift.

Unlike drift, faults and rough cloud, they have one wavelength across the rows. Unlike a detector pattern, they end
where the scan line goes on. Unlike a gain, they are missing in other places that are just as bright.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from destripe_core.arrays import Floats, Mask

# A tile is one block wide and two *runs* of so many rows tall. Its power is the mean of three tiles side by side.
_RUN = 24
_WINDOW = np.hanning(2 * _RUN + 2)[1:-1].astype(np.float32)
_WINDOW /= np.linalg.norm(_WINDOW)
_LEVELS = 16
# In the field's units squared.
_LEAST_POWER = 0.05
# In a patch's core, one wave has this share of the ripple's power. It has so many times the usual power on the same
# rows, and so many times that at the same level. Less than the last, and strong gain stripes begin to pass for streets.
_CORE_SHARE, _OVER_ROWS, _OVER_LEVEL = 0.7, 5.0, 8.0
# Two or three faulty lines close together also have one wavelength. But then so few rows have this share of the power.
_FAULT_ROWS, _FAULT_SHARE = 9, 0.85
# The patch goes on for as long as a wave has this share, and more than the usual power.
_FRINGE_SHARE = 0.45
# The core has at least so many tiles, and this share of its patch.
_FEWEST_TILES, _LEAST_CORE = 16, 0.1
# In blocks and runs. What fades out beyond the fringe would still make a peak.
_MARGIN = np.ones((5, 3), bool)


def find_streets(mean: Floats, level: Floats, present: Mask) -> Mask | None:
    """The patches on [block, row], from a ripple's mean and level. None if there are none."""
    runs, filled = _in_runs(mean), np.asarray(_in_runs(present).all(axis=2))
    if np.count_nonzero(whole := filled[:, :-1] & filled[:, 1:]) < _FEWEST_TILES:
        return None
    squares = np.square(runs) @ np.square(_WINDOW).reshape(2, _RUN).T
    power = ndimage.uniform_filter1d(squares[:, :-1, 0] + squares[:, 1:, 1], 3, axis=0, mode="nearest")
    on_rows = usual_on_rows(power, whole) + _LEAST_POWER
    sums = np.einsum("btr->bt", _in_runs(level))
    bar = np.maximum(_OVER_ROWS * on_rows, _OVER_LEVEL * _usual_at_level(power, sums[:, :-1] + sums[:, 1:], whole))
    core = _has_wave(runs, whole & (power > bar), np.maximum(bar, _CORE_SHARE * power))
    core = _has_many_crests(runs, core)
    if np.count_nonzero(core) < _FEWEST_TILES:
        return None
    fringe = _has_wave(runs, power > on_rows, np.maximum(on_rows, _FRINGE_SHARE * power))
    labels = ndimage.label(fringe, np.ones((3, 3)))[0]
    cores, sizes = np.bincount(labels.ravel(), core.ravel()), np.bincount(labels.ravel())
    if not (patches := (cores >= np.maximum(_FEWEST_TILES, _LEAST_CORE * sizes))[labels]).any():
        return None
    patches = ndimage.binary_dilation(ndimage.binary_fill_holes(patches), _MARGIN)
    return np.asarray(patches[:, (np.arange(mean.shape[1]) + _RUN // 2) // _RUN] & present)


def _in_runs(values: NDArray[Any]) -> NDArray[Any]:
    """On [block, run, row], with an empty run before the first row and one after the last."""
    return np.pad(values, [(0, 0), (_RUN, _RUN + -values.shape[1] % _RUN)]).reshape(len(values), -1, _RUN)


def usual_on_rows(power: Floats, counted: Mask) -> Floats:
    """The lower quartile of some [block, tile] along the rows, or infinity where none is counted."""
    ordered = np.sort(np.where(counted, power, np.inf), axis=0)
    return np.asarray(ordered[np.count_nonzero(counted, axis=0) // 4, np.arange(power.shape[1])])


def _usual_at_level(power: Floats, levels: Floats, whole: Mask) -> Floats:
    """The lower quartile among the tiles that are about as bright."""
    lowest, span = levels[whole].min(), np.ptp(levels[whole]) + 1e-6
    bins = np.clip((levels - lowest) / span * _LEVELS, 0, _LEVELS - 1).astype(np.uint8)
    alike = [power[whole & (bins == index)] for index in range(_LEVELS)]
    usual = np.array([np.quantile(tiles, 0.25) if tiles.size else np.inf for tiles in alike], np.float32)
    return np.asarray(usual[bins])


def _has_wave(runs: Floats, candidates: Mask, least: Floats) -> Mask:
    """Those of the tiles in which three adjacent frequencies have more than the `least` power."""
    block, run = np.nonzero(candidates)
    beside = np.clip(block + np.array([[-1], [0], [1]]), 0, len(runs) - 1)
    tiles = np.concatenate([runs[beside, run], runs[beside, run + 1]], axis=2) * _WINDOW
    spectrum = np.square(np.abs(fft.rfft(tiles))).mean(axis=0)[:, 2:] / _RUN
    found = np.zeros_like(candidates)
    found[block, run] = (spectrum[:, :-2] + spectrum[:, 1:-1] + spectrum[:, 2:]).max(axis=1) > least[block, run]
    return found


def _has_many_crests(runs: Floats, candidates: Mask) -> Mask:
    """Those of the tiles whose power does not lie in a few rows."""
    block, run = np.nonzero(candidates)
    squares = np.sort(np.square(np.concatenate([runs[block, run], runs[block, run + 1]], axis=1)), axis=1)
    found = np.zeros_like(candidates)
    found[block, run] = squares[:, -_FAULT_ROWS:].sum(axis=1) < _FAULT_SHARE * squares.sum(axis=1)
    return found
