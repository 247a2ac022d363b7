"""What every method takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Floats
from destripe_core.detection import Analysis
from destripe_core.models import Model
from destripe_core.solvers.estimate import Estimate
from destripe_core.solvers.scan_view import ScanView, WholeLayer

__all__ = ["Estimate", "Method", "on_scan_lines"]

_POOLED_LINES = 8


@dataclass(frozen=True)
class Method:
    """A method's module defines one of these, as `METHOD`."""

    parameters: type[Model]
    estimate: Callable[[Analysis, Any], Estimate]


def on_scan_lines(parameters: type[Model], estimate: Callable[[ScanView, Any], Estimate]) -> Method:
    """A method that is written for straight stripes, made to work in any geometry."""

    def in_scan_coordinates(analysis: Analysis, checked: Model) -> Estimate:
        view = ScanView.of(analysis)
        try:
            found = estimate(view, checked)
        except (ArithmeticError, np.linalg.LinAlgError):  # As with an overflow in an array, another method may do.
            return Estimate(np.full(analysis.field.shape, np.nan, np.float32), converged=False)
        stripes = np.array(found.stripes, np.float32, order="C")
        _spare_the_poles(stripes, view)
        # Stripes average to nothing, but a median-like estimate of them need not.
        stripes -= np.float32(stripes.sum(where=view.valid, dtype=np.float64) / max(np.count_nonzero(view.valid), 1))
        if view.stride > 1:
            found = replace(found, fitted=WholeLayer.of(view, stripes).on_rows)
        return replace(found, stripes=view.to_image(stripes))

    return Method(parameters, in_scan_coordinates)


def _spare_the_poles(stripes: Floats, view: ScanView) -> None:
    """There the limb and the foreshortened clouds run along the lines, and a model takes them for stripes.

    Where the layer is larger than the stripes are known to be, it keeps only their share of its power.
    """
    lines = view.polar_lines
    if lines.size:
        power = np.square(stripes[lines]).sum(axis=1, where=view.valid[lines])
        power, pixels = (
            ndimage.uniform_filter1d(part * 1.0, _POOLED_LINES) for part in (power, view.valid[lines].sum(axis=1))
        )
        stripes[lines] *= np.minimum(1, view.amplitude**2 * pixels / np.maximum(power, 1e-12))[:, None].clip(0)
