"""What the pattern's fit needs where a sweep has 8, 16 or 32 detectors, as at 2 km and finer.

Such a pattern has harmonics from 2 to 32 rows long, and no one measurement suits them all:

- The short ones need the lines placed to a tenth of a row. They are, by Gauss-Newton steps on the whole pattern.
- The ripple keeps only 2% of a wave of 32 rows, which noise then drowns. So the long ones are fitted to a *wide*
  ripple, whose second difference spans an eighth of a sweep.
- Near the limb a line climbs a whole row within one block of a sample, which blurs the short ones in its mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Field, Floats
from destripe_core.stripes.response import Response, fit_response
from destripe_core.stripes.ripple import Ripple, measure_ripple
from destripe_core.upsampling import upsample_columns, upsample_rows

# These were chosen on enlarged real scenes like those of `tests/benchmarks/slot.py`.
# The wide ripple's stride as a share of the sweep, and the highest frequency that it is used for, in cycles a stride.
_WIDE_STRIDE, _HIGHEST_WIDE = 1 / 8, 0.6
# The lines' shift is one number for a tile of so many blocks and rows. In each round it is pooled over so many tiles
# along the rows, and is expected to be about so many rows. The long harmonics go first, since they reach further.
_TILE_BLOCKS, _TILE_ROWS = 16, 48
_COARSE_ROUNDS, _COARSE_SHIFT = (10.0, 10.0), 1.0
_ROUNDS, _EXPECTED_SHIFT = (10.0, 2.0, 2.0), 0.3
# A tile's precision for each unit of weight in it, with that of the tiles around.
_PRECISION = 1.25


def refine_fit(
    overall: Response, ripple: Ripple, scan_rows: Doubles, level: Floats, field: Field, faults: Floats | None
) -> tuple[Response, Doubles]:
    """A better response and better scan rows, from a first fit to `ripple`, which is the field's less its `faults`."""
    wide = measure_ripple(field, stride=max(2, round(_WIDE_STRIDE * overall.period)), like=ripple)
    wide = wide if faults is None else wide.without(faults)
    wide = replace(wide, weight=wide.quietness * (ripple.weight > 0))
    for tiles in _COARSE_ROUNDS:
        long, rest = _long_harmonics(overall, wide, scan_rows, level)
        scan_rows = scan_rows + _shift(long, rest, scan_rows, level, tiles, _COARSE_SHIFT)
        overall = fit_response(ripple, scan_rows, level, overall.period, overall.orders)
    for tiles in _ROUNDS:
        # What the slope has averaged away is put back, as far as the last fit knows it.
        lost = on_sloping_blocks(overall, scan_rows, level, ripple)[1] - overall.on_blocks(scan_rows, level, ripple)[1]
        sharp = replace(ripple, mean=ripple.mean + lost)
        scan_rows = scan_rows + _shift(overall, sharp, scan_rows, level, tiles, _EXPECTED_SHIFT)
        overall = fit_response(sharp, scan_rows, level, overall.period, overall.orders)
    long = _long_harmonics(overall, wide, scan_rows, level)[0]
    coefficients, variances = overall.coefficients.copy(), overall.variances.copy()
    coefficients[: len(long.orders)], variances[: len(long.orders)] = long.coefficients, long.variances
    return replace(overall, coefficients=coefficients, variances=variances), scan_rows


def on_sloping_blocks(overall: Response, scan_rows: Doubles, level: Floats, ripple: Ripple) -> tuple[Floats, Floats]:
    """As `Response.on_blocks`, but averaged along each block's slope, by Gauss's rule of two points."""
    reach = np.gradient(scan_rows, axis=0) / np.sqrt(12) if len(scan_rows) > 1 else 0
    left, right = (overall.on_blocks(scan_rows + side * reach, level, ripple) for side in (-1, 1))
    return (left[0] + right[0]) / 2, (left[1] + right[1]) / 2


def _long_harmonics(overall: Response, wide: Ripple, scan_rows: Doubles, level: Floats) -> tuple[Response, Ripple]:
    """Those harmonics as the wide ripple shows them, and that ripple without the others."""
    count = int(_HIGHEST_WIDE * round(overall.period) / wide.stride)
    short = replace(overall, coefficients=overall.coefficients * (np.array(overall.orders) > count)[:, None, None])
    rest = replace(wide, mean=on_sloping_blocks(short, scan_rows, level, wide)[1])
    return fit_response(rest, scan_rows, level, overall.period, overall.orders[:count], like=overall), rest


def _shift(
    overall: Response, ripple: Ripple, scan_rows: Doubles, level: Floats, tiles: float, expected: float
) -> Floats:
    """One Gauss-Newton step for the lines' places, in rows on [block, row]."""
    nudge = 0.125
    behind, ahead = (overall.on_blocks(scan_rows + side * nudge, level, ripple)[1] for side in (-1, 1))
    slope, residual = (behind - ahead) / np.float32(2 * nudge), (behind + ahead) / 2

    def pooled(products: Floats) -> Doubles:
        runs = np.add.reduceat(products, np.arange(0, products.shape[1], _TILE_ROWS), axis=1, dtype=np.float64)
        sums = np.add.reduceat(runs, np.arange(0, len(runs), _TILE_BLOCKS))
        return np.asarray(_PRECISION * ndimage.gaussian_filter(sums, (tiles, 1), mode="reflect"))

    weighted = ripple.weight * slope
    shift = pooled(weighted * residual) / (pooled(weighted * slope) + expected**-2)
    shift = shift.clip(-2 * expected, 2 * expected).astype(np.float32)
    return upsample_columns(
        upsample_rows(shift, _TILE_BLOCKS, slice(0, len(scan_rows))), _TILE_ROWS, scan_rows.shape[1]
    )
