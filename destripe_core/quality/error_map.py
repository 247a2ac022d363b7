"""Where a band's stripe error lies, and how it correlates: the `Term`s of its error, gathered into an `ErrorModel`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Counts, Doubles, Floats
from destripe_core.detection import Analysis
from destripe_core.error_model import ErrorModel, encode
from destripe_core.geometry import stride_of
from destripe_core.quality.error import INPUT_ROUNDING, Correlation, Expectation, Term, mean_variance
from destripe_core.quality.leak import Sums
from destripe_core.stripes.ripple import block_width

# A scan line strays from its row by less than one over so many blocks.
_TILE_BLOCKS = 4
# What lasts of a measured difference is judged from its means over so many rows.
_LASTING_ROWS = 32


def terms_left_in(counts: Counts, analysis: Analysis, expectation: Expectation) -> list[Term]:
    """The error of these `counts`: how far their correction is from the expected one, and the error of that."""
    after = analysis.field.holding(counts)
    sums, present = Sums.of(analysis.field, after, expectation), analysis.ripple.quietness > 0
    pixels = np.maximum(sums.pixels, 1)
    offset = (sums.correction - sums.known) / pixels
    if expectation.estimate.drift is not None:
        offset -= expectation.estimate.drift.T * (sums.pixels > 0)
    within = np.maximum(sums.missed / pixels - offset * offset, 0)
    lasting = _LASTING_ROWS * np.square(ndimage.uniform_filter1d(offset, _LASTING_ROWS, axis=0))
    return [
        *expectation.terms,
        Term("missed along lines", Correlation.ALONG_LINES, np.square(offset).T, present, lasting.T),
        Term("missed in pixels", Correlation.WHITE, within.T, present),
        Term("rounding of the input", Correlation.WHITE, INPUT_ROUNDING / analysis.field.unit**2),
    ]


def completed(terms: Sequence[Term], variance: float) -> list[Term]:
    """With what they leave of the band's stated `variance`, such as gross stripes, which has no known place."""
    return [*terms, Term("unplaced", Correlation.ALONG_LINES, max(variance - mean_variance(terms), 0.0))]


def share_of(correlation: Correlation, terms: Sequence[Term]) -> float:
    return mean_variance(term for term in terms if term.correlation is correlation) / max(mean_variance(terms), 1e-30)


def error_model(analysis: Analysis, terms: Sequence[Term]) -> ErrorModel:
    field, response = analysis.field, analysis.pattern.response
    tables = [np.asarray(term.variance) for term in terms if np.ndim(term.variance) == 1]
    levels = np.array([response.lowest, response.highest] if response else [0, 1])
    width = block_width(field.shape[1]) * stride_of(analysis.geometry)
    return ErrorModel(
        by_place=encode(_on_tiles(analysis, (term.variance for term in terms if np.ndim(term.variance) != 1))),
        lasting=encode(_on_tiles(analysis, (term.lasting_variance for term in terms))),
        by_count=encode(field.unit**2 * np.sum(tables or [np.zeros(2)], axis=0)),
        count_range=field.offset + field.unit * levels,
        tile_columns=_TILE_BLOCKS * width,
    )


def _on_tiles(analysis: Analysis, variances: Iterable[Floats | Doubles | float]) -> Floats:
    """Their sum in counts squared, on [row, tile]. A block without data counts only where its whole tile has none."""
    weight = (analysis.ripple.quietness > 0) + np.float32(1e-6)
    total = np.zeros(weight.shape, np.float32)
    for variance in variances:
        total += variance
    starts = np.arange(0, len(weight), _TILE_BLOCKS)
    means = np.add.reduceat(total * weight, starts) / np.add.reduceat(weight, starts)
    return np.asarray(analysis.field.unit**2 * means.T, np.float32)
