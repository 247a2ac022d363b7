"""Array types, and the one place where a caller's image becomes the form that the kernels take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from destripe_core.kernels import in_parallel, kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]
Counts = NDArray[np.uint16]
Pixels = Floats | Counts

_SAMPLED_ROWS = 96
# Keeps the fourth power of a value within float32, whatever the image's range.
_LARGEST_VALUE = 1e7


@dataclass(frozen=True)
class Field:
    """An image freed of its units: `image == offset + unit * values` wherever `valid`.

    `unit` is a small step between neighbours in the image's quiet parts, so the noise in `values` is of order 1.

    `pixels` are those values, or else the image's own 16-bit counts, which take half the memory and need no copy. A
    kernel takes either, with their `scaling`. Missing pixels are finite, and nothing may read them as data.
    """

    pixels: Pixels
    valid: Mask
    offset: float
    unit: float

    @classmethod
    def of(cls, image: NDArray[Any], valid: Mask) -> Field:
        stride = max(1, len(image) // _SAMPLED_ROWS)
        rows = np.flatnonzero(valid.any(axis=1))[::stride]
        offset, unit = _offset_and_unit(image[rows], valid[rows])
        blank = cls(np.empty((0, 0), np.float32), np.ascontiguousarray(valid), offset, unit)
        return blank.holding(image)

    def holding(self, image: NDArray[Any]) -> Field:
        """Another image on this one's scale and mask."""
        # An array that cannot be written to would have every kernel compiled again.
        if image.dtype == np.uint16 and image.flags.writeable and self.unit * _LARGEST_VALUE >= 2**16:
            return replace(self, pixels=np.ascontiguousarray(image))
        return replace(self, pixels=self._rescaled(image))

    def _rescaled(self, image: NDArray[Any]) -> Floats:
        if image.dtype not in (np.uint16, np.float32):
            image = image.astype(np.float64, copy=False)
        values = np.empty(image.shape, np.float32)
        in_parallel(_rescale, len(image), np.ascontiguousarray(image), self.valid, self.offset, 1 / self.unit, values)
        return values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.valid.shape

    @property
    def scaling(self) -> tuple[np.float32, np.float32]:
        """The origin and the scale in `values == (pixels - origin) * scale`."""
        origin, scale = (self.offset, 1 / self.unit) if self.pixels.dtype == np.uint16 else (0, 1)
        return np.float32(origin), np.float32(scale)

    @cached_property
    def values(self) -> Floats:
        """All of them, with 0 at the missing pixels."""
        return self._rescaled(self.pixels) if self.pixels.dtype == np.uint16 else np.asarray(self.pixels, np.float32)

    def as_values(self, pixels: NDArray[Any]) -> Floats:
        """Those of some of the pixels."""
        origin, scale = self.scaling
        return np.asarray((pixels - origin) * scale)

    @cached_property
    def sample(self) -> Floats:
        """Some thousands of the valid values, from all over the image."""
        rows = np.flatnonzero(self.valid.any(axis=1))[:: max(1, len(self.valid) // _SAMPLED_ROWS)]
        chosen = rows, slice(None, None, 1 + self.valid.shape[1] // 400)
        return self.as_values(self.pixels[chosen][self.valid[chosen]])

    @cached_property
    def level(self) -> tuple[float, float]:
        """The mean and the standard deviation of the values."""
        sample = self.sample.astype(np.float64)
        return (float(sample.mean()), max(float(sample.std()), 1e-6)) if sample.size else (0.0, 1.0)


def split_missing(image: ArrayLike) -> tuple[NDArray[Any], Mask]:
    """A real 2-D array and where it has data: neither masked, NaN nor infinite."""
    data = np.asarray(np.ma.getdata(image))
    if data.ndim != 2 or data.size == 0:
        raise ValueError(f"an image must be 2-D and not empty, but this one has shape {data.shape}")
    if data.dtype.kind not in "fiu":
        raise TypeError(f"an image must hold real numbers, but this one holds {data.dtype}")
    valid = np.isfinite(data)
    if np.ma.isMaskedArray(image):
        valid &= ~np.ma.getmaskarray(image)
    return data, valid


def quantile(values: NDArray[Any], share: float) -> float:
    """As `np.quantile`, for values that are not NaN. NumPy finds one place several times sooner than two."""
    position = share * (values.size - 1)
    below, above = int(position), min(int(position) + 1, values.size - 1)
    if values.dtype == np.uint16:  # Counts tie so often that counting them is quicker still.
        low, high = map(float, np.searchsorted(np.bincount(values.ravel()).cumsum(), [below, above], "right"))
    else:
        parted = np.partition(values, below, axis=None)
        low, high = float(parted[below]), float(parted[above:].min())
    return low + (position - below) * (high - low)


def _offset_and_unit(sample: NDArray[Any], valid: Mask) -> tuple[float, float]:
    if not valid.any():
        return 0.0, 1.0
    offset, pairs = quantile(sample[valid], 0.5), valid[:, 1:] & valid[:, :-1]
    # Ties are left out, so that in a quantised image the unit is at least one level.
    if sample.dtype == np.uint16:
        steps = np.maximum(sample[:, 1:], sample[:, :-1]) - np.minimum(sample[:, 1:], sample[:, :-1])
        if (steps := steps[pairs & (steps > 0)]).size:
            return offset, quantile(steps, 0.25)
    sample = np.where(valid, sample.astype(np.float64) - offset, 0)
    spread = float(np.abs(sample).mean()) or abs(offset) or 1.0
    steps = np.abs(np.diff(sample, axis=1))[pairs]
    steps = steps[steps > 1e-5 * spread]
    return offset, quantile(steps, 0.25) if steps.size else 1e-3 * spread


@kernel
def _rescale(start: int, stop: int, image: NDArray[Any], valid: Mask, offset: float, scale: float, out: Floats) -> None:
    for row in range(start, stop):
        for column in range(image.shape[1]):
            value = min(max((image[row, column] - offset) * scale, -_LARGEST_VALUE), _LARGEST_VALUE)
            out[row, column] = value if valid[row, column] else 0.0
