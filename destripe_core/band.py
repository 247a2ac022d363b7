"""One band's counts, and which of them carry information."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.instrument import INVALID, Channel
from destripe_core.arrays import Counts, Doubles, Field, Floats, Mask
from destripe_core.error_model import slopes
from destripe_core.faults.flags import find_flags
from destripe_core.faults.saturated import piled_up
from destripe_core.flags import DAMAGE, Flags
from destripe_core.kernels import in_parallel, kernel
from destripe_core.parallel.strips import strips
from destripe_core.stripes.gaps import bridged

_STRIP_PIXELS = 2**21


@dataclass(eq=False)
class Band:
    """Counts with their calibration table, whose unusable entries are NaN. All else is worked out when first needed."""

    channel: Channel
    counts: Counts
    table: Floats

    @classmethod
    def with_flags(cls, channel: Channel, counts: Counts, table: Floats, flags: Flags | None) -> Band:
        """For counts whose flags are known, so that none are searched for."""
        band = cls(channel, counts, table)
        band.flags = flags
        return band

    def part(self, window: slice | tuple[slice, slice]) -> Band:
        """Some of its pixels, of which the same are flagged or saturated as here."""
        flags = None if self.flags is None else np.ascontiguousarray(self.flags[window])
        part = Band.with_flags(self.channel, np.ascontiguousarray(self.counts[window]), self.table, flags)
        part.limits = self.limits
        return part

    def strips(self) -> Iterator[tuple[slice, Band]]:
        """Some rows at a time, so that what is worked out for a large band stays small."""
        return ((rows, self.part(rows)) for rows in strips(self.counts.shape, _STRIP_PIXELS))

    @cached_property
    def flags(self) -> Flags | None:
        """Garbled and stuck pixels, if there are any."""
        return find_flags(self.counts, self.counts < INVALID, min(len(self.table), INVALID))

    def share_of(self, flags: Flags | None) -> float:
        """The share of the pixels, fill aside, that a flag layer marks as damaged. Saturation is no damage."""
        if flags is None:
            return 0.0
        present = sum(np.count_nonzero(self.counts[rows] < INVALID) for rows in strips(self.counts.shape))
        damaged = sum(np.count_nonzero(flags[rows] & np.uint8(DAMAGE)) for rows in strips(flags.shape))
        return float(damaged / present)

    @cached_property
    def saturated_counts(self) -> Mask:
        """By count: whether it has a calibrated value, but lies beyond the `limits`."""
        calibrated = np.zeros(2**16, bool)
        calibrated[: min(len(self.table), INVALID)] = np.isfinite(self.table[:INVALID])
        return calibrated & ~self.usable_counts

    @cached_property
    def histogram(self) -> NDArray[np.int64]:
        return self._histogram_of(self.counts)

    def _histogram_of(self, counts: Counts) -> NDArray[np.int64]:
        """Of the pixels that are not flagged."""
        histogram = count_values(counts)
        if self.flags is not None:
            for rows in strips(counts.shape, 2**22):
                histogram -= np.bincount(counts[rows][self.flags[rows] > 0], minlength=len(histogram))
        return histogram

    @cached_property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest count that a measurement can have. Beyond lie saturation and the fill codes."""
        calibrated = np.flatnonzero(np.isfinite(self.table[:INVALID]))
        if not calibrated.size:
            return 1, 0
        low, high = int(calibrated[0]), int(calibrated[-1])
        seen = low + np.flatnonzero(self.histogram[low : high + 1])
        at_lowest, at_highest = piled_up(self.histogram[seen])
        if at_lowest:
            low = int(seen[0])
        if at_highest:
            high = int(seen[-1])
        return low + 1, high - 1

    @cached_property
    def usable_counts(self) -> Mask:
        """By count: whether it is a measurement with a calibrated value."""
        usable = np.zeros(2**16, bool)
        low, high = self.limits
        usable[low : high + 1] = np.isfinite(self.table[low : high + 1])
        return usable

    @property
    def population(self) -> NDArray[np.int64]:
        """The histogram of the usable pixels."""
        return self.histogram * self.usable_counts

    def field(self) -> Field:
        low, high = self.limits
        if self.usable_counts[low : high + 1].all():
            valid = (self.counts >= low) & (self.counts <= high)  # Much quicker than looking each count up.
        else:
            valid = self.usable_counts[self.counts]
        return bridged(Field.of(self.counts, valid if self.flags is None else valid & (self.flags == 0)))

    def calibrate(self, counts: Doubles | Counts) -> Doubles:
        whole = counts if counts.dtype == np.uint16 else np.rint(counts).clip(0, len(self.table))
        return self.table.astype(np.float64).take(whole.astype(np.intp), mode="clip")

    def value_per_count(self) -> float:
        """The table's slope at the band's median count, taken over many entries because neighbours tie."""
        median = int(np.searchsorted(np.cumsum(self.population), self.population.sum() / 2))
        near = np.flatnonzero(self.usable_counts)
        near = near[np.abs(near - median) <= 16]
        return abs(float(self.table[near[-1]] - self.table[near[0]])) / max(int(near[-1] - near[0]), 1)

    def rms_value_per_count(self) -> float:
        """The table's slope as an rms over the pixels, which turns an rms error in counts into one in its unit."""
        usable = np.flatnonzero(self.usable_counts)
        slope = slopes(np.where(self.usable_counts[: len(self.table)], self.table, np.nan))[usable].astype(np.float64)
        return float(np.sqrt(np.average(slope * slope, weights=self.histogram[usable])))

    def without(self, stripes: Floats, unit: float) -> Counts:
        """The counts less `unit * stripes`, rounded. Unusable and flagged pixels stay; no other becomes unusable."""
        out = np.empty_like(self.counts)
        low, high = self.limits
        in_parallel(_subtract, len(out), self.counts, stripes, np.float32(unit), np.float32(low), np.float32(high), out)
        if not self.usable_counts[low : high + 1].all():
            out = np.where(self.usable_counts[self.counts] & self.usable_counts[out], out, self.counts)
        return out if self.flags is None else np.where(self.flags, self.counts, out)

    def bias(self, corrected: Counts) -> float:
        """The change of the mean calibrated value."""
        usable = np.flatnonzero(self.usable_counts)
        moved = (self._histogram_of(corrected) - self.histogram)[usable]
        return float((moved * self.table[usable].astype(np.float64)).sum() / self.population.sum())

    def curvature_bias(self, amplitude: float) -> float:
        """By how much removing stripes of this rms in counts can move the mean, because the table is curved."""
        usable = np.flatnonzero(self.usable_counts)
        table, inner = (
            self.table[usable].astype(np.float64),
            np.clip(usable, usable[0] + amplitude, usable[-1] - amplitude),
        )
        below, middle, above = (np.interp(inner + shift, usable, table) for shift in (-amplitude, 0, amplitude))
        return float(np.average(middle - (below + above) / 2, weights=self.histogram[usable]))


@kernel
def count_values(counts: Counts) -> NDArray[np.int64]:
    """As `np.bincount`, which would first copy the counts into integers of four times their size."""
    histogram = np.zeros(2**16, np.int64)
    for count in counts.flat:
        histogram[count] += 1
    return histogram


@kernel
def _subtract(
    start: int,
    stop: int,
    counts: Counts,
    stripes: Floats,
    unit: np.float32,
    low: np.float32,
    high: np.float32,
    out: Counts,
) -> None:
    for row in range(start, stop):
        given, layer, line = counts[row], stripes[row], out[row]
        for column in range(len(line)):
            old = np.float32(given[column])
            new = np.rint(min(max(old - unit * layer[column], low), high))
            line[column] = np.int32(new if low <= old <= high else old)
