"""The ripple's spectrum across the scan lines, in which a detector pattern stands out as peaks.

    amplitude(f) = sum of weight * ripple * exp(-2πi f * scan row) / sum of weight

A *scan row* is the row at which a pixel's scan line crosses the middle of the disk, so a curved stripe has one value
of it. Frequencies are in cycles a scan row, and amplitudes in the field's units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from destripe_core.arrays import Doubles, Floats
from destripe_core.kernels import kernel
from destripe_core.stripes.ripple import Ripple, block_centres

# Curved lines cross the rows at every phase, so frequencies above half a cycle a row can be told from their aliases.
HIGHEST_FREQUENCY = 0.6
# Columns are summed in so many groups, each narrow enough for a small error of the tilt not to cancel its peak.
_GROUPS = 12
# Each group's profile is binned this finely across the lines, and padded to so many times its length.
_SAMPLES_PER_ROW, _PADDING = 4, 2


@dataclass(frozen=True)
class Spectrum:
    """Complex amplitudes, [group of columns, frequency], scaled so that their sum is the whole image's.

    Attributes:
        frequency: Cycles a scan row.
        columns: Each group's centre.
        resolution: The distance between independent frequencies.
        ceiling: The most power that counts towards a peak.
    """

    amplitude: NDArray[np.complex64]
    frequency: Doubles
    columns: Doubles
    resolution: float
    ceiling: Doubles | float = np.inf

    @cached_property
    def power(self) -> Doubles:
        """Averaged over the groups, so that it survives small errors in the geometry."""
        return np.asarray((np.abs(self.amplitude) ** 2).sum(axis=0, dtype=np.float64) * len(self.amplitude))

    @cached_property
    def floor(self) -> Doubles:
        """The local median of the power: the scene, the noise and the drift."""
        reach = max(0.025, 10 * self.resolution)
        knots = np.linspace(0, self.frequency[-1], 31)
        edges = np.searchsorted(self.frequency, [knots - reach, knots + reach])
        medians = [np.sort(self.power[low:high])[(high - low) // 2] for low, high in edges.T]
        return np.asarray(np.maximum(np.interp(self.frequency, knots, medians), 1e-9 * self.power.max() + 1e-30))

    @cached_property
    def ratio(self) -> Doubles:
        return np.asarray(np.minimum(self.power, self.ceiling) / self.floor)

    def ratio_everywhere(self) -> Doubles:
        """The power over the floor that three quarters of the groups with data reach, each against its own floor."""
        power = np.square(np.abs(self.amplitude)) / self.floor
        own = np.median(power, axis=1)
        has_data = own >= 1e-6 * own.max()
        return np.asarray(np.quantile(power[has_data] / np.maximum(own[has_data, None], 1e-30), 0.25, axis=0))

    def near(self, frequency: float, bins: float = 1.5) -> slice:
        """The frequencies within some resolution steps of one."""
        reach = bins * self.resolution
        low, high = np.searchsorted(self.frequency, [frequency - reach, frequency + reach])
        return slice(min(int(low), len(self.frequency) - 1), max(int(high), int(low) + 1))


def harmonics(period: float) -> range:
    """The harmonics that a sweep of `period` rows can hold: one for every two detectors."""
    return range(1, max(1, round(period) // 2) + 1)


def measure_spectrum(ripple: Ripple, scan_rows: Doubles, columns: int) -> Spectrum:
    blocks, rows = ripple.mean.shape
    group = np.arange(blocks) * min(_GROUPS, blocks) // blocks
    origin = float(scan_rows[:, 0].min())  # They rise down each block.
    length = fft.next_fast_len(int(scan_rows[:, -1].max() - origin + 2) * _SAMPLES_PER_ROW * _PADDING, real=True)
    profiles = np.zeros((group[-1] + 1, length), np.float32)
    _accumulate(ripple.mean, ripple.weight, scan_rows, origin, group, profiles)
    frequency = fft.rfftfreq(length, 1 / _SAMPLES_PER_ROW)
    frequency = frequency[frequency <= HIGHEST_FREQUENCY]
    total = float(np.einsum("br->b", ripple.weight).sum(dtype=np.float64))
    amplitude = fft.rfft(profiles)[:, : len(frequency)] / max(total, 1e-30)
    centres = np.bincount(group, block_centres(columns)) / np.bincount(group)
    return Spectrum(amplitude, frequency, centres, 1 / rows)


def measure_evened(ripple: Ripple, scan_rows: Doubles, columns: int) -> Spectrum:
    """With evened weights, which may narrow a peak but not raise it: what grows in the rough parts is cloud streets."""
    plain = measure_spectrum(ripple, scan_rows, columns)
    return replace(measure_spectrum(ripple.evened(), scan_rows, columns), ceiling=plain.power)


@kernel
def _accumulate(
    mean: Floats, weight: Floats, scan_rows: Doubles, origin: float, group: NDArray[np.int64], profiles: Floats
) -> None:
    """Each weighted ripple is shared between the two samples of its group's profile that it lies between."""
    last = profiles.shape[1] - 2.0
    for block in range(len(mean)):
        own = group[block]
        for row in range(mean.shape[1]):
            position = min(max((scan_rows[block, row] - origin) * _SAMPLES_PER_ROW, 0.0), last)
            place, value = np.uint32(position), weight[block, row] * mean[block, row]
            upper = value * np.float32(position - place)
            profiles[own, place] += value - upper
            profiles[own, place + 1] += upper
