"""Whether two opposite steps are the edges of a stretch, how far it goes, and what exactly it adds to its lines.

The steps are followed along the lines for as long as the blocks are likelier with them than without. Their mean over
those blocks is fitted with the *forms* of raised lines. The match is judged by one number:

    clarity = contrast * exp(-rival) * odds ** (1 / 4) * (1 - 5 / blocks)

`contrast` is the weaker step over the usual step of the lines around, which is low for drift and cloud streets.
`rival` is the largest step that the form leaves, as a share of its size, which is high for soft edges and fronts.
`odds` is the mean over the blocks of the log odds for the two steps. That and the length are low for broken cloud.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

from destripe_core.arrays import Doubles, Floats
from destripe_core.faults.steps import sharp_part, usual_step

# The least size in the field's units, and the least length.
LEAST_UNITS, _LEAST_BLOCKS = 1.2, 7
# The clarities from which a match is likely, is sure enough to be removed, and is beyond what a scene makes. Cloud and
# drift reach 3.9 on the real disk. Chosen on that and on 300 cases like those of `tests/benchmarks/gate.py`.
_LIKELY, _REMOVABLE, _CERTAIN = 2.2, 3.0, 4.4
# A match is held against this many lines on either side, and its form goes on for so many.
_AROUND_LINES, _MARGIN = 16, 3
# The share by which an edge's height varies along it, as it falls on rows or between them.
_SHAPE_ERROR = 0.15
# Those of Student's t, which the steps of a cloudy scene follow.
_DEGREES_OF_FREEDOM = 4
# Neighbouring blocks see the same cloud, so each one's odds count for this share in placing the ends.
_INDEPENDENT = 0.7
# A layer on blocks misses this share of the block in which an end lies.
_END = 1 / 6
# Cloud lines up by chance for about so many blocks.
_CLOUD_BLOCKS = 5
# The scene's slope at a line is the median step of these lines around it.
_SLOPE_LINES = np.array([-5, -4, -3, -2, 2, 3, 4, 5])


@dataclass(frozen=True)
class Stretch:
    """Raised or lowered lines over some `blocks`, in the field's units.

    Attributes:
        profile: The offset of each line from `first_line` on.
        steps: What it adds to the steps of those lines, on [block, line].
        cover: The share of each block that is off.
        doubt: For each block, the squared error of its size and its ends, as a share of the squared offset.
    """

    blocks: slice
    first_line: int
    profile: Doubles
    steps: Floats
    cover: Doubles
    clarity: float
    doubt: Doubles

    @property
    def lines(self) -> slice:
        return slice(self.first_line, self.first_line + len(self.profile))

    @property
    def top(self) -> int:
        return self.first_line + _MARGIN

    @property
    def thickness(self) -> int:
        return len(self.profile) - 2 * _MARGIN

    @property
    def is_certain(self) -> bool:
        return self.clarity >= _CERTAIN

    @property
    def is_removable(self) -> bool:
        return self.clarity >= _REMOVABLE

    @property
    def variance_left(self) -> Doubles:
        """What it is expected to leave on [block, line]. Unless it is removed, that includes all of its own square."""
        share = self.doubt if self.is_removable else self.doubt + self.cover
        return np.outer(share, np.square(self.profile))


def match_stretch(steps: Floats, weight: Floats, window: slice, top: int, bottom: int) -> Stretch | None:
    """The stretch from about line `top` to just before line `bottom` that passes through the `window` of blocks."""
    if top <= _MARGIN or bottom + _MARGIN >= steps.shape[1]:
        return None
    first = max(top - _AROUND_LINES, 0)
    steps, weight = (part[:, first : bottom + _AROUND_LINES + 1] for part in (steps, weight))
    edges = [top - first, bottom - first]
    sharp = sharp_part(steps)
    precision = _precision(sharp, weight)
    blocks, gains = _follow(sharp[:, edges], precision[:, edges], window)
    if blocks.stop - blocks.start < _LEAST_BLOCKS:
        return None
    means, total = _robust_means(steps[blocks], precision[blocks])
    means -= np.median(means.take(np.arange(len(means))[:, None] + _SLOPE_LINES, mode="clip"), axis=1)
    if not total[edges].all() or np.count_nonzero(total) < _AROUND_LINES:
        return None
    contrast, length = _contrast(means, total, edges), blocks.stop - blocks.start
    clarity = contrast * gains[blocks].mean() ** 0.25 * (1 - _CLOUD_BLOCKS / length)
    if clarity < 1.2 * _LIKELY:  # So faint a match always has a rival, which would take it below the limit.
        return None
    lines, profile, form = _best_form(means, total, *edges)
    means[lines] -= form
    rival = np.abs(means[total > 0]).max() / (np.abs(profile).max() + 1e-20)
    clarity *= np.exp(-rival)
    if clarity < _LIKELY:
        return None
    chance = _chance_of_cover(gains, blocks) * weight[:, lines].any(axis=1)
    cover = _with_ends(chance, sharp[:, lines], precision[:, lines], form, blocks)
    doubt = chance * (1 - chance) + chance / (2 * contrast**2)
    doubt[[blocks.start, blocks.stop - 1]] += _END
    added = np.outer(cover, form).astype(np.float32)
    return Stretch(blocks, first + lines.start, profile, added, cover, float(clarity), doubt)


def _precision(sharp: Floats, weight: Floats) -> Floats:
    """The inverse variance of each step: its weight, scaled to the scatter of the steps around it."""
    usual = usual_step(np.abs(sharp) * np.sqrt(weight), weight > 0)
    return np.asarray(weight / (np.abs(ndimage.uniform_filter1d(usual**2, 3, axis=0)) + 0.1 * weight + 1e-12))


def _robust_means(values: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Each line's mean over the blocks, and its precision. Blocks that are far from the others count little."""
    trust = precision
    for _ in range(2):
        means = (trust * values).sum(axis=0) / np.maximum(trust.sum(axis=0), 1e-20)
        allowed = _DEGREES_OF_FREEDOM + precision * np.square(2 * _SHAPE_ERROR * means)
        trust = precision / (1 + precision * np.square(values - means) / allowed)
    total = trust.sum(axis=0)
    return (trust * values).sum(axis=0) / np.maximum(total, 1e-20), total


