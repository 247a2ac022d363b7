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
from destripe_core.kernels import in_parallel, kernel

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
    offset, gain, residual = np.zeros_like(ripple.mean), np.zeros_like(ripple.mean), ripple.mean.copy()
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
    terms = np.zeros((5, _TILE_ROWS), np.float32)
    weights = np.zeros(_TILE_ROWS, np.float32)
    for block in range(start, stop):
        for tile in range(sums.shape[1]):
            first = tile * _TILE_ROWS
            weights[:] = 0
            for index in range(min(_TILE_ROWS, rows - first)):
                row = first + index
                phase = int(np.rint(scan_rows[block, row] * frequency * _TURN))
                cos, sin = cosine[phase & (_TURN - 1)], cosine[(phase - _TURN // 4) & (_TURN - 1)]
                terms[0, index], terms[1, index] = cos, sin
                terms[2, index], terms[3, index] = cos * level[block, row], sin * level[block, row]
                terms[4, index], weights[index] = mean[block, row], weight[block, row]
            for one in range(4):
                for other in range(one, 5):
                    total = np.float32(0)
                    for index in range(_TILE_ROWS):
                        total += weights[index] * terms[one, index] * terms[other, index]
                    sums[block, tile, one, other] = total
                    if other < 4:
                        sums[block, tile, other, one] = total


@kernel
def _evaluate(
    start: int, stop: int, coefficients: Floats, frequency: float, passed: float, cosine: Floats,
    residual: Floats, weight: Floats, level: Floats, scan_rows: Doubles, offset: Floats, gain: Floats, power: Doubles,
) -> None:  # fmt: skip
    """Add one harmonic to the pattern and take it out of the residual."""
    last = coefficients.shape[1] - 1
    for block in range(start, stop):
        tiles = coefficients[block]
        squares = count = 0.0
        for row in range(residual.shape[1]):
            position = min(max((row + 0.5) / _TILE_ROWS - 0.5, 0.0), last)
            above = int(position)
            below, share = min(above + 1, last), np.float32(position - above)
            rest = np.float32(1) - share
            phase = int(np.rint(scan_rows[block, row] * frequency * _TURN))
            cos, sin = cosine[phase & (_TURN - 1)], cosine[(phase - _TURN // 4) & (_TURN - 1)]
            constant = rest * (cos * tiles[above, 0] + sin * tiles[above, 1])
            constant += share * (cos * tiles[below, 0] + sin * tiles[below, 1])
            slope = rest * (cos * tiles[above, 2] + sin * tiles[above, 3])
            slope += share * (cos * tiles[below, 2] + sin * tiles[below, 3])
            offset[block, row] += constant
            gain[block, row] += slope
            if weight[block, row] > 0:
                stripe = constant + slope * level[block, row]
                residual[block, row] -= passed * stripe
                squares += stripe * stripe
                count += 1
        power[block, 0], power[block, 1] = squares, count
