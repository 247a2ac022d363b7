"""Stretches of a few adjacent lines, or of one sweep, that are raised or lowered.

The ripple is averaged along the lines over windows of several lengths, and matched against that of a raised line or
sweep. A match is a fault if it passes four tests that cloud fails. It is far stronger than the ripple of the lines
around it, which cloud streets are not. It has equal and opposite steps on its two sides, which a front has not. It
keeps its size from one end to the other. And it is more than broken cloud can make by chance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Doubles, Floats, quantile
from destripe_core.faults.matching import AROUND_LINES, LEAST_UNITS, THRESHOLD, Stretch, best_match
from destripe_core.kernels import kernel

# In blocks: from 128 columns up.
_WINDOWS = (8, 16, 32, 64)
# The share of a stretch's weight that must lie in blocks of about the right size.
_AGREEMENT = 0.75
# A match of so many blocks must be so many times its standard error. Real cloud has reached 17, but only in up to 10
# blocks. Of simulated faults 2% fail.
_BLOCKS, _SIGNIFICANCE = (10, 16), (20.0, 14.0)
# A block mean's precision for each unit of pixel weight.
_PRECISION = 0.25
_MOST_TRIED = 2000


def find_stretches(ripple: Floats, weight: Floats, detectors: int) -> list[Stretch]:
    """From the ripple and its weight on [block, line], strongest first."""
    sample = np.abs(ripple[::3, ::3][weight[::3, ::3] > 0])
    if not sample.size or len(ripple) < _WINDOWS[0]:
        return []
    # Even a perfectly quiet block has drift, so its precision has a ceiling.
    floor = np.float32(np.square(quantile(sample[:: 1 + len(sample) // 5000], 0.4)) + 0.1)
    precision = _PRECISION * weight / (1 + floor * _PRECISION * weight)
    candidates = []
    for window in (size for size in _WINDOWS if size <= len(ripple)):
        starts = np.unique(np.append(np.arange(0, len(ripple) - window, window // 2), len(ripple) - window))
        sizes, totals = np.zeros((2, len(starts), ripple.shape[1]), np.float32)
        _window_means(ripple, precision, starts, window, sizes, totals)
        # The lines around may be calm by chance, so a fault must also stand out from the calmer part of the image.
        known = sizes[:, ::7][totals[:, ::7] > 0]
        least = max(THRESHOLD * quantile(known, 0.25) / 0.32 if known.size else 0, LEAST_UNITS / 2)
        peaks = _peaks(sizes, totals, least)
        candidates += [(sizes[at, line] * totals[at, line] ** 0.5, starts[at], window, line) for at, line in peaks]
    found, left = [], ripple.copy() if candidates else ripple

    def taken_out(window: slice, line: int) -> Stretch | None:
        if stretch := _examine(left, precision, window, line, detectors):
            left[:, stretch.lines] -= np.outer(stretch.cover, stretch.ripple).astype(np.float32)
            found.append(stretch)
        return stretch

    for _, start, window, line in sorted(candidates, reverse=True)[:_MOST_TRIED]:
        if (stretch := taken_out(blocks := slice(start, start + window), line)) and stretch.to_other:
            taken_out(blocks, line + stretch.to_other)  # That one may have made no peak of its own.
    return found


def _examine(ripple: Floats, precision: Floats, window: slice, line: int, detectors: int) -> Stretch | None:
    """The stretch that explains a peak of the ripple, if there is one."""
    match = best_match(ripple, precision, window, line, detectors)
    if match is None:
        return None
    # Each block's estimate of how much of the fault it has, and the precision of that.
    weighted = precision[:, match.lines] * match.ripple
    information = (weighted * match.ripple).sum(axis=1)
    share = (weighted * ripple[:, match.lines]).sum(axis=1) / np.maximum(information, 1e-30)
    # Past a certain precision, errors of shape outweigh the noise.
    information = information / (1 + information / 30)
    start, stop = best_run(share, information, window)
    if stop - start < _WINDOWS[0] - 1:
        return None
    # The window may have held only a part of the stretch. The whole must pass too, and gives a better profile.
    size = float(np.average(share[start:stop], weights=information[start:stop] + 1e-30))
    agrees = np.abs(share[start:stop] - size) < 0.5 * size + 1 / np.sqrt(information[start:stop] + 1e-30)
    if np.average(agrees, weights=information[start:stop] + 1e-30) < _AGREEMENT:
        return None
    match = best_match(ripple, precision, slice(start + 1, stop - 1), line, detectors)
    least = np.interp(stop - start, _BLOCKS, _SIGNIFICANCE)
    if match is None or _significance(match, ripple[start:stop], precision[start:stop]) < least:
        return None
    cover = np.zeros(len(ripple))
    cover[start:stop] = 1
    for end in (start - 1, start, stop - 1, stop):  # A stretch ends somewhere inside a block.
        if 0 <= end < len(cover):
            cover[end] += information[end] / (information[end] + 6) * (np.clip(share[end] / size, 0, 1) - cover[end])
    return replace(match, cover=cover)


def _significance(match: Stretch, ripple: Floats, precision: Floats) -> float:
    """Its size over its standard error, by the scatter of the single blocks around it.

    The few lines that it is also held against may be calm by chance, and a disk has a million places to try.
    """
    near = np.s_[:, max(match.lines.start - AROUND_LINES, 0) : match.lines.stop + AROUND_LINES]
    scatter = quantile(np.abs(ripple[near] * np.sqrt(precision[near]))[precision[near] > 0], 0.4) / 0.52
    weighted = precision[:, match.lines] * match.ripple
    error = scatter * np.sqrt((weighted * match.ripple).sum())
    return float((weighted * ripple[:, match.lines]).sum() / max(error, 1e-30))


def best_run(share: Doubles, information: Doubles, window: slice) -> tuple[int, int]:
    """The blocks that a fault seen in `window` covers, from the share of it that each has and the precision of that."""
    gains = information * (np.clip(share, -0.5, 1.5) - 0.4) - 0.05
    inside = window.start + int(np.convolve(gains[window], np.ones(3), "same").argmax())
    before, after = np.cumsum(np.append(0, gains[:inside][::-1])), np.cumsum(np.append(0, gains[inside:]))
    return inside - int(before.argmax()), inside + int(after.argmax())


@kernel
def _window_means(
    ripple: Floats, precision: Floats, starts: NDArray[np.intp], window: int, sizes: Floats, totals: Floats
) -> None:
    """The size of the mean ripple on [window, line], and its precision."""
    for at in range(len(starts)):
        size, total = sizes[at], totals[at]
        for block in range(starts[at], starts[at] + window):
            values, trust = ripple[block], precision[block]
            for line in range(len(size)):
                size[line] += trust[line] * values[line]
                total[line] += trust[line]
        for line in range(len(size)):
            size[line] = abs(size[line]) / max(total[line], np.float32(1e-30))


@kernel
def _peaks(sizes: Floats, totals: Floats, least: float) -> list[tuple[int, int]]:
    """The (window, line) of each peak that stands out from the noise and from the lines around it."""
    found, lines = [], sizes.shape[1]
    for at in range(len(sizes)):
        size, total = sizes[at], totals[at]
        for line in range(1, lines - 1):
            if size[line] < max(least, size[line - 1], size[line + 1]) or size[line] ** 2 * total[line] < 16:
                continue
            smaller = known = 0
            for other in range(max(line - AROUND_LINES, 0), min(line + AROUND_LINES + 1, lines)):
                known += int(total[other] > 0)
                smaller += int(total[other] > 0 and 1.48 * THRESHOLD * size[other] < size[line])
            if 2 * smaller >= known:
                found.append((at, line))
    return found