def _size(edges: Floats, precision: Floats) -> float:
    """The offset between two steps on [block, edge], or 0 if they are too small or too unequal."""
    upper, lower = _robust_means(edges, precision)[0].tolist()
    size = (upper - lower) / 2
    return size if abs(size) >= LEAST_UNITS and abs(upper + lower) <= 0.8 * abs(size) else 0.0


def _follow(edges: Floats, precision: Floats, blocks: slice) -> tuple[slice, Doubles]:
    """The run through some `blocks` over which two steps are likeliest, and each block's log odds for them."""
    for _ in range(2):
        if not (size := _size(edges[blocks], precision[blocks])):
            return slice(0, 0), np.zeros(len(edges))
        widening = 1 + precision * (_SHAPE_ERROR * size) ** 2
        without, within = precision * np.square(edges), precision * np.square(edges - [size, -size]) / widening
        surprise = np.log((_DEGREES_OF_FREEDOM + without) / (_DEGREES_OF_FREEDOM + within))
        # A block without evidence costs a little, so that a run does not go on through cloud for nothing.
        gains = ((_DEGREES_OF_FREEDOM + 1) * surprise - np.log(widening)).sum(axis=1) / 2 - 0.05
        inside = blocks.start + int(ndimage.uniform_filter1d(gains[blocks], 3, mode="constant").argmax())
        before, after = np.cumsum(np.append(0, gains[:inside][::-1])), np.cumsum(np.append(0, gains[inside:]))
        blocks = slice(inside - int(before.argmax()), inside + int(after.argmax()))
    return blocks, gains


