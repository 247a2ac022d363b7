"""Saturation: where the scene leaves the instrument's range, its pixels pile up at the image's extreme value."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.arrays import Mask

# An extreme value marks saturation if it is this many times as common as each of so many values next to it.
_PILE_UP, _NEIGHBOURS = 5, 8


def piled_up(population: NDArray[np.integer]) -> tuple[bool, bool]:
    """Whether the lowest and the highest value are saturated, given the pixels at each value that occurs, in order."""
    if len(population) <= _NEIGHBOURS:
        return False, False
    lowest = population[0] > _PILE_UP * population[1 : 1 + _NEIGHBOURS].max()
    highest = population[-1] > _PILE_UP * population[-1 - _NEIGHBOURS : -1].max()
    return bool(lowest), bool(highest)


def find_saturated(image: NDArray[Any], valid: Mask) -> Mask | None:
    """The saturated pixels of an image of any real type, or None if there are none."""
    values = image.ravel() if valid.all() else image[valid]
    if not values.size:
        return None
    ends = np.array([values.min(), values.max()])
    if all(np.count_nonzero(values == end) <= _PILE_UP for end in ends):  # This spares most images the sorting.
        return None
    population = np.unique(values, return_counts=True)[1]
    ends = ends[piled_up(population) & (population[[0, -1]] > _PILE_UP * _tallest_inner_pile(population))]
    return valid & np.isin(image, ends) if ends.size else None


def _tallest_inner_pile(population: NDArray[np.integer]) -> int:
    """A flat area that stripes have raised and lowered makes piles at several values. Saturation makes only one."""
    inner = population[1:-1]
    return int(inner[inner > _PILE_UP * ndimage.median_filter(inner, 2 * _NEIGHBOURS + 1)].max(initial=0))
