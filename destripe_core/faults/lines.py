"""All the faults of lines that can be subtracted as they are, in one layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from destripe_core.arrays import Field, Floats, Mask
from destripe_core.faults.matching import Stretch
from destripe_core.faults.noise import drift_of_sweeps
from destripe_core.faults.offsets import fit_offsets, is_suspect
from destripe_core.faults.stretches import find_stretches
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.pattern import Pattern
from destripe_core.stripes.ripple import Ripple, measure_steps, second_difference

# An offset must be this many times the drift along its own line. A line that jumps has none to speak of.
# That saves up to 1.3 dB where a detector is restless.
_STEADINESS = 2.5
# A fault is measured against the lines around it. Where every sweep drifts, those are off too, and taking that drift
# for faults adds error and hides the drift from the stated one. So a fault must then be this many times its rms.
_BEYOND_SWEEPS = 6.0


@dataclass(frozen=True)
class LineFaults:
    """Whole lines and stretches that are off.

    Attributes:
        layer: Their offsets on [block, row]; None if there are none.
        touched: By line: whether any fault lies on it.
        power: The layer's mean square.
        variance_left: What stretches may leave on [block, row], with those too doubtful to be in the layer.
    """

    layer: Floats | None
    touched: Mask
    whole_lines: int = 0
    stretches: int = 0
    power: float = 0.0
    variance_left: Floats | None = None


def find_line_faults(field: Field, ripple: Ripple, pattern: Pattern, lines: LineMap, detectors: int) -> LineFaults:
    """`ripple` is the field's own. The pattern may have been fitted without the faults."""
    steps, trust = measure_steps(field)
    steps[:, 1:] -= np.diff(pattern.stripe, axis=1)
    present = ripple.quietness > 0
    residual = (ripple.mean - second_difference(pattern.stripe, 1)) * present
    values, weight = lines.sampled(residual, ripple.quietness)

    offsets, on_lines = np.zeros(lines.lines), np.zeros(values.shape, np.float32)
    if is_suspect(values, weight, detectors):
        offsets = fit_offsets(steps, trust, lines)
    if offsets.any():
        on_lines[:] = offsets
        left = (residual - second_difference(lines.to_rows(on_lines), 1)) * present
        offsets[np.abs(offsets) <= _STEADINESS * _drift_along(lines.to_lines(left), weight)] = 0
        on_lines[:] = offsets
        steps[:, 1:] -= np.diff(lines.to_rows(on_lines), axis=1)

    likely = find_stretches(*lines.sampled(steps * (trust > 0), trust))
    # Any large scene has doubtful matches. They are likely to be faults only in a band that has a certain one.
    if not any(stretch.is_certain for stretch in likely):
        likely = []
    if likely or offsets.any():
        sweeps = drift_of_sweeps(field, pattern.stripe, replace(ripple, mean=residual), lines, detectors)
        least = _BEYOND_SWEEPS * sweeps**0.5
        offsets[np.abs(offsets) < least] = 0
        on_lines[:] = offsets
        likely = [stretch for stretch in likely if np.abs(stretch.profile).max() >= least]
    removable = [stretch for stretch in likely if stretch.is_removable]
    touched = offsets != 0
    for stretch in removable:
        on_lines[:, stretch.lines] += np.outer(stretch.cover, stretch.profile).astype(np.float32)
        touched[stretch.lines] |= np.abs(stretch.profile) > 0.3 * np.abs(stretch.profile).max()

    if not touched.any():
        return LineFaults(None, touched)
    layer = lines.to_rows(on_lines)
    power = float(np.square(layer[present]).mean(dtype=np.float64))
    whole_lines = int(np.count_nonzero(offsets))
    return LineFaults(layer, touched, whole_lines, len(removable), power, _variance_left(likely, lines))


def _variance_left(stretches: list[Stretch], lines: LineMap) -> Floats | None:
    if not stretches:
        return None
    on_lines = np.zeros((len(lines.position), lines.lines), np.float32)
    for stretch in stretches:
        on_lines[:, stretch.lines] += stretch.variance_left
    return lines.to_rows(on_lines).clip(0)


def _drift_along(ripple: Floats, weight: Floats) -> Floats:
    """The rms of what persists in each line's ripple."""
    trust = np.sqrt(weight[2:] * weight[:-2])
    covariance = (trust * ripple[2:] * ripple[:-2]).sum(axis=0) / np.maximum(trust.sum(axis=0), 1e-30)
    return np.asarray(np.sqrt(np.maximum(covariance, 0)))