@cache
def _forms(thickness: int) -> tuple[Doubles, Doubles]:
    """Raised lines and their steps as measured, each on [form, line].

    The forms lie at several places between our lines, which may miss the instrument's. Each is sharp or blurred, as
    the resampling onto the grid left it. The trip from rows to our lines then damps the finest detail, more or less.
    Trying the blur and the damping is worth about 0.1 dB each in the mean, and up to 2 dB.
    """
    padding = 12
    shifts = np.linspace(-0.5, 0.5, 9)[:, None, None]
    distance = np.arange(-_MARGIN - padding, thickness + _MARGIN + padding)[:, None] - np.arange(thickness) - shifts
    profiles = (np.sinc(distance) * np.sinc(np.clip(distance / 3, -1, 1))).sum(axis=2)
    length = profiles.shape[1]
    fineness = np.sin(np.pi * np.fft.rfftfreq(length)) ** 2
    blurred = np.fft.rfft(profiles) * (1 - np.array([0, 0.5])[:, None, None] * fineness)
    damped = blurred * (1 - np.array([0, 0.5, 1])[:, None, None, None] * fineness**6)
    profiles = np.tile(np.fft.irfft(blurred, length).reshape(-1, length), (3, 1))
    steps = np.diff(np.fft.irfft(damped, length).reshape(-1, length), prepend=0)
    return profiles[:, padding:-padding], steps[:, padding:-padding]


def _best_form(means: Floats, total: Floats, top: int, bottom: int) -> tuple[slice, Doubles, Doubles]:
    """Its lines, profile and steps. An edge that falls between two lines may belong to either.

    The fit starts from the two edges and is robust, since another stretch may begin on the next line.
    """
    edges, fits = [top, bottom], []
    variance = 1 / (total + 1e-6) + np.square(_SHAPE_ERROR * (means[top] - means[bottom]) / 4)
    for start in (top - 1, top, top + 1):
        for stop in range(max(bottom - 1, start + 1), bottom + 2):
            lines, (profiles, forms) = slice(start - _MARGIN, stop + _MARGIN), _forms(stop - start)
            placed = np.zeros((len(forms), len(means)))
            placed[:, lines] = forms
            trust = np.isin(np.arange(len(means)), edges) / variance
            for _ in range(2):
                sizes = (placed * trust) @ means / ((placed**2 * trust).sum(axis=1) + 1e-20)
                misfit = np.square(means - sizes[:, None] * placed) / variance / _DEGREES_OF_FREEDOM
                trust = 1 / (variance * (1 + misfit))
            losses = np.log1p(misfit).sum(axis=1)
            best = losses.argmin()
            fits.append((losses[best], lines, sizes[best] * profiles[best], sizes[best] * forms[best]))
    return min(fits, key=lambda fit: fit[0])[1:]


def _contrast(means: Floats, total: Floats, edges: list[int]) -> float:
    """The weaker edge over the usual step of the other lines: as they are, and each in its own standard errors.

    The lines between the edges count by themselves too, or a short burst of drift would pass for one thick stretch.
    """
    others = total > 0
    others[edges] = False
    inside = np.flatnonzero(others[edges[0] + 2 : edges[1] - 1]) + edges[0] + 2

    def usual(sizes: Floats) -> float:
        return max(float(np.quantile(sizes[others], 0.68)), float(np.median(sizes[inside])) if len(inside) > 2 else 0)

    plain, scaled = (
        sizes[edges].min() / (usual(sizes) + least)
        for sizes, least in ((np.abs(means), 0.1), (np.abs(means) * np.sqrt(total), 1e-6))
    )
    return float(np.sqrt(plain * scaled))


def _chance_of_cover(gains: Doubles, blocks: slice) -> Doubles:
    """That each block is in the stretch. Where cloud hides its edges, it may end anywhere."""

    def reaching(outwards: Doubles) -> Doubles:
        ending = special.softmax(_INDEPENDENT * np.cumsum(np.append(0, outwards)))
        return np.asarray(1 - np.cumsum(ending)[:-1])

    middle = (blocks.start + blocks.stop) // 2
    return np.concatenate([reaching(gains[:middle][::-1])[::-1], reaching(gains[middle:])])


def _with_ends(chance: Doubles, sharp: Floats, precision: Floats, form: Doubles, blocks: slice) -> Doubles:
    """The share of each block that is off. A stretch ends inside a block, which has the share that its steps show.

    That is worth 0.1 dB in the mean, and up to 0.7.
    """
    information = precision @ np.square(form)
    share = np.clip((precision * sharp) @ form / np.maximum(information, 1e-30), 0, 1)
    at_an_end = np.isin(np.arange(len(chance)), [blocks.start - 1, blocks.start, blocks.stop - 1, blocks.stop])
    return np.asarray(chance + at_an_end * information / (information + 10) * (share - chance))
