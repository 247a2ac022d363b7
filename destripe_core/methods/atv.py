"""Anisotropic total variation: min ½ ‖s‖² + λ1 ‖∇x s‖₁ + λ2 ‖∇y (f − s)‖₁. It is the second stage of `hmatv`."""

from __future__ import annotations

from dataclasses import replace

from pydantic import Field

from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.admm import Binned, Problem, Scale, pair_weights, solve
from destripe_core.solvers.scan_view import ScanView


class Parameters(Binned):
    lambda1: float | None = Field(
        None, gt=0, le=1e6, description="Higher keeps the stripes straighter. Unset: from the stripes' strength."
    )
    lambda2: float = Field(10.0, gt=0, le=1e6, description="Higher removes broader stripes.")
    scale: Scale = None


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    lambda1, scale = parameters.lambda1 or 10 * parameters.lambda2 / view.contrast**0.5, view.scale(parameters.scale)
    along, across = lambda1 * scale, parameters.lambda2 * scale
    penalties = (70 * along / view.amplitude, across / (view.texture + view.amplitude), 1.0)
    width = parameters.width(view.values.shape[1])
    problem = Problem(
        view.values, along, pair_weights(view.valid, 0, across), view.valid, penalties, fidelity=1, bin_columns=width
    )
    return replace(
        solve(problem, parameters), chosen={"lambda1": lambda1, "scale": scale * view.unit, "bin_columns": width}
    )


METHOD = on_scan_lines(Parameters, estimate)
