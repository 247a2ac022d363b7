"""The detector pattern: the stripes that repeat with every sweep. It is fitted in three steps.

1. The lines stray from the fitted geometry by a fraction of a row. The local phase of the fundamental measures that.
2. The detectors' response to the scene's level is fitted to the whole image, along the lines so found.
3. What that leaves of each harmonic is fitted around every tile, as an offset and a gain that a ridge holds back, so
   that the pattern may change slowly over the disk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.stripes.patchiness import patchiness
from destripe_core.stripes.response import Response, fit_response
from destripe_core.stripes.ripple import Ripple, response
from destripe_core.stripes.spectrum import harmonics
from destripe_core.stripes.tall_sweeps import on_sloping_blocks, refine_fit
from destripe_core.upsampling import upsample_columns

# The scene's level, in standard deviations, beyond which a tile's own gain is not extrapolated.
LEVEL_LIMIT = 4.0
_TILE_BLOCKS, _TILE_ROWS = 16, 48
_TILE_SMOOTHING = 1.0
# A block mean's precision for each unit of pixel weight; neighbouring pixels are far from independent.
_PRECISION = 0.1
# The lines of the one real disk stray by up to 0.6 row, which is a radian of the fundamental.
# A shift beyond this is halved, and soon faded out.
_MOST_STRAY_RADIANS = 1.3
# A tile's shift counts by half where its fundamental has this signal-to-noise ratio, in power.
_HALF_TRUST = 30.0
# The first image's amplitude over that of the harmonic which it mirrors: for four detectors 1/9 after linear
# resampling, and 1/3 after nearest neighbour.
_CRUDE_IMAGE, _FEW_DETECTORS = 0.2, 4
# With more detectors every kernel leaves strong images. Beyond this many cycles a line, a cubic one's are under 4%.
_HIGHEST_IMAGE = 0.7
# Their fundamental is too long to place the lines more than roughly, so that is smoothed over so many tiles.
_ROUGH_TILES = (10.0, 2.0)
_TURN = 4096
_COSINE = np.cos(2 * np.pi * np.arange(_TURN) / _TURN).astype(np.float32)


@dataclass(frozen=True)
class Pattern:
    """The stripe at a pixel is `response(scan row, level) + offset + gain * standard level`. Arrays are [block, row].

    Attributes:
        response: None if there is no pattern.
        scan_rows: Those of the geometry, moved to where the pattern shows the lines to be.
        stripe: The whole pattern, at each block's own level.
        residual: The ripple's mean with the pattern taken out.
        amplitudes: Each harmonic's rms.
        local_power: The mean square of the tiles' own part.
        patchiness: How much of the image lacks the pattern that the rest of its rows has.
    """

    response: Response | None
    scan_rows: Doubles
    offset: Floats
    gain: Floats
    stripe: Floats
    residual: Floats
    amplitudes: tuple[float, ...] = ()
    local_power: float = 0.0
    patchiness: float = 0.0

    @classmethod
    def absent(cls, ripple: Ripple, scan_rows: Doubles) -> Pattern:
        nothing = np.zeros(ripple.mean.shape, np.float32)
        return cls(None, scan_rows, nothing, nothing, nothing, ripple.mean)


def sweep_level(ripple: Ripple, detectors: int) -> tuple[Floats, Mask]:
    """The scene's level, averaged over a sweep: left in, one harmonic would pass for the gain of another.

    Also where the whole sweep has data. Elsewhere the level still holds some of the pattern.
    """
    present = (ripple.weight > 0).astype(np.float32)
    share = ndimage.uniform_filter1d(present, detectors, mode="constant")
    mean = ndimage.uniform_filter1d(present * ripple.level, detectors, mode="constant")
    half_a_row = np.float32(0.5 / detectors)
    return mean / np.maximum(share, half_a_row), share > 1 - half_a_row


def fit_pattern(
    ripple: Ripple, scan_rows: Doubles, geometry: ScanGeometry, field: Field, faults: Floats | None = None
) -> Pattern:
    """`faults` is the layer that has been taken out of the ripple, though not of the field."""
    assert geometry.period is not None
    period, blocks, (centre, spread) = geometry.period, len(ripple.mean), field.level
    level, whole = sweep_level(ripple, geometry.detectors)
    standard = np.clip((level - np.float32(centre)) / np.float32(spread), -LEVEL_LIMIT, LEVEL_LIMIT)

    def tile_sums(mean: Floats, order: int) -> tuple[Doubles, Doubles]:
        sums, passed = np.zeros((blocks, -(-mean.shape[1] // _TILE_ROWS), 4, 5)), float(response(order / period))
        in_parallel(_normal_equations, blocks, mean, ripple.weight, standard, scan_rows, order / period, sums)
        tiles = np.add.reduceat(sums, np.arange(0, blocks, _TILE_BLOCKS)) * _PRECISION
        return tiles[..., :4] * passed**2, tiles[..., 4] * passed

    orders = tuple(harmonics(period))
    # A gain makes true stripes uneven along the rows, so no patch is left out for that.
    trusted, has_many = replace(ripple, weight=ripple.quietness * whole), geometry.detectors > _FEW_DETECTORS
    if geometry.curved:
        strayed = _stray_radians(*tile_sums(ripple.mean, 1)) * period / (2 * np.pi)
        if has_many:
            strayed = ndimage.gaussian_filter(strayed, _ROUGH_TILES, mode="reflect")
        along = _spread_over_blocks(strayed[..., None], blocks)[..., 0]
        scan_rows = scan_rows + upsample_columns(along, _TILE_ROWS, scan_rows.shape[1])
    overall = _fit_with_images(trusted, scan_rows, level, geometry, field)
    if geometry.curved and has_many:
        overall, scan_rows = refine_fit(overall, trusted, scan_rows, level, field, faults)
        stripe, residual = on_sloping_blocks(overall, scan_rows, level, ripple)
    else:
        stripe, residual = overall.on_blocks(scan_rows, level, ripple)
    powers, gain_shares = _powers(overall, field.sample, geometry)
    lacking = patchiness(ripple.mean, residual, ripple.quietness)

    (offset, gain), local = np.zeros((2, *stripe.shape), np.float32), np.zeros(len(powers))
    for index, order in enumerate(orders):
        along = _spread_over_blocks(_solve(*tile_sums(residual, order), gain_shares[index]), blocks)
        power = np.zeros((blocks, 2))
        arrays = (residual, ripple.weight, standard, scan_rows, offset, gain, power)
        in_parallel(_evaluate, blocks, along, order / period, float(response(order / period)), *arrays)
        local[index] = power[:, 0].sum() / max(power[:, 1].sum(), 1)
    stripe += offset + gain * standard
    amplitudes = tuple(np.sqrt(powers + local).tolist())
    return Pattern(overall, scan_rows, offset, gain, stripe, residual, amplitudes, float(local.sum()), lacking)


def _fit_with_images(
    ripple: Ripple, scan_rows: Doubles, level: Floats, geometry: ScanGeometry, field: Field
) -> Response:
    """Resampling onto the grid leaves images of the pattern, above the highest harmonic that a sweep holds.

    A cubic kernel leaves a trace of the first. If that is strong the kernel is cruder, and more are fitted.
    """
    assert geometry.period is not None
    orders, detectors = tuple(harmonics(geometry.period)), geometry.detectors
    if not geometry.curved or detectors < 3:
        return fit_response(ripple, scan_rows, level, geometry.period, orders)
    if detectors > _FEW_DETECTORS:
        highest = max(int(_HIGHEST_IMAGE * detectors), orders[-1] + 1)
        return fit_response(ripple, scan_rows, level, geometry.period, tuple(range(1, highest + 1)))
    found = fit_response(ripple, scan_rows, level, geometry.period, (*orders, orders[-1] + 1))
    powers = _powers(found, field.sample, geometry)[0]
    mirrored, uncertainty = powers[detectors - len(powers) - 1], found.variance_by_level @ found.shares(field.sample)
    if powers[-1] < _CRUDE_IMAGE**2 * mirrored + uncertainty:
        return found
    # A multiple of the detectors is the same on every line, and so is no stripe.
    images = tuple(order for order in range(1, 3 * detectors) if order % detectors)
    return fit_response(ripple, scan_rows, level, geometry.period, images)


def _powers(overall: Response, values: Floats, geometry: ScanGeometry) -> tuple[Doubles, Doubles]:
    """Each harmonic's mean square over a sample of pixels, and the share of that which changes with the level."""
    shares = overall.shares(values)
    squares = np.square(overall.by_level).sum(axis=1) @ shares
    steady = np.square(overall.by_level @ shares).sum(axis=1)
    # On straight lines a wave of two rows is seen at its crests alone, so its mean square is not halved.
    at_crests = (2 * np.array(overall.orders) == overall.period) & (not geometry.curved and not geometry.tilt)
    return np.where(at_crests, squares, squares / 2), 1 - steady / np.maximum(squares, 1e-30)


