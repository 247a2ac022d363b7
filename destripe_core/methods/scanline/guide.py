"""How a band follows a cleaner band of the same granule. What that predicts of the ripple is scene, and not stripe.

The slope is learnt in tiles from steps along the rows, where neither band's stripes show.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Field, Floats, Mask
from destripe_core.kernels import in_parallel, kernel
from destripe_core.stripes.ripple import Guide

_TILE_ROWS, _TILE_COLUMNS = 16, 32
# In the guide's units squared. It pulls the slope to 0 where the guide shows nothing but its noise.
_RIDGE = 1.0


def fit_guide(field: Field, guide: Field) -> Guide:
    rows, columns = field.shape
    sums = np.zeros((3, -(-rows // _TILE_ROWS), columns), np.float32)
    in_parallel(_products, sums.shape[1], field.values, field.valid, guide.values, guide.valid, sums)
    tiles = np.add.reduceat(sums, np.arange(0, columns, _TILE_COLUMNS), axis=2)
    weight, squares, products = ndimage.gaussian_filter(tiles, 0.4, axes=(1, 2))
    slope = products / (squares + _RIDGE * weight + 1e-12)
    return Guide(
        guide, np.ascontiguousarray(np.repeat(slope, _TILE_COLUMNS, axis=1)[:, :columns], np.float32), _TILE_ROWS
    )


@kernel
def _products(start: int, stop: int, values: Floats, valid: Mask, guide: Floats, guided: Mask, sums: Floats) -> None:
    for tile in range(start, stop):
        weights, squares, products = sums[0, tile], sums[1, tile], sums[2, tile]
        for row in range(tile * _TILE_ROWS, min(len(values), (tile + 1) * _TILE_ROWS), 2):
            own, other, has_own, has_other = values[row], guide[row], valid[row], guided[row]
            for column in range(len(own) - 1):
                step = other[column + 1] - other[column]
                whole = has_own[column] & has_own[column + 1] & has_other[column] & has_other[column + 1]
                # Quiet pixels decide the stripes, so a cloud edge must not decide their slope.
                weight = np.float32(whole) / (np.float32(2) + abs(step))
                weights[column] += weight
                squares[column] += weight * step * step
                products[column] += weight * step * (own[column + 1] - own[column])
