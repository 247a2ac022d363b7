"""Histogram matching for the detector pattern, then anisotropic total variation for what that leaves.

Li, Li, Peng and Han, Acta Optica Sinica 39(12) 1228004, 2019.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from destripe_core.methods import atv, histogram
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.scan_view import ScanView


class Parameters(histogram.Parameters, atv.Parameters):
    pass


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    if view.detectors is None:
        return atv.estimate(view, parameters)
    matched = histogram.estimate(view, parameters)
    # Matching cannot take out all of a pattern that wanders, so some of it counts towards what is left.
    left = float(np.hypot(view.drift_amplitude, 0.2 * view.amplitude))
    rest = atv.estimate(replace(view, values=view.values - matched.stripes, amplitude=left), parameters)
    return replace(rest, stripes=rest.stripes + matched.stripes, chosen={**matched.chosen, **rest.chosen})


METHOD = on_scan_lines(Parameters, estimate)
