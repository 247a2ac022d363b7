"""The part of an image that a choice of wavelet details makes up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pywt
from pydantic import AfterValidator, Field
from scipy import ndimage

from destripe_core.arrays import Floats, Mask
from destripe_core.holes import fill_across
from destripe_core.messages import unknown
from destripe_core.models import Model
from destripe_core.solvers.scan_view import ScanView


def _known(name: str) -> str:
    if name not in (names := pywt.wavelist(kind="discrete")):
        raise ValueError(unknown("wavelet", name, names))
    return name


class Decomposition(Model):
    wavelet: Annotated[str, AfterValidator(_known)] = Field("db4", description="Any discrete wavelet of PyWavelets.")
    levels: int | None = Field(
        None,
        ge=1,
        le=10,
        description="Stripes up to 2 ** (levels + 1) lines apart. Unset: 2, or more for a long period.",
    )

    def depth(self, view: ScanView) -> int:
        return self.levels or max(2, ((view.detectors or 1) - 1).bit_length())


def from_details(
    view: ScanView, parameters: Decomposition, stripes_in: Callable[[Floats, Mask, int], Floats]
) -> Floats:
    """The image made of `stripes_in(details, valid, level)` of each level's details along the lines, alone."""
    approximation, valid, kept = fill_across(view.values, view.valid), view.valid, []
    for level in range(1, parameters.depth(view) + 1):
        shape = approximation.shape
        approximation, (details, _, _) = pywt.dwt2(approximation, parameters.wavelet, "smooth")
        # A coefficient is centred half a filter before its index, and counts if the pixels there have data.
        margin = pywt.Wavelet(parameters.wavelet).dec_len // 2 - 1
        valid = ndimage.minimum_filter(np.pad(valid, (margin, margin + 2)), 2, origin=-1)
        valid = valid[::2, ::2][: len(details), : details.shape[1]]
        kept.append((shape, stripes_in(details, valid, level).astype(np.float32)))
    layer = None
    for (rows, columns), details in reversed(kept):
        layer = pywt.idwt2((layer, (details, None, None)), parameters.wavelet, "smooth")[:rows, :columns]
    return np.asarray(layer)
