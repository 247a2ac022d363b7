"""A large band, stood in for by every few of its columns.

Stripes change slowly along a line, so all the rows of a few thousand columns tell as much about them as a model can
use. The pixels are picked and not averaged, so noise, rounding and saturation are those of the band itself. The model
that is fitted and judged on the sample is then applied to every pixel, a strip of rows at a time.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from destripe_core.band import Band
from destripe_core.parallel.strips import strips

_STRIP_PIXELS = 2**23


@dataclass(frozen=True, kw_only=True)
class Sample(Band):
    """`load` gives the whole band. If it maps a file, only what is read from one call's result takes memory."""

    every: int
    load: Callable[[], Band]

    @property
    def stride(self) -> int:
        return self.every

    def whole(self) -> Band:
        return self.load()


def sampled(load: Callable[[], Band], stride: int) -> Band:
    """The band itself for a stride of 1."""
    if stride == 1:
        return load()
    part = load().part(sampled_columns(stride))
    return Sample(part.channel, part.counts, part.table, part.known, every=stride, load=load)


def sampled_columns(stride: int) -> tuple[slice, slice]:
    return np.s_[:, stride // 2 :: stride]


def whole_strips(band: Band) -> Iterator[tuple[slice, Band]]:
    """The whole band's rows in turn."""
    return ((rows, band.whole().part(rows)) for rows in strips(band.whole().counts.shape, _STRIP_PIXELS))


def whole_digest(band: Band) -> str:
    """As `digest` of the whole band's counts."""
    running = hashlib.sha256()
    for _, strip in whole_strips(band):
        running.update(np.ascontiguousarray(strip.counts, "<u2").data)
    return running.hexdigest()
