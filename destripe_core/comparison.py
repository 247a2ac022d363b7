"""Several methods on one image, side by side."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Field, Floats, split_missing
from destripe_core.band import Band
from destripe_core.detection import Analysis, analyse
from destripe_core.faults.flags import screened
from destripe_core.geometry import ScanGeometry
from destripe_core.methods import find_method
from destripe_core.models import Model
from destripe_core.quality.gate import Gate
from destripe_core.quality.metrics import Baseline, measure, measure_band
from destripe_core.records import Metrics
from destripe_core.solvers.estimate import DIVERGED


@dataclass(frozen=True)
class Subject:
    """What is compared on: a granule's band, whose results are rounded to counts, or else a plain image."""

    analysis: Analysis
    band: Band | None = None
    truth: Floats | None = None
    neighbour: Band | None = None

    @classmethod
    def of(
        cls,
        image: Band | NDArray[Any],
        geometry: ScanGeometry,
        truth: NDArray[Any] | None = None,
        guide: Field | None = None,
        neighbour: Band | None = None,
    ) -> Subject:
        band = image if isinstance(image, Band) else None
        field = image.field() if isinstance(image, Band) else screened(*split_missing(image))[0]
        if not field.valid.any():
            raise ValueError("the image has no valid pixels")
        if truth is not None and truth.shape != field.valid.shape:
            raise ValueError(f"the truth has shape {truth.shape}, but the image {field.valid.shape}")
        known = (
            None if truth is None else np.where(np.isfinite(truth), field.holding(np.nan_to_num(truth)).values, np.nan)
        )
        return cls(analyse(field, geometry, fitted=band is not None, guide=guide), band, known, neighbour)

    def psnr_db(self, field: Field) -> float | None:
        """With the truth's range as the peak."""
        if self.truth is None or not (known := field.valid & np.isfinite(self.truth)).any():
            return None
        error = np.square(field.values[known] - self.truth[known]).mean(dtype=np.float64)
        return float(10 * np.log10(max(float(np.ptp(self.truth[known])) ** 2, 1e-30) / max(error, 1e-30)))


@dataclass(frozen=True)
class Contender:
    """`seconds` is the method's own time, after detection. Only a granule's band is put to the gate.

    A method whose solver diverged is refused in any image, and has the figures of no correction.
    """

    method: str
    seconds: float
    iterations: int
    converged: bool
    metrics: Metrics
    psnr_db: float | None
    refusals: tuple[str, ...] | None


def compare(subject: Subject, methods: Mapping[str, Model], gate: Gate) -> Iterator[tuple[Contender, Field]]:
    """Each method's figures and its corrected field, one at a time."""
    analysis, band, field = subject.analysis, subject.band, subject.analysis.field
    rehearsal, baseline = _rehearsal(analysis), Baseline.of(analysis, neighbour=subject.neighbour)
    for name, parameters in methods.items():
        estimate: Callable[[Analysis, Model], Any] = find_method(name).estimate
        estimate(rehearsal, parameters)
        start = time.perf_counter()
        found = estimate(analysis, parameters)
        seconds = time.perf_counter() - start
        stripes = np.zeros(field.shape, np.float32) if found.diverged else found.stripes
        if band:
            counts = band.without(stripes, field.unit)
            after, metrics = field.holding(counts), measure_band(baseline, band, counts)
        else:
            after = Field((field.values - stripes) * field.valid, field.valid, field.offset, field.unit)
            metrics = measure(baseline, after)
        refusals = None
        if band:
            metrics = metrics.changed(flagged_share=band.share_of(band.flags))
            refusals = gate.refusals(metrics, infrared=band.channel.infrared, waived=baseline.waived)
        if found.diverged:
            refusals = (DIVERGED,)
        yield (
            Contender(name, seconds, found.iterations, found.converged, metrics, subject.psnr_db(after), refusals),
            after,
        )


def _rehearsal(analysis: Analysis) -> Analysis:
    """A small striped image, on which a method loads or compiles its kernels before it is timed."""
    rng = np.random.default_rng(0)
    image = rng.normal(size=(128, 128)) + rng.normal(size=(128, 1)) + np.resize([9, 0, -9, 0], 128)[:, None]
    return analyse(Field.of(*split_missing(image)), analysis.geometry, fitted=True)
