"""Whole lines that are raised or lowered: one, a sweep, or up to 60% of all.

The model has one number a line. The step from each line to the next is measured as a robust mean over the blocks,

    step[l] = offset[l] - offset[l - 1] + the scene's step,

and the offsets get a prior of variance (offset² + ε²) / 3, which is solved again and again as ε falls. Sound lines
end at 0 and anchor the rest. A step that is not taken back within a few lines is a front, and is left to the scene.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, ndimage

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.stripes.lines import LineMap

# A line is off from this many standard deviations of the sound lines, and never under this many units of the field.
_THRESHOLD, _LEAST_UNITS = 5.0, 2.0
# A line must be this share of the longest, and this many blocks: a short one, at a pole, could be one cloud.
_LEAST_SHARE, _LEAST_BLOCKS = 0.3, 8
# A line is compared with this many around it.
_AROUND_LINES = 101
# Under this many lines, a running median of the profile cannot tell a front from a run of faulty lines.
_FRONT_LINES = 51
# Where this share of the steps is large, most of those lines may be off the same way by chance: that is no front.
_CROWDED = 0.4
# Beyond this share of lines that are off, the lower quartile of the steps must be under this share of their rms. It is
# 0.32 for Gaussian offsets, and seldom over 0.2 for faults on up to 60% of the lines.
_MANY, _SMALL_STEPS = 0.1, 0.25
# Between two rows the map to lines loses some of the finest detail, so what it missed is measured and added.
# That is worth 0.4 dB in the mean, and up to 4.
_ROUNDS, _REWEIGHTINGS = 6, 40
# Among crowded faults, a stretch in which most lines are off the same way would slide until those were at 0. So the
# steps count this many times at first, until the sound lines have been found. Few images need that.
_STIFFNESS, _STIFF_REWEIGHTINGS = 3.0, 28


def is_suspect(ripple: Floats, weight: Floats, detectors: int) -> bool:
    """Whether the ripple on [block, line] shows lines that may be off. It spares most images the fit."""
    long = _long_lines(weight)
    if long.sum() < 16:
        return False
    middle = len(ripple) // 2
    sums, totals = (
        np.array([part[:middle].sum(axis=0)[long], part[middle:].sum(axis=0)[long]], np.float64)
        for part in (ripple * weight, weight)
    )
    halves, profile = sums / (totals + 1e-30), sums.sum(axis=0) / totals.sum(axis=0)
    usual = 1.48 * ndimage.median_filter(np.abs(profile), _AROUND_LINES, mode="mirror")
    for thickness in {1, detectors}:
        template = np.convolve(np.ones(thickness), [-0.5, 1, -0.5])
        matched = np.abs(ndimage.convolve1d(profile, template / np.linalg.norm(template)))
        # The ripple of neighbouring lines is anticorrelated, so a template collects more of it than white noise.
        if (matched > np.maximum(1.3 * _THRESHOLD * usual, _LEAST_UNITS)).any():
            return True
    # So many lines may be off that none stands out. Then both halves of a line agree far better than with drift.
    typical = float(np.median(np.abs(profile)))
    return typical > _LEAST_UNITS / 2 and float(np.median(np.abs(halves[0] - halves[1]))) < 0.7 * typical


def fit_offsets(steps: Floats, weight: Floats, lines: LineMap) -> Doubles:
    """Each line's offset, exactly 0 for a sound one, from the steps between rows on [block, row]."""
    present, offsets = weight > 0, np.zeros(lines.lines)
    weights = lines.sampled(steps, weight)[1]
    # A line is seen by the step to it, or by the step from it.
    long, own = _long_lines(weights), np.zeros_like(steps)
    long[:-1] |= long[1:]
    values = lines.to_lines(steps * present)
    missed, variance = _line_means(values, weights)
    for rounds in range(1, _ROUNDS + 1):
        before = offsets
        line_steps = missed + np.diff(offsets, prepend=0)
        offsets = _sparse_offsets(line_steps, variance, long)
        if rounds == _ROUNDS or np.abs(offsets - before).max() < 0.1 * _LEAST_UNITS:
            break
        layer = lines.to_rows(np.broadcast_to(offsets.astype(np.float32), weights.shape))
        own[:, 1:] = np.diff(layer, axis=1)
        earlier, values = values, lines.to_lines((steps - own) * present)
        changed = (values != earlier).any(axis=0)
        if changed.any():
            missed[changed], variance[changed] = _line_means(values[:, changed], weights[:, changed])
    judged = long & np.isfinite(variance)
    return offsets if _has_sound_lines(line_steps[judged], offsets[judged]) else np.zeros(lines.lines)


def _has_sound_lines(steps: Doubles, offsets: Doubles) -> bool:
    """If every line has an offset of its own, none can anchor the others. That is drift, and is fitted as such.

    Steps between sound lines are far smaller than the rest. Drift makes steps of every size.
    """
    if np.count_nonzero(offsets) <= _MANY * len(offsets):
        return True
    return bool(np.quantile(np.abs(steps), 0.25) < _SMALL_STEPS * np.sqrt(np.mean(steps**2)))


def _long_lines(weight: Floats) -> Mask:
    length = np.count_nonzero(weight, axis=0)
    return np.asarray(length >= max(_LEAST_SHARE * length.max(), _LEAST_BLOCKS))


