"""The papers' window metrics, with the windows chosen from the image instead of by eye."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from destripe_core.arrays import Counts, Doubles, Field
from destripe_core.stripes.ripple import Ripple, block_width

Calibrate = Callable[[Doubles | Counts], NDArray[Any]]

_ROWS, _BLOCKS = 32, 4
_MOST = 48
_LEAST_COVER = 0.6
_ICV_SIDE = 10
_SMOOTHING_ROWS = 9


@dataclass(frozen=True)
class Windows:
    """Corners, [window, (row, column)], ranked by the scene's roughness along the rows."""

    corners: NDArray[np.intp]
    height: int
    width: int

    @classmethod
    def ranked(cls, ripple: Ripple, columns: int) -> Windows:
        """The windows of a regular grid that hold enough data, from the most uniform to the roughest."""
        rows, block = ripple.weight.shape[1], block_width(columns)
        height, span = min(_ROWS, rows), min(_BLOCKS, columns // block)
        across, down = columns // block // span, rows // height
        weight = ripple.weight[: across * span, : down * height].reshape(across, span, down, height)
        cover = np.count_nonzero(weight, axis=(1, 3)) / (span * height)
        quietness = weight.sum(axis=(1, 3)) / np.maximum(cover, 1e-9)
        column, row = np.nonzero(cover >= max(_LEAST_COVER * cover.max(), 1e-9))
        order = np.argsort(-quietness[column, row], kind="stable")
        return cls(np.stack([row * height, column * span * block], axis=1)[order], height, span * block)

    def uniform(self) -> Windows:
        return Windows(self.corners[: self._tenth], self.height, self.width)

    def sharp(self) -> Windows:
        return Windows(self.corners[-self._tenth :], self.height, self.width)

    def typical(self) -> Windows:
        return Windows(self.corners[:: 1 + len(self.corners) // (2 * _MOST)], self.height, self.width)

    @property
    def _tenth(self) -> int:
        return min(_MOST, 1 + len(self.corners) // 10)

    def cut(self, field: Field, calibrate: Calibrate) -> np.ma.MaskedArray:
        """Physical values, [window, row, column]."""
        values, valid = (
            sliding_window_view(image, (self.height, self.width))[tuple(self.corners.T)]
            for image in (field.values, field.valid)
        )
        pixels = field.offset + field.unit * values.astype(np.float64)
        return np.ma.masked_array(np.where(valid, calibrate(pixels), np.float64(0)), ~valid)


def relative_deviation_percent(before: np.ma.MaskedArray, after: np.ma.MaskedArray) -> float | None:
    """MRD. Summing before dividing keeps a few values near zero from deciding it."""
    return ratio(100 * np.abs(after - before).sum(), np.abs(before).sum())


def image_distortion(before: np.ma.MaskedArray, after: np.ma.MaskedArray) -> float | None:
    """ID: 1 less the relative change of the mean power spectrum along the rows, frequency by frequency."""

    def power(windows: np.ma.MaskedArray) -> Doubles:
        # Without masked arithmetic, which takes several times as long.
        values, valid = windows.filled(0), ~np.ma.getmaskarray(windows)
        means = values.sum(axis=2, keepdims=True) / np.maximum(valid.sum(axis=2, keepdims=True), 1)
        spectra = fft.rfft((values - means) * valid).view(np.float64)
        return np.asarray(np.einsum("wrf,wrf->f", spectra, spectra).reshape(-1, 2).sum(axis=1))

    old, new = power(before), power(after)
    change = ratio(np.abs(new - old).sum(), old.sum())
    return None if change is None else 1 - change


def improvement_factor_db(before: np.ma.MaskedArray, after: np.ma.MaskedArray) -> float | None:
    """IF: the roughness of the row means about the smoothed row means of the result, before over after."""
    old, new = before.mean(axis=2), after.mean(axis=2)
    present = ndimage.uniform_filter1d(1.0 - np.ma.getmaskarray(new), _SMOOTHING_ROWS, axis=1)
    smooth = ndimage.uniform_filter1d(new.filled(0), _SMOOTHING_ROWS, axis=1) / np.maximum(present, 1e-9)
    gain = ratio(((old - smooth) ** 2).sum(), ((new - smooth) ** 2).sum())
    return float(10 * np.log10(gain)) if gain else None


def inverse_variation(windows: np.ma.MaskedArray) -> float | None:
    """ICV: the mean over the standard deviation in a small square of each window; the median of them."""
    squares = windows[:, :_ICV_SIDE, :_ICV_SIDE]
    values = (squares.mean(axis=(1, 2)) / squares.std(axis=(1, 2))).compressed()
    return float(np.median(values)) if values.size else None


def ratio(top: float, bottom: float) -> float | None:
    """None where the quotient does not exist, so that it cannot pass for a number."""
    if np.ma.is_masked(top) or np.ma.is_masked(bottom) or not bottom > 0:
        return None
    quotient = float(top) / float(bottom)
    return quotient if np.isfinite(quotient) else None
