"""Each line's gain k and offset b, then min ½ ‖k u + b − f‖² + λ (‖w ∇x u‖₁ + ‖w ∇y u‖₁), here with w = 1.

It is the baseline of `adaptive_tv`, which supplies other weights. Both smooth the scene's noise as well as its stripes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field

from destripe_core.arrays import Floats, Mask
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.admm import Problem, Scale, Stopping, pair_weights, solve
from destripe_core.solvers.scan_view import ScanView

_FLAT_SHARE = 0.25
_LARGEST_GAIN_CHANGE = 0.2


class Parameters(Stopping):
    weight: float = Field(0.3, gt=0, le=1e6, description="λ: higher smooths more, the scene included.")
    scale: Scale = None
    reference_pixels: int | None = Field(
        None, ge=1, description="Flat pixels behind each of a line's two reference points. Unset: half of them each."
    )


def gain_and_offset(view: ScanView, reference_pixels: int | None) -> tuple[Floats, Floats]:
    """[line, 1]: the line from four-neighbour mean to value, through a dark and a bright flat point."""
    gain, offset = np.ones((len(view.values), 1), np.float32), np.zeros((len(view.values), 1), np.float32)
    for line in range(1, len(gain) - 1):
        (above, here, below), valid = view.values[line - 1 : line + 2], view.valid[line - 1 : line + 2]
        usable = 1 + np.flatnonzero(valid[:, 1:-1].all(axis=0) & valid[1, :-2] & valid[1, 2:])
        if not usable.size:
            continue
        slope = np.abs(here[usable + 1] - here[usable]) + np.abs(here[usable] - here[usable - 1])
        flat = usable[slope <= np.quantile(slope, _FLAT_SHARE, method="lower") + 1e-4]
        true = (above[flat] + below[flat] + here[flat - 1] + here[flat + 1]) / 4
        order, count = np.argsort(true, kind="stable"), reference_pixels or -(-len(flat) // 2)
        (dark, seen_dark), (bright, seen_bright) = (
            (true[end].mean(), here[flat[end]].mean()) for end in (order[:count], order[-count:])
        )
        # Two points of nearly one level say nothing of the gain.
        if bright - dark > 10 * view.amplitude:
            gain[line] = np.clip(
                (seen_bright - seen_dark) / (bright - dark), 1 - _LARGEST_GAIN_CHANGE, 1 + _LARGEST_GAIN_CHANGE
            )
        offset[line] = (seen_dark + seen_bright - gain[line] * (dark + bright)) / 2
    return gain, offset


def smoothed(view: ScanView, parameters: Parameters, weights_of: Callable[[Floats, Mask], Floats | float]) -> Estimate:
    gain, offset = gain_and_offset(view, parameters.reference_pixels)
    levelled, scale = (view.values - offset) / gain, view.scale(parameters.scale)
    weights = parameters.weight * scale * weights_of(levelled, view.valid)
    along, across = (pair_weights(view.valid, axis, weights) for axis in (1, 0))
    penalty = max(parameters.weight * scale / view.texture, 0.5)
    problem = Problem(
        levelled, along, across, view.valid * gain**2, (penalty, penalty, 1.0), fidelity=1, smooth_along=True
    )
    found = solve(problem, parameters)
    return replace(
        found, stripes=(view.values - levelled + found.stripes) * view.valid, chosen={"scale": scale * view.unit}
    )


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    return smoothed(view, parameters, lambda *_: 1.0)


METHOD = on_scan_lines(Parameters, estimate)
