"""A sparse stripe layer with edge weights: min ‖∇x s‖₁ + λ1 ‖s‖₁ + λ2 ‖W ∇y (f − s)‖₁.

Li, Li and Han, J. Infrared Millim. Waves 40(2), 2021.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy import ndimage

from destripe_core.arrays import Floats
from destripe_core.holes import fill_across
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.admm import Binned, Problem, pair_weights, solve
from destripe_core.solvers.scan_view import ScanView

_SMOOTHED_LINES = 5


class Parameters(Binned):
    lambda1: float | None = Field(
        None,
        ge=0,
        le=1e3,
        description="Higher keeps more of the scene's broad bands. Unset: from the stripes' strength.",
    )
    lambda2: float | None = Field(
        None, gt=0, le=1e3, description="Higher follows shorter stripes, down to 1 / lambda2 columns. Unset: likewise."
    )
    edge_window: int = Field(33, ge=3, le=255, description="r: the side of the window for the detail's spread.")
    edge_threshold: float = Field(0.1, ge=0, description="S: a pixel is an edge from this normalised edge strength.")
    edge_weight: float = Field(0.2, ge=0, le=1, description="δ: the weight of an edge. 1 turns the weights off.")


def edge_weights(view: ScanView, parameters: Parameters) -> Floats:
    """Equations 9 and 10. The smooth part is the mean over one sweep, in which a pattern cancels."""
    filled = fill_across(view.values, view.valid)
    smooth = _window_mean(filled, (view.detectors or _SMOOTHED_LINES, 1))
    strength = _window_spread(smooth, 3)
    strength *= _window_spread(np.subtract(filled, smooth, out=smooth), parameters.edge_window)
    strength *= view.valid
    flat = strength <= parameters.edge_threshold * strength.max()
    return np.where(flat, np.float32(1), np.float32(parameters.edge_weight))


def _window_mean(values: Floats, size: tuple[int, int]) -> Floats:
    """In a sliding window, which shrinks at the image's edges."""
    mean: Floats = ndimage.uniform_filter(values, size, mode="constant")
    for axis, side in enumerate(size):
        inside = ndimage.uniform_filter1d(np.ones(values.shape[axis], values.dtype), side, mode="constant")
        mean /= np.expand_dims(inside, 1 - axis)
    return mean


def _window_spread(values: Floats, side: int) -> Floats:
    """The standard deviation in a sliding square."""
    variance = _window_mean(np.square(values), (side, side))
    variance -= np.square(_window_mean(values, (side, side)))
    return np.asarray(np.sqrt(variance.clip(0)))


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    lambda2 = parameters.lambda2 or 0.1 * view.contrast**0.5
    lambda1 = 0.06 * lambda2 if parameters.lambda1 is None else parameters.lambda1
    width = parameters.width(view.values.shape[1])
    found = solve(sparse_problem(view, lambda1, lambda2, edge_weights(view, parameters), width), parameters)
    return replace(found, chosen={"lambda1": lambda1, "lambda2": lambda2, "bin_columns": width})


def sparse_problem(view: ScanView, lambda1: float, lambda2: float, weights: Floats | float, width: int) -> Problem:
    # Each penalty is about the term's weight over the size of its argument.
    penalties = (
        200 / view.amplitude,
        lambda2 / (view.texture + view.amplitude),
        max(lambda1, 1e-3 * lambda2) / view.amplitude / 2,
    )
    across = pair_weights(view.valid, 0, lambda2 * weights)
    return Problem(view.values, 1.0, across, view.valid, penalties, sparsity=lambda1, bin_columns=width)


METHOD = on_scan_lines(Parameters, estimate)
