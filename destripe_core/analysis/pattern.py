"""The detector pattern: harmonics of the scan phase, each with an offset and a part that follows the scene.

Each harmonic is fitted to the whole image first. What that leaves is fitted again around every tile, held back by a
ridge, so that the pattern may change slowly over the disk and the lines may stray from the fitted geometry.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from destripe_core.analysis.ripple import Ripple, response
from destripe_core.analysis.spectrum import harmonics
from destripe_core.arrays import Doubles, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, inline, kernel

# The scene's level, in standard deviations, beyond which the gain is not extrapolated.
LEVEL_LIMIT = 4.0
_TILE_BLOCKS, _TILE_ROWS = 16, 48
_TILE_SMOOTHING = 1.0
# A block mean's precision for each unit of pixel weight; neighbouring pixels are far from independent.
_PRECISION = 0.1
_TURN = 4096
_COSINE = np.cos(2 * np.pi * np.arange(_TURN) / _TURN).astype(np.float32)


@dataclass(frozen=True)
class Pattern:
    """The stripe at a pixel is `offset + gain * level`, the level in standard deviations from the mean.

    Attributes:
        offset: [block, row].
        gain: [block, row].
        residual: The ripple's mean with the pattern taken out.
        amplitudes: Each harmonic's rms.
    """

    offset: Floats
    gain: Floats
    residual: Floats
    amplitudes: tuple[float, ...]

    @classmethod
    def absent(cls, ripple: Ripple) -> Pattern:
        return cls(np.zeros_like(ripple.mean), np.zeros_like(ripple.mean), ripple.mean, ())


def standard_level(ripple: Ripple, detectors: int, centre: float, spread: float) -> Floats:
    """The scene's level, averaged over a sweep: left in, one harmonic would pass for the gain of another."""
    total, present = (
        ndimage.uniform_filter1d(part, detectors, mode="constant", output=np.float32)
        for part in (ripple.level, ripple.weight > 0)
    )
    return np.asarray(np.clip((total / np.maximum(present, 1e-3) - centre) / spread, -LEVEL_LIMIT, LEVEL_LIMIT))