def _line_means(values: Floats, weight: Floats) -> tuple[Doubles, Doubles]:
    """Each line's robust mean and its variance. A feature moves it only by running along most of the line."""
    values, weight = np.ascontiguousarray(values.T), np.ascontiguousarray(weight.T)
    count, every = np.count_nonzero(weight, axis=1), np.arange(len(values))

    absent_last = np.where(weight > 0, np.float32(0), np.float32(np.inf))

    def median(part: Floats) -> Floats:
        ordered = np.sort(part + absent_last)
        return np.where(count > 0, ordered[every, count // 2 % part.shape[1]], 0)

    mean = median(values)
    # The weights know the scene's roughness, but not what all the blocks of a quiet line differ by: drift.
    weight = weight / (1 + weight * 0.1 * np.square(median(np.abs(values - mean[:, None])))[:, None])
    for _ in range(2):
        squares = weight * np.square(values - mean[:, None])
        trust = weight / (1 + squares / (9 * median(squares)[:, None] + 1e-6))
        total = np.maximum(trust.sum(axis=1), 1e-20)
        mean = (trust * values).sum(axis=1) / total
    # Neighbouring blocks are not independent, hence the factor.
    variance = 3 * np.square(trust * (values - mean[:, None]) / total[:, None]).sum(axis=1) + 1 / total
    return mean.astype(np.float64), np.where(count >= 3, variance, np.inf).astype(np.float64)


def _sparse_offsets(steps: Doubles, variance: Doubles, eligible: Mask) -> Doubles:
    """The offsets of the `eligible` lines that are off, from each line's step and the variance of that."""
    known = np.isfinite(variance)
    if not (eligible & known).any():
        return np.zeros(len(steps))
    steps, typical = np.where(known, steps, 0), float(np.median(variance[eligible & known]))
    is_crowded = np.mean(np.square(steps[known]) > _THRESHOLD**2 * 4 * typical + _LEAST_UNITS**2) > _CROWDED
    if is_crowded:
        precision = 1 / (variance + typical)
    else:
        trend, fronts = _scene_steps(steps, known, typical)
        steps, precision = steps - trend, 1 / (variance + typical + fronts)

    offsets = np.zeros(len(steps))
    epsilons = np.geomspace(max(np.abs(steps[known]).max() / 3, 1), 0.1 * typical**0.5, _REWEIGHTINGS)
    for index, epsilon in enumerate(epsilons):
        stiffness = _STIFFNESS if is_crowded and index < _STIFF_REWEIGHTINGS else 1.0
        offsets = _solve(steps, stiffness * precision, np.where(eligible, offsets**2 + epsilon**2, typical) / 3)

    spread = _sound_spread(np.abs(offsets[eligible]), typical**0.5)
    deviations = np.abs(offsets) / np.sqrt(spread**2 + np.minimum(variance, np.roll(variance, -1)))
    deviations *= eligible & (np.abs(offsets) > _LEAST_UNITS)
    # The more lines are plainly off, the likelier it is that a doubtful one is too. That is worth 1 dB on sparse lines.
    plain = np.count_nonzero(deviations > _THRESHOLD) / np.count_nonzero(eligible)
    off = deviations > np.interp(plain, [0.01, 0.1], [_THRESHOLD, _THRESHOLD / 2])
    return np.asarray(off * _solve(steps, precision, np.where(off, 10 * offsets**2, max(spread**2 - typical, 1e-4))))


def _scene_steps(steps: Doubles, known: Mask, typical: float) -> tuple[Doubles, Doubles]:
    """The scene's smooth slope, and the variance that its fronts add to the steps.

    A running median follows a front exactly, and ignores lines that stand out.
    """
    scene, span = np.zeros(len(steps)), slice(max(known.argmax() - 1, 0), len(known) - known[::-1].argmax())
    scene[span][1:] = np.diff(ndimage.median_filter(np.cumsum(steps[span]), _FRONT_LINES, mode="mirror"))
    trend = ndimage.gaussian_filter1d(np.clip(scene, *np.quantile(scene[known], [0.02, 0.98])), _FRONT_LINES / 4)
    fronts = np.square(scene - trend)
    return trend, np.where(fronts > 16 * typical, 4 * fronts, 0)


def _sound_spread(sizes: Doubles, least: float) -> float:
    """The standard deviation of the lines that are not off, which may be as few as 35% of all."""
    spread = max(float(np.quantile(sizes, 0.3)), least)
    for _ in range(20):
        spread = max(float(np.sqrt(np.square(sizes[sizes <= 3.5 * spread]).mean())), least)
    return spread


def _solve(steps: Doubles, precision: Doubles, prior: Doubles) -> Doubles:
    """The offsets that minimise sum(precision * (steps - their differences)²) + sum(offsets² / prior)."""
    ties = np.append(0, precision[1:])  # The first line has no step.
    next_ties, pulls = np.roll(ties, -1), ties * steps
    diagonals = np.array([-ties, 1 / prior + ties + next_ties, -next_ties])
    return np.asarray(linalg.solve_banded((1, 1), diagonals, pulls - np.roll(pulls, -1), check_finite=False))
