"""Wavelet-Fourier adaptive filtering. Pande-Chhetri and Abd-Elrahman, 2011.

In the wavelet details, a stripe is the zero frequency of its line. That is taken with the scene's outliers left out.
"""

from __future__ import annotations

import numpy as np
from pydantic import Field

from destripe_core.arrays import Floats, Mask
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.blocks import line_means
from destripe_core.solvers.scan_view import ScanView
from destripe_core.solvers.wavelets import Decomposition, from_details


class Parameters(Decomposition):
    threshold: float = Field(1.0, gt=0, description="Details this many standard deviations off their line are scene.")


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    def trimmed_means(details: Floats, valid: Mask, level: int) -> Floats:
        squares = np.square(details - line_means(details, valid))
        ordinary = valid & (squares <= parameters.threshold**2 * line_means(squares, valid) + 1e-12)
        return np.broadcast_to(line_means(details, ordinary), details.shape)

    return Estimate(from_details(view, parameters, trimmed_means), chosen={"levels": parameters.depth(view)})


METHOD = on_scan_lines(Parameters, estimate)