def fit_pattern(ripple: Ripple, scan_rows: Doubles, geometry: ScanGeometry, level: Floats) -> Pattern:
    assert geometry.period is not None
    blocks, rows = ripple.mean.shape
    offset, gain, residual = np.zeros((3, blocks, rows), np.float32)
    residual[:] = ripple.mean
    orders = list(harmonics(geometry.period))
    if geometry.curved and geometry.detectors > 2:
        orders.append(orders[-1] + 1)  # Resampling onto the grid leaves an image of the pattern.
    amplitudes = []
    for order in orders:
        frequency = order / geometry.period
        passed = float(response(frequency))
        sums = np.zeros((blocks, -(-rows // _TILE_ROWS), 4, 5))
        in_parallel(_normal_equations, blocks, residual, ripple.weight, level, scan_rows, frequency, _COSINE, sums)
        tiles = np.add.reduceat(sums, np.arange(0, blocks, _TILE_BLOCKS)) * _PRECISION
        coefficients = _solve(tiles[..., :4] * passed**2, tiles[..., 4] * passed)
        along = _spread_over_blocks(coefficients, blocks)
        power = np.zeros((blocks, 2))
        arrays = (residual, ripple.weight, level, scan_rows, offset, gain, power)
        in_parallel(_evaluate, blocks, along, frequency, passed, _COSINE, *arrays)
        amplitudes.append(float(np.sqrt(power[:, 0].sum() / max(power[:, 1].sum(), 1))))
    return Pattern(offset, gain, residual, tuple(amplitudes))


def _solve(matrix: Doubles, right: Doubles) -> Doubles:
    """Coefficients of cos, sin, level × cos and level × sin for each tile."""
    total, total_right = matrix.sum(axis=(0, 1)), right.sum(axis=(0, 1))
    tiny = 1e-6 * np.trace(total) + 1e-12
    offsets = np.linalg.solve(total[:2, :2] + tiny * np.eye(2), total_right[:2])
    # Quiet pixels may all share one level, which leaves the gain open. Expect it to be no larger than the offset.
    gain_ridge = tiny + 4 / (offsets @ offsets + 1e-6)
    overall = np.linalg.solve(total + np.diag([tiny, tiny, gain_ridge, gain_ridge]), total_right)

    def around(sums: Doubles) -> Doubles:
        smooth = ndimage.gaussian_filter(sums, _TILE_SMOOTHING, axes=(0, 1), mode="constant")
        return np.asarray(smooth * 4 * np.pi * _TILE_SMOOTHING**2)

    matrix, right = around(matrix), around(right - matrix @ overall)
    information = matrix[..., 0, 0] + matrix[..., 1, 1] + 1e-12
    spread = 2 * float(((right[..., :2] ** 2).sum(axis=-1) / information).sum() / information.sum()) + 1e-12
    gain_share = (overall[2:] @ overall[2:] + 1e-12) / (overall @ overall + spread)
    prior = spread * np.array([1, 1, gain_share, gain_share])
    ridge = np.diag(1 / prior) + 1e-6 * information[..., None, None] * np.eye(4)
    return np.asarray(overall + np.linalg.solve(matrix + ridge, right[..., None])[..., 0])


def _spread_over_blocks(tiles: Doubles, blocks: int) -> Floats:
    position = np.clip((np.arange(blocks) + 0.5) / _TILE_BLOCKS - 0.5, 0, len(tiles) - 1)
    left = position.astype(int)
    share = (position - left)[:, None, None]
    return np.asarray(tiles[left] * (1 - share) + tiles[np.minimum(left + 1, len(tiles) - 1)] * share, np.float32)


@kernel
def _normal_equations(
    start: int, stop: int, mean: Floats, weight: Floats, level: Floats, scan_rows: Doubles, frequency: float,
    cosine: Floats, sums: Doubles,
) -> None:  # fmt: skip
    """For each block and run of rows, the 4 × 4 matrix with the right-hand side as a fifth column."""
    rows = mean.shape[1]
    cos, sin = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for block in range(start, stop):
        _waves(scan_rows[block], frequency, cosine, cos, sin)
        for tile in range(sums.shape[1]):
            span, out = slice(tile * _TILE_ROWS, (tile + 1) * _TILE_ROWS), sums[block, tile]
            _sum_products(cos[span], sin[span], level[block, span], weight[block, span], mean[block, span], out)


@inline
def _sum_products(cos: Floats, sin: Floats, level: Floats, weight: Floats, mean: Floats, out: Doubles) -> None:
    """The terms are cos, sin, and both times the level. The digit in each sum's name is the level's power."""
    cc0 = cs0 = ss0 = cc1 = cs1 = ss1 = cc2 = cs2 = ss2 = mc0 = ms0 = mc1 = ms1 = np.float32(0)
    for at in range(len(cos)):
        c, s, v = weight[at] * cos[at], weight[at] * sin[at], level[at]
        cc, cs, ss, mc, ms = c * cos[at], c * sin[at], s * sin[at], c * mean[at], s * mean[at]
        cc0, cs0, ss0, mc0, ms0 = cc0 + cc, cs0 + cs, ss0 + ss, mc0 + mc, ms0 + ms
        cc1, cs1, ss1, mc1, ms1 = cc1 + cc * v, cs1 + cs * v, ss1 + ss * v, mc1 + mc * v, ms1 + ms * v
        cc2, cs2, ss2 = cc2 + cc * v * v, cs2 + cs * v * v, ss2 + ss * v * v
    out[0, 0], out[0, 1], out[0, 2], out[0, 3], out[0, 4] = cc0, cs0, cc1, cs1, mc0
    out[1, 0], out[1, 1], out[1, 2], out[1, 3], out[1, 4] = cs0, ss0, cs1, ss1, ms0
    out[2, 0], out[2, 1], out[2, 2], out[2, 3], out[2, 4] = cc1, cs1, cc2, cs2, mc1
    out[3, 0], out[3, 1], out[3, 2], out[3, 3], out[3, 4] = cs1, ss1, cs2, ss2, ms1


@kernel
def _evaluate(
    start: int, stop: int, coefficients: Floats, frequency: float, passed: float, cosine: Floats,
    residual: Floats, weight: Floats, level: Floats, scan_rows: Doubles, offset: Floats, gain: Floats, power: Doubles,
) -> None:  # fmt: skip
    """Add one harmonic to the pattern and take it out of the residual."""
    rows = residual.shape[1]
    waves, parts = np.empty((2, rows), np.float32), np.empty((2, rows), np.float32)
    cos, sin, constant, slope = waves[0], waves[1], parts[0], parts[1]
    for block in range(start, stop):
        _waves(scan_rows[block], frequency, cosine, cos, sin)
        _blend(coefficients[block, :, :2], cos, sin, constant)
        _blend(coefficients[block, :, 2:], cos, sin, slope)
        offsets, gains = offset[block], gain[block]
        for row in range(rows):
            offsets[row] += constant[row]
            gains[row] += slope[row]
        left, weights, levels = residual[block], weight[block], level[block]
        squares = count = np.float32(0)
        for row in range(rows):
            present = np.float32(weights[row] > 0)
            stripe = present * (constant[row] + slope[row] * levels[row])
            left[row] -= np.float32(passed) * stripe
            squares, count = squares + stripe * stripe, count + present
        power[block, 0], power[block, 1] = squares, count


@inline
def _waves(scan_rows: Doubles, frequency: float, cosine: Floats, cos: Floats, sin: Floats) -> None:
    for row in range(len(scan_rows)):
        phase = int(np.rint(scan_rows[row] * frequency * _TURN))
        cos[row], sin[row] = cosine[phase & (_TURN - 1)], cosine[(phase - _TURN // 4) & (_TURN - 1)]


@inline
def _blend(tiles: Floats, cos: Floats, sin: Floats, out: Floats) -> None:
    """A wave whose two coefficients go linearly from the centre of each tile to that of the next."""
    for tile in range(len(tiles) + 1):
        above, below = tiles[max(tile - 1, 0)], tiles[min(tile, len(tiles) - 1)]
        a, b, more_a, more_b = above[0], above[1], below[0] - above[0], below[1] - above[1]
        first = max(tile * _TILE_ROWS - _TILE_ROWS // 2, 0)
        span = slice(first, tile * _TILE_ROWS + _TILE_ROWS // 2)
        c, s, line = cos[span], sin[span], out[span]
        for at in range(len(line)):
            share = (np.float32(at) + np.float32(0.5)) / np.float32(_TILE_ROWS)
            line[at] = c[at] * (a + share * more_a) + s[at] * (b + share * more_b)
