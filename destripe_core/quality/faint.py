"""Thick stretches that are too doubtful to remove, yet more likely faults than cloud, so that the error counts them.

Such a stretch shows only as two opposite steps, which go on together along the lines. The limits and factors here
were chosen on the real disk and on 2,900 cases like those of `tests/benchmarks/gate.py`, which reports on other seeds.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from destripe_core.arrays import Mask
from destripe_core.faults.matching import AROUND_LINES
from destripe_core.faults.stretches import best_run
from destripe_core.quality.steps import HALF_WINDOW, Steps, sharp_part

# Real cloud passes all the other tests in up to 8 blocks.
_THICKEST, _LEAST_BLOCKS = 16, 10
# Two steps are looked at if each is so many times the usual one, in some window.
_WORTH_A_LOOK, _MOST_TRIED = 2.3, 1000
# They must be so many times the largest step of the lines around, and more as their size scatters from block to block.
# Near a pole, a long band of real cloud has reached 1.8.
_LEAD, _FOR_SCATTER = 1.9, 0.57
# A step of so many times the weaker of the two is a front.
_FRONT = 3.0
# Each that is found also stands for a share of one that is not.
_WITH_THE_UNSEEN = 1.3


def faint_power(steps: Steps, touched: Mask) -> float:
    """Their mean square over the image. The drift must still be in the `steps`, since its fit blunts such edges.

    What is left on lines that are `touched` by a known fault is counted with that fault.
    """
    taken, energy = np.zeros(steps.values.shape, bool), 0.0
    for window, top, bottom, size in _candidates(steps):
        if touched[top:bottom].mean() >= 0.5 or taken[window, [top, bottom]].mean(axis=0).max() > 0.3:
            continue
        blocks, size = _examine(steps, window, top, bottom, size)
        for line in (top, bottom):
            taken[blocks, max(line - 1, 0) : line + 2] = True
        energy += size**2 * (bottom - top) * (blocks.stop - blocks.start)
    return _WITH_THE_UNSEEN * energy / max(int(np.count_nonzero(steps.weight)), 1)


def _candidates(steps: Steps) -> Iterator[tuple[slice, int, int, float]]:
    """The window, the lines of the two steps and the offset between them, clearest first."""
    sharp, usual = steps.in_windows()
    score = sharp / np.sqrt(usual**2 + 1)
    windows, tops = np.nonzero(np.abs(score) > _WORTH_A_LOOK)
    bottoms = tops[:, None] + np.arange(2, _THICKEST + 1)
    own, other = score[windows, tops, None], np.pad(score, [(0, 0), (0, _THICKEST)])[windows[:, None], bottoms]
    weaker = np.minimum(np.abs(own), -np.sign(own) * other)
    pairs = np.argwhere(weaker > _WORTH_A_LOOK)
    for at, apart in pairs[np.argsort(-weaker[tuple(pairs.T)], kind="stable")[:_MOST_TRIED]]:
        window, top, bottom = int(windows[at]), int(tops[at]), int(bottoms[at, apart])
        size = float(sharp[window, top] - sharp[window, bottom]) / 2
        yield slice(window * HALF_WINDOW, (window + 2) * HALF_WINDOW), top, bottom, size


def _examine(steps: Steps, window: slice, top: int, bottom: int, size: float) -> tuple[slice, float]:
    """The blocks over which two steps go on, and their size there. That is 0 if they are more likely the scene's."""
    first = max(top - AROUND_LINES, 0)
    values, weight = (part[:, first : bottom + AROUND_LINES + 1] for part in (steps.values, steps.weight))
    edges, signs = [top - first, bottom - first], np.sign(size) * np.array([1, -1])
    heights, trust = sharp_part(values)[:, edges] * signs, weight[:, edges].min(axis=1)
    information = trust * size**2 / 4
    blocks = slice(*best_run(heights.mean(axis=1) / abs(size), information / (1 + information / 30), window))
    total = weight[blocks].sum(axis=0)
    means = sharp_part(((weight[blocks] * values[blocks]).sum(axis=0) / np.maximum(total, 1e-20))[None])[0]
    around = (total > 0) & (np.abs(np.arange(len(total))[:, None] - edges).min(axis=1) > 1)
    size = float(means[edges] @ signs) / 2
    if min(blocks.stop - blocks.start, int(around.sum())) < _LEAST_BLOCKS or size <= 0:
        return slice(0, 0), 0.0
    if np.abs(means).max() > _FRONT * (means[edges] * signs).min():
        return blocks, 0.0
    scatter = np.average(np.abs(heights[blocks] / size - 1).sum(axis=1).clip(max=4), weights=trust[blocks] + 1e-9)
    return blocks, size if size > _LEAD * np.exp(_FOR_SCATTER * scatter) * np.abs(means[around]).max() else 0.0
