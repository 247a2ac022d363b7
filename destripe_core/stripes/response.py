"""The detectors' response: the stripe as a function of the scan phase and of the scene's level.

    stripe(phase, level) = sum over harmonics h of  a_h(level) cos(h phase) + b_h(level) sin(h phase)

That is each detector's departure from the mean of all, in the field's units. An offset makes a and b constant and a
gain makes them straight lines, but real detectors also curve, so both are piecewise linear between knots that reach
from the darkest block of the image to the brightest. Single pixels lie further out. For them the response goes on
along the line through its two ends, but no faster than in proportion to the distance from the far end, which stands in
for zero radiance. Beyond `_EXTRAPOLATED` it is held, so a fire's correction is at most three times the hottest land's.

The scene is not locked to the scan phase, so it averages out. How far it has done so at each level is measured from
the scatter between separate runs of rows, and a level's own data count by that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import in_parallel, inline, kernel
from destripe_core.stripes.ripple import Ripple, response

_KNOTS, _LEVEL_BINS, _PHASE_BINS_A_LINE = 9, 32, 16
# How far the response reaches beyond each end knot, as a multiple of the distance between those.
_EXTRAPOLATED = 2
# The tables that apply it have a level on every knot, so interpolation between their levels is exact. They take the
# nearest phase, which errs by about 1% of the stripe.
TABLE_LEVELS, _TABLE_PHASES_A_LINE = (1 + 2 * _EXTRAPOLATED) * (_KNOTS - 1) + 1, 64
# In a strong stripe that shows as stairs along the row, which make its removed layer much harder to compress. So the
# table that corrects pixels gets up to so many times the phases, until its rms step is this many units of the field.
_MOST_REFINED, _PHASE_STEP_UNITS = 16, 0.015
# Just short of the last, so that every level has one above it.
LAST_LEVEL = TABLE_LEVELS - 1.001
# The finer levels over which its power and its variance are averaged.
_POSITIONS = np.linspace(-_EXTRAPOLATED, 1 + _EXTRAPOLATED, 256)
_GROUPS, _GROUP_ROWS = 16, 24
# The most precision that a block mean has for each unit of pixel weight.
_PRECISION = 0.25
# The sizes, relative to the harmonic's own, that are tried for its slope and for its bend. Each counts by its odds.
_SLOPES_AND_BENDS = ((0.02, 0.0), (0.5, 0.0), (2.0, 0.0), (2.0, 0.1), (2.0, 0.5), (3.0, 2.0))
# Where the levels span little, they are relative to this share of the span instead. Else noise would pass for a gain.
_USUAL_GAIN = 0.1
# However many pixels a level has, its amplitude is uncertain by the lesser of this share of the harmonic's size and
# this many units. Rounding makes a staircase of a weak gain, which must not pass for a bend and be followed to glint.
_LEAST_ERROR_SHARE, _LEAST_ERROR_UNITS = 0.05, 0.08
# No detector's gain is off by this much. In a flat scene, where the levels span next to nothing, a fit might say so.
_STEEPEST = 0.5
# Each multiplies the error of the level by the gain, which is at most that.
_INVERSION_ROUNDS = 5


@dataclass(frozen=True)
class Response:
    """The tables' levels go evenly from `lowest` to `highest`.

    Attributes:
        coefficients: On [harmonic, (cos, sin), knot].
        variances: Of the fitted stripe, on [harmonic, knot].
    """

    period: float
    orders: tuple[int, ...]
    coefficients: Doubles
    variances: Doubles
    lowest: float
    highest: float

    @cached_property
    def by_level(self) -> Doubles:
        """The coefficients at the finer levels."""
        return self._at(_POSITIONS)

    def _at(self, positions: Doubles) -> Doubles:
        """The coefficients at levels that are 0 at the first knot and 1 at the last."""
        ends = self.coefficients[..., [0, -1]]
        slope = ends[..., 1:] - ends[..., :1]
        steepest = np.linalg.norm(ends, axis=1, keepdims=True) / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-30)
        beyond = np.stack([np.minimum(positions, 0), np.maximum(positions - 1, 0)])
        return np.asarray(self.coefficients @ _knot_weights(positions).T + (slope * np.minimum(steepest, 1)) @ beyond)

    @property
    def variance_by_level(self) -> Doubles:
        """That of the fit at the finer levels."""
        return np.asarray(
            _knot_weights(_POSITIONS)
            @ self.variances.sum(axis=0)
            * np.square(1 + np.abs(_POSITIONS - _POSITIONS.clip(0, 1)))
        )

    def shares(self, values: Floats) -> Doubles:
        """The share of some values of the field that falls at each of the finer levels."""
        last = len(_POSITIONS) - 1
        steps = np.clip(np.rint((values - self.lowest) * (last / (self.highest - self.lowest))), 0, last)
        return np.asarray(np.bincount(steps.astype(np.intp), minlength=last + 1) / max(len(steps), 1))

    @cached_property
    def table(self) -> Floats:
        """The stripe on [phase, level]."""
        return self._tabulated(np.ones(len(self.orders)))

    @cached_property
    def table_by_reading(self) -> Floats:
        """The stripe on [phase, what the detector read], which is the scene's level plus that very stripe."""
        stripe, phases = self.table, np.arange(len(self.table))[:, None]
        for _ in range(_INVERSION_ROUNDS):
            at = np.clip(np.arange(TABLE_LEVELS) - stripe * self.levels_per_unit, 0, LAST_LEVEL)
            below, above = (self.table[phases, at.astype(np.intp) + step] for step in (0, 1))
            stripe = (below + (above - below) * (at % 1)).astype(np.float32)
        return _with_finer_phases(stripe)

    @property
    def levels_per_unit(self) -> float:
        """Steps of the tables' level for one unit of the field."""
        return (TABLE_LEVELS - 1) / (self.highest - self.lowest)

    @property
    def knot_range(self) -> tuple[float, float]:
        reach = (self.highest - self.lowest) * _EXTRAPOLATED / (1 + 2 * _EXTRAPOLATED)
        return self.lowest + reach, self.highest - reach

    def _tabulated(self, factors: Doubles) -> Floats:
        waves = _waves(self.orders, _TABLE_PHASES_A_LINE * round(self.period))
        levels = self._at(np.linspace(-_EXTRAPOLATED, 1 + _EXTRAPOLATED, TABLE_LEVELS))
        return np.ascontiguousarray(np.tensordot(factors[:, None, None] * waves, levels, ((0, 1), (0, 1))), np.float32)

    def on_blocks(self, scan_rows: Doubles, level: Floats, ripple: Ripple) -> tuple[Floats, Floats]:
        """The stripe, and the ripple's mean without it, on [block, row]."""
        stripe, residual = np.empty((2, *level.shape), np.float32)
        axes = (len(self.table) / self.period, self.lowest, self.levels_per_unit)
        ripple_table = self._tabulated(response(np.array(self.orders) / self.period, ripple.stride))
        arrays = (scan_rows, level, ripple.mean, ripple.weight, self.table, ripple_table, stripe, residual)
        in_parallel(_look_up, len(level), *axes, *arrays)
        return stripe, residual


