"""Histogram matching: each detector's values are mapped onto the reference's distribution. Wegener, 1990."""

from __future__ import annotations

import numpy as np
from pydantic import Field

from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.models import Model
from destripe_core.solvers.matching import Reference, histogram_stripes
from destripe_core.solvers.scan_view import ScanView


class Parameters(Model):
    quantiles: int | None = Field(
        None,
        ge=2,
        le=256,
        description="Knots of the mapping; more follow the scene too. Unset: from the stripes' strength.",
    )
    reference: Reference = Field(
        "pooled", description="The detectors' average distribution, or the narrower one of their mean image."
    )


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    quantiles = parameters.quantiles or int(np.clip(32 * view.contrast, 3, 32))
    return Estimate(histogram_stripes(view, quantiles, parameters.reference), chosen={"quantiles": quantiles})


METHOD = on_scan_lines(Parameters, estimate)
