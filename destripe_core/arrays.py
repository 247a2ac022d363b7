"""Array types, and the one place where a caller's image becomes the form that the kernels take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from destripe_core.kernels import in_parallel, kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]
Counts = NDArray[np.uint16]

_SAMPLED_ROWS = 96
# Keeps the fourth power of a value within float32, whatever the image's range.
_LARGEST_VALUE = 1e7


@dataclass(frozen=True)
class Field:
    """An image freed of its units: `image == offset + unit * values` wherever `valid`.

    `unit` is a small step between neighbours in the image's quiet parts, so the noise in `values` is of order 1.
    Missing pixels are finite, and nothing may read them as data.
    """

    values: Floats
    valid: Mask
    offset: float
    unit: float

    @classmethod
    def of(cls, image: NDArray[Any], valid: Mask) -> Field:
        stride = max(1, len(image) // _SAMPLED_ROWS)
        rows = np.flatnonzero(valid.any(axis=1))[::stride]
        return cls.scaled(image, valid, *_offset_and_unit(image[rows], valid[rows]))

    @classmethod
    def scaled(cls, image: NDArray[Any], valid: Mask, offset: float, unit: float) -> Field:
        """On a given scale, with 0 at the missing pixels."""
        if image.dtype not in (np.uint16, np.float32):
            image = image.astype(np.float64, copy=False)
        values, valid = np.empty(image.shape, np.float32), np.ascontiguousarray(valid)
        in_parallel(_rescale, len(image), np.ascontiguousarray(image), valid, offset, 1 / unit, values)
        return cls(values, valid, offset, unit)

    def holding(self, image: NDArray[Any]) -> Field:
        """Another image on this one's scale and mask."""
        return Field.scaled(image, self.valid, self.offset, self.unit)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.valid.shape

    @cached_property
    def sample(self) -> Floats:
        """Some thousands of the valid values, from all over the image."""
        rows = np.flatnonzero(self.valid.any(axis=1))[:: max(1, len(self.valid) // _SAMPLED_ROWS)]
        chosen = rows, slice(None, None, 1 + self.valid.shape[1] // 400)
        return np.asarray(self.values[chosen][self.valid[chosen]])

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


def _offset_and_unit(sample: NDArray[Any], valid: Mask) -> tuple[float, float]:
    if not valid.any():
        return 0.0, 1.0
    offset, pairs = float(np.median(sample[valid].astype(np.float64))), valid[:, 1:] & valid[:, :-1]
    sample = np.where(valid, sample.astype(np.float64) - offset, 0)
    spread = float(np.abs(sample).mean()) or abs(offset) or 1.0
    steps = np.abs(np.diff(sample, axis=1))[pairs]
    # Ties are left out, so that in a quantised image the unit is at least one level.
    steps = steps[steps > 1e-5 * spread]
    return offset, float(np.quantile(steps, 0.25)) if steps.size else 1e-3 * spread


@kernel
def _rescale(start: int, stop: int, image: NDArray[Any], valid: Mask, offset: float, scale: float, out: Floats) -> None:
    for row in range(start, stop):
        for column in range(image.shape[1]):
            value = min(max((image[row, column] - offset) * scale, -_LARGEST_VALUE), _LARGEST_VALUE)
            out[row, column] = value if valid[row, column] else 0.0
