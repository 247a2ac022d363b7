"""The drift's statistics: its spectrum along a line, and its variance on each line.

*Drift* is the part of the stripes that is new on every scan line and changes slowly along it, as the 1/f noise of a
detector does. It is modelled as Gaussian, and independent from line to line. Sizes are in the field's units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from destripe_core.arrays import Doubles, Mask
from destripe_core.stripes.excess_variance import line_variances
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.persistence import Persistence, measure_persistence, power_law
from destripe_core.stripes.ripple import Ripple, capped

# A large scene makes the faintest streakiness certain. So drift must also be a real share of the ripple, and not
# vanish in the noise of single pixels, which is about one unit of the field.
_SIGNIFICANCE, _CORRELATION, _LEAST_UNITS = 4.0, 0.1, 0.35
# Standard errors of drift from which it is worth fitting in a band that is being corrected anyway.
_WORTH_FITTING = 2.5


@dataclass(frozen=True)
class Drift:
    """A cosine mode along a line has the variance `spectrum[mode] * variance[line]`, in the field's units squared.

    Attributes:
        spectrum: Its mean is 1.
        restless: By line: whether it drifts far more than the others.
        power: The mean variance over the image.
    """

    persistence: Persistence
    spectrum: Doubles
    variance: Doubles
    restless: Mask
    power: float

    @property
    def is_certain(self) -> bool:
        """Enough by itself to call an image striped."""
        seen = self.persistence
        everywhere = seen.significance >= _SIGNIFICANCE and seen.correlation >= _CORRELATION
        return bool(self.restless.any()) or (everywhere and self.power >= _LEAST_UNITS**2)

    @property
    def is_worth_fitting(self) -> bool:
        return bool(self.restless.any()) or (self.persistence.significance >= _WORTH_FITTING and self.power > 0)


def measure_drift(ripple: Ripple, lines: LineMap, detectors: int, faulty: Mask) -> Drift:
    """From a ripple without the pattern and the faults. `faulty` marks the lines that had a fault."""
    persistence = measure_persistence(ripple.mean, ripple.weight, lines)
    spectrum = persistence.drift_spectrum(len(ripple.mean))
    power = float(spectrum.mean())
    values, trust = lines.sampled(ripple.mean, capped(ripple.weight, 100 / (power + 1)))
    variance, restless = line_variances(values, trust, detectors, lines.kept_power, faulty)
    if not restless.any():
        shape = spectrum / power if power else power_law(len(spectrum))
        return Drift(persistence, shape, np.full(lines.lines, power), restless, power)
    # The measured spectrum is the calm lines', or mere noise. Restless lines may do anything, so the law is mixed in.
    shape = (spectrum / power + power_law(len(spectrum))) / 2 if power else power_law(len(spectrum))
    # The variances were measured two blocks apart, where the fastest modes have faded.
    variance = variance / float(np.mean(shape * np.cos(2 * np.pi * np.arange(len(shape)) / len(shape))))
    variance[~restless] = np.minimum(variance[~restless], power)
    return Drift(persistence, shape, variance, restless, float(np.average(variance, weights=(trust > 0).sum(axis=0))))