def _with_neighbours(sums: Doubles) -> Doubles:
    """Each tile's sums with those of its neighbours."""
    smooth = ndimage.gaussian_filter(sums, _TILE_SMOOTHING, axes=(0, 1), mode="constant")
    return np.asarray(smooth * 4 * np.pi * _TILE_SMOOTHING**2)


def _stray_radians(matrix: Doubles, right: Doubles) -> Doubles:
    """By how much the fundamental around each tile is ahead of the whole image's; 0 where that cannot be seen."""
    total = matrix.sum(axis=(0, 1))
    overall = np.linalg.solve(total + (1e-4 * np.trace(total) + 1e-12) * np.eye(4), right.sum(axis=(0, 1)))
    quarter_turn = overall[[1, 0, 3, 2]] * [1, -1, 1, -1]
    along, across, signal = (
        _with_neighbours(part) for part in (right @ overall, right @ quarter_turn, matrix @ overall @ overall)
    )
    # Where the amplitude is not about the usual one, the detectors have changed, and not the lines.
    likeness = np.exp(-np.square(np.log(np.maximum(np.hypot(along, across), 1e-30) / np.maximum(signal, 1e-30))))
    angle = np.arctan2(across, along)
    return np.asarray(angle * likeness * signal / (signal + _HALF_TRUST) / (1 + (angle / _MOST_STRAY_RADIANS) ** 8))


