"""Making each detector's statistics agree with a reference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Doubles, Floats, Mask
from destripe_core.parallel.threads import parallel_map
from destripe_core.solvers.scan_view import ScanView

Reference = Literal["pooled", "mean"]
Statistic = Callable[[Floats], Doubles]

# Without a pattern each line stands alone, and is matched to its neighbours within about this many lines.
_NEIGHBOURS = 1.5
_FEWEST_PIXELS = 8
_MOST_PIXELS = 400_000


def statistics(view: ScanView, statistic: Statistic, reference: Reference = "pooled") -> tuple[Doubles, Doubles]:
    """[line, value]: the statistic of each line's detector, and that which it should have. NaN where there is none."""
    values, valid, lines = view.values, view.valid, len(view.values)
    blank = np.full_like(statistic(np.zeros(1, np.float32)), np.nan)

    def of(pixels: Floats, present: Mask) -> Doubles:
        sample = pixels[present]
        return statistic(sample) if sample.size >= _FEWEST_PIXELS else blank

    count = view.detectors
    if count is None or lines < 2 * count:
        own = np.array([of(values[line], valid[line]) for line in range(lines)])
        total, weight = (
            ndimage.gaussian_filter1d(part, _NEIGHBOURS, axis=0)
            for part in (np.nan_to_num(own), 1.0 * np.isfinite(own))
        )
        return own, total / np.maximum(weight, 1e-12)
    step = 1 + values.size // _MOST_PIXELS

    def from_line(first: int) -> tuple[Doubles, Doubles]:
        """Only pixels that a whole sweep has count, so that every detector is judged on the same ground."""
        part = np.s_[first : lines - (lines - first) % count, first * step // count :: step]
        sweeps = values[part].reshape(-1, count, values[part].shape[1])
        whole = np.asarray(valid[part].reshape(sweeps.shape).all(axis=1))
        own = np.array([of(sweeps[:, (detector - first) % count], whole) for detector in range(count)])
        return own, of(sweeps.mean(axis=1), whole) if reference == "mean" else own.mean(axis=0)

    # Each detector takes each place in the sweep once. Otherwise a north-south gradient would pass for a pattern.
    own, target = (np.mean(part, axis=0) for part in zip(*parallel_map(from_line, range(count)), strict=True))
    return own[np.arange(lines) % count], np.broadcast_to(target, (lines, len(target)))


def histogram_stripes(view: ScanView, quantiles: int, reference: Reference) -> Floats:
    """What matching takes from each pixel. Beyond the outermost quantiles it takes the same as at them."""
    shares = (np.arange(quantiles) + 0.5) / quantiles
    own, target = statistics(view, lambda sample: _quantiles(sample, shares), reference)
    out = np.zeros_like(view.values)
    for line, (knots, shifts) in enumerate(zip(np.nan_to_num(own), np.nan_to_num(own - target), strict=True)):
        out[line] = np.interp(view.values[line], knots, shifts)
    return out


def _quantiles(sample: Floats, shares: Doubles) -> Doubles:
    """The mean of each equal slice of the sorted values: unlike a plain quantile it is finer than one count."""
    total = np.concatenate([[0], np.cumsum(np.sort(sample), dtype=np.float64)])
    edges = np.linspace(0, len(sample), len(shares) + 1)
    below = np.minimum(edges.astype(np.intp), len(sample) - 1)
    return np.asarray(np.diff(total[below] + (edges - below) * (total[below + 1] - total[below])) / np.diff(edges))