def _with_finer_phases(table: Floats) -> Floats:
    step, first_knot = np.roll(table, -1, axis=0) - table, _EXTRAPOLATED * (_KNOTS - 1)
    times = int(np.clip(np.ceil(step[:, first_knot : first_knot + _KNOTS].std() / _PHASE_STEP_UNITS), 1, _MOST_REFINED))
    shares = np.arange(times, dtype=np.float32)[:, None] / times
    return (table[:, None] + shares * step[:, None]).reshape(-1, TABLE_LEVELS)


def fit_response(
    ripple: Ripple,
    scan_rows: Doubles,
    level: Floats,
    period: float,
    orders: tuple[int, ...],
    like: Response | None = None,
) -> Response:
    """`like` is an earlier fit with many harmonics. Its knots are used, and its harmonics are the prior."""
    prior = _prior_like(like) if like else None
    lowest, highest = like.knot_range if like else _knot_range(ripple, level)
    phases = _PHASE_BINS_A_LINE * round(period)
    sums = np.zeros((_GROUPS, _LEVEL_BINS, phases + 1, 2))
    axes = (phases / period, lowest, _LEVEL_BINS / (highest - lowest))
    in_parallel(_fold, _GROUPS, *axes, scan_rows, level, ripple.mean, ripple.weight, sums)
    weight, left = sums[:, :, :-1, 0].copy(), sums[:, :, :-1, 1].copy()
    centres = sums[:, :, -1, 0].sum(axis=0) / np.maximum(weight.sum(axis=(0, 2)), 1e-30)
    from_knots = _knot_weights(centres / _LEVEL_BINS)
    coefficients, variances = np.zeros((len(orders), 2, _KNOTS)), np.zeros((len(orders), _KNOTS))
    ripples = _waves(orders, phases) * response(np.array(orders) / period, ripple.stride)[:, None, None]
    # Uneven weights couple the harmonics a little, which a second round takes out.
    for _ in range(2):
        for index, waves in enumerate(ripples):
            matrices = np.einsum("glp,qp->glq", weight, (waves[:, None] * waves).reshape(4, -1))
            matrices = matrices.reshape(_GROUPS, _LEVEL_BINS, 2, 2)
            rights = np.einsum("glp,cp->glc", left, waves)
            rights += np.einsum("glcd,dl->glc", matrices, coefficients[index] @ from_knots.T)
            found, variances[index] = _fit_harmonic(matrices, rights, from_knots, highest - lowest, prior)
            found = _limit_gain(found, highest - lowest)
            left -= weight * (from_knots @ (found - coefficients[index]).T @ waves)
            coefficients[index] = found
    reach = _EXTRAPOLATED * (highest - lowest)
    return Response(period, orders, coefficients, variances, lowest - reach, highest + reach)


