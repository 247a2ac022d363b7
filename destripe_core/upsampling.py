"""Linear interpolation from a coarse grid onto one that is a whole number of times as fine."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


def upsample_rows(coarse: NDArray[Any], factor: int, rows: slice) -> NDArray[Any]:
    return coarse[rows] if factor == 1 else _interpolate(coarse, factor, np.arange(rows.start, rows.stop), axis=0)


def upsample_columns(coarse: NDArray[Any], factor: int, columns: int) -> NDArray[Any]:
    return coarse[:, :columns] if factor == 1 else _interpolate(coarse, factor, np.arange(columns), axis=1)


def upsample(coarse: NDArray[Any], factor: int, rows: slice, columns: int) -> NDArray[Any]:
    """Some rows of the fine image."""
    return upsample_columns(upsample_rows(coarse, factor, rows), factor, columns)


def _interpolate(coarse: NDArray[Any], factor: int, fine: NDArray[np.intp], axis: int) -> NDArray[Any]:
    position = np.clip((fine + 0.5) / factor - 0.5, 0, coarse.shape[axis] - 1)
    before = position.astype(np.intp)
    share = np.expand_dims((position - before).astype(coarse.dtype), 1 - axis)
    first = coarse.take(before, axis)
    return np.asarray(first + share * (coarse.take(before + 1, axis, mode="clip") - first))
