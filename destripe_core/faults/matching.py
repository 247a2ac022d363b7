"""Which fault explains a peak of the ripple across the lines: a run of raised lines, two apart, or none.

A line raised by s has the ripple (-s/2, s, -s/2). Such *forms* are fitted by least squares to the ripple's mean over
some blocks. A front, which is a single step, is fitted too, and a fault must explain more than that does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from destripe_core.analysis.ripple import response
from destripe_core.arrays import Doubles, Floats, Mask, quantile

# A match must be this many times the usual ripple of the lines around, and this many units of the field.
THRESHOLD, LEAST_UNITS = 6.0, 4.0
# The usual ripple is the median size over this many lines on either side.
AROUND_LINES = 14
# The share of the ripple on and beside a fault that it may leave unexplained.
_UNEXPLAINED = 0.12
# Besides a whole sweep, any run of up to so many lines may be raised together.
_THICKEST = 8
# A form goes on for so many lines on either side of the fault.
_MARGIN = 3
# A second fault up to so many lines away spoils the match of one alone.
_CLOSE_LINES = 5
# Two faults must explain more than one does by so many times the usual ripple's power. From 12 to 25 does equally well.
_BETTER = 16.0


@dataclass(frozen=True)
class Stretch:
    """`profile` and `ripple` are on the lines from `first_line` on. `cover` is the share of each block that is off.

    If it was matched together with a second fault, that lies `to_other` lines on.
    """

    first_line: int
    profile: Doubles
    ripple: Doubles
    cover: Doubles
    to_other: int = 0

    @property
    def lines(self) -> slice:
        return slice(self.first_line, self.first_line + len(self.profile))

    @property
    def thickness(self) -> int:
        return len(self.profile) - 2 * _MARGIN


@cache
def _shapes(thickness: int) -> tuple[Doubles, Doubles]:
    """Raised lines and their ripple as measured, each on [form, line].

    The forms lie at several places between our lines, which may miss the instrument's. Each comes with three losses
    of fine detail, since the trip to rows and back damps that of a line which falls between two rows.
    """
    padding = 12
    shifts = np.linspace(-0.5, 0.5, 9)[:, None, None]
    distance = np.arange(-_MARGIN - padding, thickness + _MARGIN + padding)[:, None] - np.arange(thickness) - shifts
    profiles = (np.sinc(distance) * np.sinc(np.clip(distance / 3, -1, 1))).sum(axis=2)
    frequency = np.fft.rfftfreq(profiles.shape[1]).astype(np.float64)
    passed = response(frequency) * (1 - np.array([0, 0.5, 1])[:, None, None] * np.sin(np.pi * frequency) ** 12)
    ripples = np.fft.irfft(np.fft.rfft(profiles) * passed, profiles.shape[1]).reshape(-1, profiles.shape[1])
    return np.tile(profiles, (3, 1))[:, padding:-padding], ripples[:, padding:-padding]


def best_match(ripple: Floats, precision: Floats, blocks: slice, line: int, detectors: int) -> Stretch | None:
    """The fault with an edge at `line`, as yet without a cover, if one stands out and explains the ripple."""
    sweep = max(detectors, 4)
    first = max(line - AROUND_LINES - sweep, 0)
    near = blocks, slice(first, line + AROUND_LINES + sweep + 1)
    total, line = precision[near].sum(axis=0, dtype=np.float64), line - first
    means, known = (precision[near] * ripple[near]).sum(axis=0) / np.maximum(total, 1e-30), total > 0
    usual = quantile(np.abs(means[known]), 0.4) / 0.52 if known.any() else np.inf
    if abs(means[line]) < THRESHOLD * usual:
        return None
    best, most = _best_run_of_lines(means, known, line, sweep, usual)
    best = best and replace(best, first_line=first + best.first_line)
    # Two faults close together also pass for one of the other sign between them, whose removal would harm sound lines.
    if (pair := _best_pair(means, known, line, sweep)) and pair.weaker > LEAST_UNITS:
        is_better = pair.explained > most + _BETTER * usual**2
        if is_better if best else _stands_alone(pair, means, known, line, usual):
            return replace(pair.nearer, first_line=first + pair.nearer.first_line)
    return best


@cache
def _runs(sweep: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Doubles]:
    """Every run of lines with an edge at line 0: its first line, its thickness, and its ripple on [run, form, line].

    Those lines reach equally far on both sides of 0.
    """
    runs = [
        (top, thickness)
        for thickness in sorted({*range(1, _THICKEST + 1), sweep})
        for top in sorted({-1, 0, 1, -thickness, 1 - thickness})
    ]
    reach = max(_THICKEST, sweep) + _MARGIN
    forms = np.zeros((len(runs), len(_shapes(1)[1]), 2 * reach + 1))
    for run, (top, thickness) in zip(forms, runs, strict=True):
        run[:, reach + top - _MARGIN : reach + top + thickness + _MARGIN] = _shapes(thickness)[1]
    tops, thicknesses = np.array(runs).T
    return tops, thicknesses, forms


def _best_run_of_lines(
    means: Doubles, known: Mask, line: int, sweep: int, usual: float
) -> tuple[Stretch | None, float]:
    """The one that fits and explains the most, and the power that it explains. If a front does better, None and its."""
    tops, thicknesses, forms = _runs(sweep)
    reach = forms.shape[2] // 2
    lines = np.arange(line - reach, line + reach + 1)
    exists = (lines >= 0) & (lines < len(means))
    seen, is_known = means.take(lines, mode="clip") * exists, known.take(lines, mode="clip") & exists
    # How far each line lies outside each run.
    outside = np.maximum(line + tops[:, None] - lines, lines - (line + tops + thicknesses - 1)[:, None])
    is_whole = (exists | (outside > _MARGIN)).all(axis=1) & (is_known | (outside > 1)).all(axis=1)
    products, energies = forms @ seen, np.maximum(np.square(forms) @ is_known, 1e-30)
    chosen = np.arange(len(forms)), (products**2 / energies).argmax(axis=1)
    sizes = products[chosen] / energies[chosen]
    explained = sizes * products[chosen]
    # Another fault may begin at the margin, so what lies there is not held against this one.
    misfit = (np.square(seen - sizes[:, None] * forms[chosen]) * (outside < _MARGIN)).sum(axis=1)
    fits = (misfit - (thicknesses + 4) * usual**2 < _UNEXPLAINED * explained) & (np.abs(sizes) > LEAST_UNITS)
    explained *= is_whole & fits
    run, front = explained.argmax(), _explained_by_a_front(means * known, line)
    if explained[run] <= front:
        return None, front
    profile, ripple = (sizes[run] * shape[chosen[1][run]] for shape in _shapes(int(thicknesses[run])))
    return Stretch(line + int(tops[run]) - _MARGIN, profile, ripple, np.zeros(0)), float(explained[run])


@dataclass(frozen=True)
class _Pair:
    """Two faults of single lines: the one at the peak, the size of the weaker, and the power that both explain."""

    nearer: Stretch
    weaker: float
    explained: float


def _best_pair(means: Doubles, known: Mask, line: int, sweep: int) -> _Pair | None:
    """By least squares over all forms and places. One is at `line` or next to it, the other close or a `sweep` away."""
    profiles, templates = _shapes(1)
    distances = {*range(_CLOSE_LINES + 1), sweep - 1, sweep, sweep + 1}
    places = np.array([
        at for at in sorted({line + sign * distance for distance in distances for sign in (-1, 1)})
        if _MARGIN <= at < len(means) - _MARGIN and known[at - 1 : at + 2].all()
    ], np.intp)  # fmt: skip
    forms = np.zeros((len(places), len(templates), len(means)))
    for index, at in enumerate(places):
        forms[index, :, at - _MARGIN : at + _MARGIN + 1] = templates
    forms, place = forms.reshape(-1, len(means)) * known, places.repeat(len(templates))
    own = np.flatnonzero(np.abs(place - line) <= 1)
    if not own.size:
        return None
    energy, seen, cross = np.square(forms).sum(axis=1), forms @ means, forms[own] @ forms.T
    apart = place - place[own, None]
    # The forms of adjacent lines are too much alike to be told apart.
    determinant = np.where(np.abs(apart) >= 2, energy[own, None] * energy - cross**2, np.inf)
    size = (seen[own, None] * energy - cross * seen) / determinant
    other = (seen * energy[own, None] - cross * seen[own, None]) / determinant
    explained = size * seen[own, None] + other * seen
    best = np.unravel_index(explained.argmax(), explained.shape)
    form, top = own[best[0]] % len(templates), int(place[own[best[0]]]) - _MARGIN
    nearer = Stretch(top, size[best] * profiles[form], size[best] * templates[form], np.zeros(0), int(apart[best]))
    return _Pair(nearer, float(min(abs(size[best]), abs(other[best]))), float(explained[best]))


def _stands_alone(pair: _Pair, means: Doubles, known: Mask, line: int, usual: float) -> bool:
    """With so many forms to choose from, the fit must be good even for the weaker, and far better than a front's."""
    lines, apart = pair.nearer.lines, pair.nearer.to_other
    span = slice(lines.start + min(apart, 0), lines.stop + max(apart, 0))
    if not known[span].all() or pair.weaker < THRESHOLD * usual:
        return False
    power = float(means[span] @ means[span])
    misfit = power - pair.explained - len(means[span]) * usual**2
    return bool(misfit < _UNEXPLAINED * min(pair.weaker**2, power - _explained_by_a_front(means * known, line)))


def _explained_by_a_front(means: Doubles, line: int) -> float:
    """The most of the ripple's power that one step beside `line` accounts for. A step is a running sum of lines."""
    templates, padded = np.cumsum(_shapes(1)[1], axis=1), np.pad(means, _MARGIN + 1)
    windows = np.stack([padded[first : first + templates.shape[1]] for first in range(line, line + 3)])
    return float((np.square(windows @ templates.T) / np.square(templates).sum(axis=1)).max())
