"""The order in which a caller's image is stored, as the names and coordinates of an xarray DataArray tell it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from xarray import DataArray

_EAST_WEST_NAMES = ("x", "lon", "longitude", "column", "columns")


@dataclass(frozen=True)
class Orientation:
    """How an image differs from a granule's order, in which rows go from north to south and columns eastward."""

    transposed: bool = False
    south_up: bool = False
    east_first: bool = False

    @classmethod
    def of(cls, image: DataArray) -> Orientation:
        first, second = (image[name] for name in image.dims)
        transposed = str(first.name).lower() in _EAST_WEST_NAMES or first.attrs.get("axis") == "X"
        y, x = (second.values, first.values) if transposed else (first.values, second.values)
        # Row numbers grow towards the south, but metres and degrees towards the north.
        south_up = _falls(y) if _are_row_numbers(y) else _falls(y[::-1])
        return cls(transposed, south_up, _falls(x))

    def upright(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the caller's order to a granule's."""
        return self._flipped(values.T if self.transposed else values)

    def as_given(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a granule's order to the caller's."""
        return self._flipped(values).T if self.transposed else self._flipped(values)

    def _flipped(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[:: -1 if self.south_up else 1, :: -1 if self.east_first else 1]


def _falls(coordinate: NDArray[Any]) -> bool:
    return coordinate.dtype.kind in "fiu" and bool(coordinate[0] > coordinate[-1])


def _are_row_numbers(coordinate: NDArray[Any]) -> bool:
    if coordinate.dtype.kind not in "fiu" or coordinate.min() < 0:
        return False
    return bool((coordinate % 1 == 0).all() and (np.abs(np.diff(coordinate.astype(float))) == 1).all())
