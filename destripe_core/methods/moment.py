"""Moment matching: each detector gets the reference's mean and standard deviation. Gadallah et al., 2000."""

from __future__ import annotations

import numpy as np
from pydantic import Field

from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.models import Model
from destripe_core.solvers.matching import statistics
from destripe_core.solvers.scan_view import ScanView


class Parameters(Model):
    max_gain_change: float = Field(
        0.2, ge=0, le=1, description="A larger change is taken for scene. 0 matches means only."
    )


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    own, target = statistics(
        view, lambda sample: np.array([sample.mean(dtype=np.float64), sample.std(dtype=np.float64)])
    )
    change = np.clip(
        1 - target[:, 1] / np.maximum(own[:, 1], 1e-6), -parameters.max_gain_change, parameters.max_gain_change
    )
    slope, mean, shift = (
        np.nan_to_num(part).astype(np.float32)[:, None] for part in (change, own[:, 0], own[:, 0] - target[:, 0])
    )
    return Estimate(shift + slope * (view.values - mean))


METHOD = on_scan_lines(Parameters, estimate)
