"""A large band, stood in for by every few of its columns.

Stripes change slowly along a line, so all the rows of a few thousand columns tell as much about them as a model can
use. The pixels are picked and not averaged, so noise, rounding and saturation are those of the band itself. Stripes
that are fitted and judged on the sample are then taken from every pixel, a strip of rows at a time.

A sample's geometry says which columns it holds: see `geometry.with_stride`.
"""

from __future__ import annotations

import numpy as np

from destripe_core.band import Band
from destripe_core.geometry import ScanGeometry, stride_of


def sample_of(band: Band, geometry: ScanGeometry) -> Band:
    """The columns that `geometry` describes. If that is all of them, it is the band itself."""
    stride = stride_of(geometry)
    return band if stride == 1 else band.part(sampled_columns(stride))


def sampled_columns(stride: int) -> tuple[slice, slice]:
    return np.s_[:, stride // 2 :: stride]
