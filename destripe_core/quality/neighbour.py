"""How much of a correction was scene, by the evidence of another band.

Neighbouring bands see nearly the same scene through different detectors. So what a correction takes from one must not
show in the other. The bands do share their scan lines, and so the period of their patterns: the neighbour's own pattern
is taken out first. Nothing here depends on how a method models the drift.

All arrays are on [row, block], where a block is some adjacent columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.detection import Analysis
from destripe_core.stripes.ripple import block_width

# The slope between the two bands differs from cloud to cloud, so it is fitted in tiles of so many rows and blocks.
_TILE = (16, 2)
# Scene that is smoother along the rows than this many times the stripes' rms counts as fully quiet.
_QUIET = 4.0
# The rows over which the scene's roughness and level are averaged.
_LOCAL_ROWS = 5
_PLACES_IN_A_ROW, _PHASES = 4, 16


@dataclass(frozen=True)
class Neighbour:
    """Another band's view of the scene under an analysed band.

    Attributes:
        before: The block means of the analysed band.
        weight: High where its scene is quiet, and 0 where either band lacks data.
        scene: The part of its ripple that the neighbour shows too.
    """

    before: Floats
    weight: Floats
    scene: Doubles

    @classmethod
    def of(cls, analysis: Analysis, other: Field) -> Neighbour | None:
        """None if the other band is no evidence: it has no data in common with this one, or is a copy of it."""
        weight = _weights(analysis, other)
        # Faults of lines are no evidence: a sweep that went wrong may have done so in every band.
        sound = weight * _is_sound(analysis)[:, : weight.shape[1]]
        if not sound.any():
            return None
        before, means = _block_means(analysis.field.values), _block_means(other.values)
        if _is_copy(_ripple(before)[sound > 0], _ripple(means)[sound > 0]):
            return None
        theirs = _without_pattern(means, sound, analysis) * (sound > 0)
        slope = _tile_sums(weight * theirs * _ripple(before)) / (_tile_sums(weight * theirs * theirs) + 1e-12)
        rows, blocks = np.arange(weight.shape[0])[:, None], np.arange(weight.shape[1])
        return cls(before, weight, slope[rows // _TILE[0], blocks // _TILE[1]] * theirs)

    def scene_removed(self, after: Field) -> float:
        """The share of the removed ripple's power that the neighbour shows, less one standard error of that."""
        removed = _ripple(self.before - _block_means(after.values))
        shared = _tile_sums(self.weight * removed * self.scene)
        power = float(np.sum(self.weight * removed * removed, dtype=np.float64))
        return max(float(shared.sum() - np.linalg.norm(shared)), 0.0) / power if power else 0.0


def _weights(analysis: Analysis, other: Field) -> Floats:
    field = analysis.field
    usable = _blocks(field.valid & other.valid).all(axis=2)
    usable = ndimage.binary_erosion(usable, np.ones((3, 1), bool))
    steps = np.diff(_blocks(field.values), axis=2)
    roughness = np.einsum("rbc,rbc->rb", steps, steps) / max(steps.shape[2], 1)
    floor = (_QUIET * analysis.detection.amplitude / field.unit) ** 2 + field.unit**-2
    return np.asarray(usable / (ndimage.uniform_filter1d(roughness, _LOCAL_ROWS, axis=0) + floor), np.float32)


def _is_copy(ours: Floats, theirs: Floats) -> bool:
    """Whether two ripples are equal but for scale. Other detectors have other noise, so they never come this close."""
    a, b = ours.astype(np.float64), theirs.astype(np.float64)
    return bool(np.sum(a * b) ** 2 > (1 - 1e-7) * np.sum(a * a) * np.sum(b * b))


def _is_sound(analysis: Analysis) -> Mask:
    """Where no fault of lines touches the ripple."""
    if analysis.faults.layer is None:
        return np.ones(analysis.scan_rows.T.shape, bool)
    return np.asarray(ndimage.minimum_filter1d(analysis.faults.layer.T == 0, 3, axis=0))


def _without_pattern(means: Floats, weight: Floats, analysis: Analysis) -> Doubles:
    """The ripple less what goes along whole scan lines, and less a gain for each detector.

    A median along the line leaves a patch of cloud streets in, even one with the detectors' period.
    """
    scan_rows, usable = analysis.scan_rows.T[:, : means.shape[1]], weight > 0
    places = np.rint((scan_rows - scan_rows.min()) * _PLACES_IN_A_ROW).astype(np.intp)
    ripple = _less_medians(_ripple(means), places, usable)
    if not analysis.geometry.period:
        return ripple
    level = _less_medians(ndimage.uniform_filter1d(means, _LOCAL_ROWS, axis=0), places, usable)
    phases = np.floor(scan_rows / analysis.geometry.period * _PHASES).astype(np.intp) % _PHASES
    products, squares = (np.bincount(phases.ravel(), (weight * level * part).ravel()) for part in (ripple, level))
    return np.asarray(ripple - (products / (squares + 1e-12))[phases] * level)


def _less_medians(values: Floats, groups: NDArray[np.intp], usable: Mask) -> Doubles:
    """Each value less the median of the usable ones in its group."""
    chosen, labels = values[usable].astype(np.float64), groups[usable]
    ordered = chosen[np.argsort(labels * (np.ptp(chosen) + 1) + chosen)]
    sizes = np.bincount(labels, minlength=groups.max() + 1)
    middle = np.cumsum(sizes) - sizes + (sizes - 1) / 2
    return np.asarray(values - np.interp(middle, np.arange(len(ordered)), ordered)[groups])


def _blocks(image: NDArray[Any]) -> NDArray[Any]:
    """A view on [row, block, column]. Columns that fill no block are left out."""
    width = block_width(image.shape[1])
    return image[:, : image.shape[1] // width * width].reshape(len(image), -1, width)


def _block_means(image: Floats) -> Floats:
    blocks = _blocks(image)
    return np.asarray(np.einsum("rbc->rb", blocks) / blocks.shape[2])


def _ripple(means: Floats) -> Floats:
    """Each row less the mean of the two beside it."""
    return np.asarray(ndimage.correlate1d(means, [-0.5, 1, -0.5], axis=0))


def _tile_sums(values: Floats | Doubles) -> Doubles:
    for axis, size in enumerate(_TILE):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis=axis, dtype=np.float64)
    return np.asarray(values, np.float64)