def _knot_range(ripple: Ripple, level: Floats) -> tuple[float, float]:
    lowest, highest = _extremes(level[ripple.weight > 0])
    # In a flat scene the levels differ by less than the stripes do, and belong in one bin, in the middle of it.
    stripes = float(np.einsum("br,br", np.abs(ripple.mean), ripple.weight) / max(ripple.weight.sum(), 1e-30))
    missing = max(1 + 4 * stripes - (highest - lowest), 0)
    return lowest - missing * (0.5 + 0.5 / _LEVEL_BINS), highest + missing * (0.5 - 0.5 / _LEVEL_BINS)


def _limit_gain(coefficients: Doubles, span: float) -> Doubles:
    middle = coefficients[:, _KNOTS // 2, None]
    return np.asarray(np.clip(coefficients, middle - _STEEPEST * span / 2, middle + _STEEPEST * span / 2))


def _extremes(levels: Floats) -> tuple[float, float]:
    """All but a few stray blocks lie between them."""
    if not levels.size:
        return 0.0, 1.0
    stray = levels.size // 20_000
    sample = levels[:: 1 + levels.size // 2_000]
    inner = np.quantile(sample, [0.01, 0.99])
    low, high = np.sort(levels[levels <= inner[0]]), np.sort(levels[levels >= inner[1]])[::-1]
    return float(low[min(stray, len(low) - 1)]), float(high[min(stray, len(high) - 1)])


def _knot_weights(positions: Doubles) -> Doubles:
    """Linear interpolation from the knots to positions between 0 and 1, as a matrix."""
    return np.asarray(np.maximum(1 - np.abs(np.clip(positions, 0, 1)[:, None] * (_KNOTS - 1) - np.arange(_KNOTS)), 0))


def _waves(orders: tuple[int, ...], phases: int) -> Doubles:
    angle = 2 * np.pi * np.outer(orders, np.arange(phases)) / phases
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def _fit_harmonic(
    matrices: Doubles, rights: Doubles, from_knots: Doubles, span: float, prior: Doubles | None
) -> tuple[Doubles, Doubles]:
    """One harmonic's [(cos, sin), knot] and its variance by knot, from its normal equations on [group, level bin]."""
    matrix, right = matrices.sum(axis=0), rights.sum(axis=0)
    information = np.einsum("glcc->gl", matrices)
    total = np.maximum(information.sum(axis=0), 1e-30)
    own = np.linalg.solve(matrix + 1e-6 * total[:, None, None] * np.eye(2), right[..., None])[..., 0]
    scatter = np.square(rights - np.einsum("glcd,ld->glc", matrices, own)).sum(axis=(0, 2))
    freedom = 1 - np.square(information / total).sum(axis=0)
    # A level that only one or two runs of rows reach may be one cloud. Its scatter says little, so it is given more.
    noise = (scatter / total + (1 - freedom) * 4 / _PRECISION) / np.maximum(freedom, 0.05)
    precision = 1 / np.maximum(noise, 1 / _PRECISION)
    # The level with the largest significant amplitude sets the scale of the priors.
    sizes = np.square(own).sum(axis=1)
    size = max(float((sizes - 16 / (precision * total)).max()), float(np.average(sizes, weights=precision * total)))
    varying = min(size, (_USUAL_GAIN * span) ** 2)
    priors = varying * _PRIORS + (size - varying) * _prior(0, 0) if prior is None else prior[None]

    def systems_for(trust: Doubles) -> Doubles:
        normal = np.einsum("lcd,li,lj->cidj", matrix * trust[:, None, None], from_knots, from_knots).reshape(
            2 * _KNOTS, -1
        )
        return np.asarray(np.eye(2 * _KNOTS) + priors @ normal)

    trust = precision / (1 + precision * total / 2 * min(_LEAST_ERROR_SHARE**2 * size, _LEAST_ERROR_UNITS**2))
    systems, pull = systems_for(trust), np.einsum("lc,li->ci", right * trust[:, None], from_knots).ravel()
    fits = np.linalg.solve(systems, priors @ pull[:, None])[..., 0]
    evidence = (fits @ pull - np.linalg.slogdet(systems)[1]) / 2
    odds = np.exp(evidence - evidence.max())
    fit = np.average(fits, axis=0, weights=odds)
    # The least error is left out here, since the error of a band counts the rounding by itself.
    variances = np.einsum("pii->pi", np.linalg.solve(systems_for(precision), priors)) + np.square(fits - fit)
    return fit.reshape(2, _KNOTS), np.average(variances, axis=0, weights=odds).reshape(2, _KNOTS).mean(axis=0)


def _prior(slope: float, bend: float) -> Doubles:
    """The covariance of a harmonic of size 1 at the knots: a constant, a straight line, and a smooth curve."""
    position = np.linspace(-0.5, 0.5, _KNOTS)
    distance = np.abs(position[:, None] - position) / 0.3
    curve = (1 + distance + distance**2 / 3) * np.exp(-distance)
    return np.asarray(np.kron(np.eye(2), 1 + slope**2 * np.outer(position, position) + bend**2 * curve))


def _prior_like(other: Response) -> Doubles:
    """Detectors that differ at random give every harmonic the same size, and the same dependence on the level.

    It is made wider than the `other` fit's harmonics show, which are few, and of which the images are smaller.
    """
    curves = other.coefficients.reshape(-1, _KNOTS)
    shared = curves.T @ curves / len(curves)
    return np.asarray(4 * np.kron(np.eye(2), shared) + 0.1 * shared.diagonal().mean() * _prior(2.0, 0.1))


_PRIORS = np.stack([_prior(*sizes) for sizes in _SLOPES_AND_BENDS])


@kernel
def _fold(
    start: int, stop: int, phases_per_row: float, lowest: float, bins_per_unit: float,
    scan_rows: Doubles, level: Floats, mean: Floats, weight: Floats, sums: Doubles,
) -> None:  # fmt: skip
    """Sums of weight and of weighted ripple on [group, level, phase]. The last phase holds the weighted level."""
    rows, phases = mean.shape[1], sums.shape[2] - 1
    for group in range(start, stop):
        for block in range(len(mean)):
            for first in range(group * _GROUP_ROWS, rows, _GROUPS * _GROUP_ROWS):
                for row in range(first, min(first + _GROUP_ROWS, rows)):
                    trust = weight[block, row]
                    if trust > 0:
                        place = min(max((level[block, row] - lowest) * bins_per_unit, 0.0), _LEVEL_BINS - 1e-3)
                        at, phase = np.uint32(place), _phase(scan_rows[block, row] * phases_per_row, phases)
                        sums[group, at, phase, 0] += trust
                        sums[group, at, phase, 1] += trust * mean[block, row]
                        sums[group, at, phases, 0] += trust * place


@kernel
def _look_up(
    start: int, stop: int, phases_per_row: float, lowest: float, levels_per_unit: float,
    scan_rows: Doubles, level: Floats, mean: Floats, weight: Floats, table: Floats, ripple_table: Floats,
    stripe: Floats, residual: Floats,
) -> None:  # fmt: skip
    for block in range(start, stop):
        for row in range(mean.shape[1]):
            place = min(max((level[block, row] - lowest) * levels_per_unit, 0.0), LAST_LEVEL)
            at, phase = np.uint32(place), _phase(scan_rows[block, row] * phases_per_row, len(table))
            share = np.float32(place - at)
            stripe[block, row] = table[phase, at] + share * (table[phase, at + 1] - table[phase, at])
            ripple = ripple_table[phase, at] + share * (ripple_table[phase, at + 1] - ripple_table[phase, at])
            residual[block, row] = mean[block, row] - ripple if weight[block, row] > 0 else 0


@inline
def _phase(position: float, phases: int) -> np.uint32:
    """The nearest of so many bins round the cycle."""
    turns = (position + 0.5) / phases
    return np.uint32(min((turns - np.floor(turns)) * phases, phases - 0.5))
