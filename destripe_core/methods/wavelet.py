"""Wavelet filtering: the details that lie along the lines are removed. Torres and Infante, 2001."""

from __future__ import annotations

import numpy as np
import pywt
from pydantic import Field

from destripe_core.arrays import Floats, Mask
from destripe_core.methods.base import Estimate, on_scan_lines
from destripe_core.solvers.blocks import line_means
from destripe_core.solvers.scan_view import ScanView
from destripe_core.solvers.wavelets import Decomposition, from_details


class Parameters(Decomposition):
    along_levels: int | None = Field(
        None, ge=0, le=14,
        description="Only details over 2 ** this columns long go; 0 takes all. Unset: from the stripes' strength.",
    )  # fmt: skip


def estimate(view: ScanView, parameters: Parameters) -> Estimate:
    along = parameters.along_levels
    if along is None:
        along = round(np.log2(24 / view.contrast))

    def long_details(details: Floats, valid: Mask, level: int) -> Floats:
        smooth, widths = np.where(valid, details, line_means(details, valid)), []
        for _ in range(level, along):
            widths.append(smooth.shape[1])
            smooth = pywt.dwt(smooth, parameters.wavelet)[0]
        for width in reversed(widths):
            smooth = pywt.idwt(smooth, None, parameters.wavelet)[:, :width]
        return smooth

    chosen = {"levels": parameters.depth(view), "along_levels": along}
    return Estimate(from_details(view, parameters, long_details), chosen=chosen)


METHOD = on_scan_lines(Parameters, estimate)
