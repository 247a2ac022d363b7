"""Stretches of adjacent lines that are raised or lowered: part of one line, of a sweep, or of several sweeps.

Whatever its thickness, a stretch shows as a step from one line to the next, and an equal and opposite step some lines
on. A front has only one. So pairs of steps are looked for in windows along the lines, and `matching` judges each.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from destripe_core.arrays import Floats
from destripe_core.faults.matching import LEAST_UNITS, Stretch, match_stretch
from destripe_core.faults.steps import sharp_part, usual_step
from destripe_core.stripes.ripple import capped

# In lines: eight sweeps at 4 km.
_THICKEST = 32
# Windows are so many times `_CELL` blocks long, which is from 128 columns up. They overlap by half.
_CELL, _WINDOWS = 4, (2, 4, 8, 16)
# Two steps are looked at if each is so many times the usual one, and if they cancel to within this share of both.
_WORTH_A_LOOK, _UNLIKE = 3.0, 0.4
_MOST_TRIED = 2000


def find_stretches(steps: Floats, weight: Floats) -> list[Stretch]:
    """All that are likely, from each line's step from the one before and its weight, on [block, line]."""
    sample = np.abs(steps[::3, ::7][weight[::3, ::7] > 0])
    if not sample.size or len(steps) < _CELL * _WINDOWS[0]:
        return []
    # Even a perfectly quiet block has drift, so its weight has a ceiling.
    weight = capped(weight, 10 / (float(np.quantile(sample, 0.4)) ** 2 + 0.25))
    found: list[Stretch] = []
    left = steps.copy()
    # Stretches that lie close hide each other and spoil each other's match, so there are two rounds.
    # The second round and the matching again are each worth 0.1 dB in the mean, and up to 2 dB.
    for _ in range(2):
        new = _take_out_new(left, weight)
        if not any(stretch.is_certain for stretch in found + new):
            return new
        found = [_match_again(left, weight, stretch) for stretch in found + new]
    return found


def _take_out_new(left: Floats, weight: Floats) -> list[Stretch]:
    """Match the pairs of steps, clearest first, and subtract each stretch from the steps that are `left`."""
    found, given = [], left.copy()
    for _, start, stop, top, bottom in sorted(_pairs_of_steps(given, weight), reverse=True)[:_MOST_TRIED]:
        edges = np.s_[start:stop, [top, bottom]]
        before, now = ((weight[edges] * steps[edges]).sum(axis=0) for steps in (given, left))
        if (now * before < before**2 / 3).all():
            continue  # It belongs to a stretch that has been taken out.
        if stretch := match_stretch(left, weight, slice(start, stop), top, bottom):
            left[:, stretch.lines] -= stretch.steps
            found.append(stretch)
    return found


def _match_again(left: Floats, weight: Floats, stretch: Stretch) -> Stretch:
    """Now that all the others are out of the steps that are `left`."""
    left[:, stretch.lines] += stretch.steps
    better = match_stretch(left, weight, stretch.blocks, stretch.top, stretch.top + stretch.thickness) or stretch
    left[:, better.lines] -= better.steps
    return better


def _pairs_of_steps(steps: Floats, weight: Floats) -> Iterator[tuple[float, int, int, int, int]]:
    """How clear each pair is, the blocks at which its window starts and stops, and the lines of its two steps."""
    sums, totals = (_running_sums(part) for part in (steps * weight, weight))
    cells = len(sums) - 1
    for length in (length for length in _WINDOWS if length <= cells):
        starts = np.append(np.arange(0, cells - length, length // 2), cells - length)
        total = np.maximum(totals[starts + length] - totals[starts], 0)
        means = sharp_part((sums[starts + length] - sums[starts]) / np.maximum(total, 1e-6))
        sizes = np.abs(means) * np.sqrt(total)
        score = sizes / (usual_step(sizes, total > 0) + 1e-6) * (np.abs(means) > LEAST_UNITS / 2)
        windows, tops = np.nonzero(score > _WORTH_A_LOOK)
        upper = windows[:, None], tops[:, None]
        lower = windows[:, None], np.minimum(tops[:, None] + np.arange(1, _THICKEST + 1), steps.shape[1] - 1)
        weaker = np.minimum(score[upper], score[lower])
        cancel = np.abs(means[upper] + means[lower]) < _UNLIKE * np.abs(means[upper] - means[lower])
        for at, beyond in np.argwhere(cancel & (weaker > _WORTH_A_LOOK)).tolist():
            start, top, thickness = _CELL * int(starts[windows[at]]), int(tops[at]), beyond + 1
            # Among equals the thinner comes first, or the edges of two stretches would be paired crosswise.
            yield (
                float(weaker[at, beyond]) / thickness**0.25,
                start,
                start + _CELL * length,
                top,
                int(lower[1][at, beyond]),
            )


def _running_sums(part: Floats) -> Floats:
    """On [cell, line]: the sum over all the cells before."""
    cells = [part[start : start + _CELL].sum(axis=0) for start in range(0, len(part), _CELL)]
    return np.cumsum([np.zeros_like(cells[0]), *cells], axis=0)
