"""Whatever stands far above what drift can be is scene.

The fit of the drift takes a fixed share of anything that is narrow across the scan and long along it, such as gravity
waves and cloud streets. But drift has the same smooth spectrum everywhere, and those do not. So the fit is cut into
tiles, and a frequency that has far more power in one tile than is usual is given back to the scene there.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.kernels import fft_threads

# In blocks and lines. Tiles overlap by half, under a window whose overlapping squares add up to 1.
_TILE = (6, 32)
_STEP = (_TILE[0] // 2, _TILE[1] // 2)
_WINDOW = np.outer(*(np.sin(np.pi * (np.arange(side) + 0.5) / side) for side in _TILE)).astype(np.float32)
# The power of drift at one frequency is exponentially distributed: it reaches 9 times its mean in one tile of 8,000.
_BEYOND_DRIFT = 9.0
# The window spreads a wave over the neighbouring frequencies, which go with it from this many times the mean.
_BESIDE = 2.0
# The mean is taken from this quantile over the tiles. The fit is weak in cloud, so the median would be too low.
_QUANTILE = 0.75
# A restless line's drift spreads over about so many lines of the fit.
_RESTLESS_REACH = 11


def scene_in(drift: Floats, variance: Doubles, present: Mask) -> Floats:
    """The part of a fitted drift, on [block, line], that is scene.

    Args:
        variance: The drift's on each line. A restless line is judged by its own.
        present: Where there are data.
    """
    spread = np.sqrt(ndimage.maximum_filter1d(variance, _RESTLESS_REACH) / variance.max() + 1e-6).astype(np.float32)
    spectra = fft.rfft2(_tiles(drift * present / spread) * _WINDOW, workers=fft_threads(drift))
    power, filled = np.square(np.abs(spectra)), np.einsum("tubl->tu", _tiles(present)) > 0.7 * _WINDOW.size
    if not filled.any():
        return np.zeros_like(drift)
    ordered = np.sort(power[filled], axis=0)  # Several times as quick as NumPy's quantile along an axis.
    usual = ordered[round(_QUANTILE * (len(ordered) - 1))] / np.float32(-np.log(1 - _QUANTILE))
    # Waves that fill much of the image make a peak in the usual power itself.
    usual = np.minimum(usual, ndimage.median_filter(usual, (1, 7), mode="mirror"))
    peaks = power > _BEYOND_DRIFT * usual
    wavy = peaks.any(axis=(2, 3))
    near_a_wave = ndimage.maximum_filter(peaks[wavy], 3, mode=("wrap", "constant"), axes=(1, 2))
    waves = _WINDOW * fft.irfft2(spectra[wavy] * (near_a_wave & (power[wavy] > _BESIDE * usual)), _TILE)
    return np.asarray(spread * _added_up(waves, wavy)[: len(drift), : drift.shape[1]])


def _tiles(values: Floats | Mask) -> Floats:
    """On [tile along, tile across, block, line]. Every value lies in four tiles."""
    padded = np.pad(values, [(step, step + -size % step) for step, size in zip(_STEP, values.shape, strict=True)])
    return sliding_window_view(padded.astype(np.float32), _TILE)[:: _STEP[0], :: _STEP[1]]


def _added_up(tiles: Floats, chosen: Mask) -> Floats:
    """The `chosen` tiles, each put back in its place."""
    along, across = np.nonzero(chosen)
    quarters = tiles.reshape(len(tiles), 2, _STEP[0], 2, _STEP[1])
    total = np.zeros((len(chosen) + 1, _STEP[0], chosen.shape[1] + 1, _STEP[1]), np.float32)
    for right, down in np.ndindex(2, 2):
        total[along + right, :, across + down] += quarters[:, right, :, down]
    return total.reshape(len(total) * _STEP[0], -1)[_STEP[0] :, _STEP[1] :]