def _solve(matrix: Doubles, right: Doubles, gain_share: float) -> Doubles:
    """Coefficients of cos, sin, level × cos and level × sin for each tile."""
    matrix, right = _with_neighbours(matrix), _with_neighbours(right)
    information = matrix[..., 0, 0] + matrix[..., 1, 1] + 1e-12
    spread = 2 * float(((right[..., :2] ** 2).sum(axis=-1) / information).sum() / information.sum()) + 1e-12
    prior = spread * np.array([1, 1, gain_share + 1e-6, gain_share + 1e-6])
    ridge = np.diag(1 / prior) + 1e-6 * information[..., None, None] * np.eye(4)
    return np.asarray(np.linalg.solve(matrix + ridge, right[..., None])[..., 0])


def _spread_over_blocks(tiles: Doubles, blocks: int) -> Floats:
    position = np.clip((np.arange(blocks) + 0.5) / _TILE_BLOCKS - 0.5, 0, len(tiles) - 1)
    left = position.astype(int)
    share = (position - left)[:, None, None]
    return np.asarray(tiles[left] * (1 - share) + tiles[np.minimum(left + 1, len(tiles) - 1)] * share, np.float32)


@kernel
def _normal_equations(
    start: int, stop: int, mean: Floats, weight: Floats, level: Floats, scan_rows: Doubles, frequency: float,
    sums: Doubles,
) -> None:  # fmt: skip
    """For each block and run of rows, the 4 × 4 matrix with the right-hand side as a fifth column."""
    for block in range(start, stop):
        for row in range(mean.shape[1]):
            trust, tile = np.float64(weight[block, row]), row // _TILE_ROWS
            if trust:
                cos, sin = _wave(scan_rows[block, row] * frequency)
                terms = cos, sin, cos * level[block, row], sin * level[block, row], mean[block, row]
                for one in range(4):
                    for other in range(5):
                        sums[block, tile, one, other] += trust * terms[one] * terms[other]


@kernel
def _evaluate(
    start: int, stop: int, tiles: Floats, frequency: float, passed: float,
    residual: Floats, weight: Floats, level: Floats, scan_rows: Doubles, offset: Floats, gain: Floats, power: Doubles,
) -> None:  # fmt: skip
    """Add one harmonic to the pattern and take it out of the residual.

    Its four coefficients go linearly from the centre of each tile to that of the next.
    """
    last = tiles.shape[1] - 1
    for block in range(start, stop):
        squares = count = 0.0
        for tile in range(-1, last + 1):
            above, below = tiles[block, max(tile, 0)], tiles[block, min(tile + 1, last)]
            first = tile * _TILE_ROWS + _TILE_ROWS // 2
            for row in range(max(first, 0), min(first + _TILE_ROWS, residual.shape[1])):
                cos, sin = _wave(scan_rows[block, row] * frequency)
                share = np.float32((row - first + 0.5) / _TILE_ROWS)
                rest = np.float32(1) - share
                constant = rest * (above[0] * cos + above[1] * sin) + share * (below[0] * cos + below[1] * sin)
                slope = rest * (above[2] * cos + above[3] * sin) + share * (below[2] * cos + below[3] * sin)
                offset[block, row] += constant
                gain[block, row] += slope
                if weight[block, row] > 0:
                    stripe = constant + slope * level[block, row]
                    residual[block, row] -= passed * stripe
                    squares, count = squares + stripe * stripe, count + 1
        power[block, 0], power[block, 1] = squares, count


@inline
def _wave(cycles: float) -> tuple[np.float32, np.float32]:
    """The cosine and the sine."""
    phase = int(np.rint(cycles * _TURN))
    return _COSINE[phase & (_TURN - 1)], _COSINE[(phase - _TURN // 4) & (_TURN - 1)]
