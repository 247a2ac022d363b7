"""The ripple: what is left of an image after a second difference across its rows.

That removes most of a scene and little of a stripe. Each pixel is weighted by the inverse of the scene's local
variance, so clear sky counts and cloud hardly does, and the rows are reduced to means over blocks of columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from destripe_core.arrays import Doubles, Field, Floats, Mask
from destripe_core.kernels import in_parallel
from destripe_core.stripes.block_means import reduce_rows
from destripe_core.stripes.streets import find_streets, usual_on_rows

# The width of a block, in columns.
BLOCK = 16
# The ripple's variance for noise of variance 1 that is independent from row to row.
WHITE_GAIN = 1.5
# A gain error can make true stripes several times stronger in one place, and so their energy this many times.
_UNEVEN, _TILE_ROWS = 25.0, 16
# The factor on the weights in cloud streets. It is not 0, which would say that there are no data.
_IN_STREETS = 1e-5
# Evened weights approach this quantile of the plain ones.
_EVENED_QUANTILE = 0.9


@dataclass(frozen=True)
class Ripple:
    """Weighted block means, indexed [block, row], in the field's units. A weight of 0 marks a block with no data.

    Attributes:
        quietness: The sum of the pixels' inverse variances, and next to nothing in `streets`.
        weight: The same, less the patches whose ripple is far stronger than elsewhere on their rows.
        level: The mean of the scene itself.
        streets: Where the scene has waves of its own along the rows, if anywhere.
    """

    mean: Floats
    weight: Floats
    level: Floats
    quietness: Floats
    stride: int = 1
    streets: Mask | None = None

    def without(self, layer: Floats) -> Ripple:
        """The ripple of the image less a layer on [block, row]."""
        present = self.quietness > 0
        mean = (self.mean - second_difference(layer, self.stride)) * present
        weight = self.quietness * _evenness(mean, self.quietness)
        return Ripple(mean, weight, (self.level - layer) * present, self.quietness, self.stride, self.streets)

    @property
    def quiet_level(self) -> np.float32:
        """The scene's mean level, by the weights."""
        return np.float32((self.level * self.weight).sum() / max(float(self.weight.sum()), 1e-30))

    def as_gain(self, like: Ripple | None = None) -> Ripple:
        """Weighted to bring out stripes that grow with the level, which a quiet night side would drown.

        Such stripes are uneven along the rows, so no patch is left out for that. The levels are those of `like`.
        """
        other = like or self
        excess = other.level - other.quiet_level
        return replace(self, mean=self.mean * np.sign(excess), weight=self.quietness * np.abs(excess))

    def evened(self) -> Ripple:
        """With less trust in the quietest blocks.

        Where a few patches hold most of the weight, a peak is broad and raises the floor that it is measured against.
        """
        if not (present := self.weight[self.weight > 0]).size:
            return self
        return replace(self, weight=capped(self.weight, float(np.quantile(present, _EVENED_QUANTILE))))


@dataclass(frozen=True)
class Guide:
    """Another band of the same scene. `slope`, on [row // tile_rows, column], turns its ripple into ours."""

    field: Field
    slope: Floats
    tile_rows: int


_NO_GUIDE = Guide(Field(np.empty((0, 0), np.float32), np.empty((0, 0), bool), 0, 1), np.empty((0, 0), np.float32), 0)


def block_width(columns: int) -> int:
    """Narrow images get narrow blocks, so that there are enough to compare with each other."""
    return min(BLOCK, max(1, columns // 8))


def block_centres(columns: int) -> Doubles:
    width = block_width(columns)
    return np.arange(0, columns, width, dtype=np.float64) + (width - 1) / 2


def response(frequency: float | Doubles, stride: int = 1) -> Doubles:
    """The ripple of a wave of amplitude 1, at a frequency in cycles a row."""
    return np.asarray(1 - np.cos(2 * np.pi * frequency * stride))


def capped(weight: Floats, ceiling: float) -> Floats:
    """Weights that approach a ceiling: even a perfectly quiet block is only one draw of its line's drift."""
    return np.asarray(weight / (1 + weight * np.float32(1 / ceiling)))


def second_difference(values: Floats, stride: int) -> Floats:
    """The ripple's filter on [block, row], with zeros beyond the ends. It is its own adjoint."""
    out, half = values.astype(np.float32, order="C"), np.float32(0.5) * values
    out[:, stride:] -= half[:, :-stride]
    out[:, :-stride] -= half[:, stride:]
    return out


def measure_ripple(
    field: Field, *, stride: int = 1, destriped: bool = False, guide: Guide | None = None, like: Ripple | None = None
) -> Ripple:
    """Each row less the mean of the rows `stride` above and below it.

    The variance is judged along the rows, which stripes hardly touch. In a `destriped` field it is judged from the
    ripple itself, which also sees the edges that run along the rows. What a `guide` predicts is taken out.
    The levels and the cloud streets are measured, unless they are to be `like` those in another ripple of the scene.
    """
    quietness, mean, level = _block_means(field, (stride, stride), destriped, guide or _NO_GUIDE)
    level = like.level if like else level
    if (streets := like.streets if like else find_streets(mean, level, quietness > 0)) is not None:
        quietness[streets] *= _IN_STREETS
    weight = quietness if destriped else quietness * _evenness(mean, quietness)
    return Ripple(mean, weight, level, quietness, stride, streets)


def measure_steps(field: Field) -> tuple[Floats, Floats]:
    """Each row less the row above it, and the weight of that, on [block, row]."""
    weight, mean, _ = _block_means(field, (1, -1), False, _NO_GUIDE)
    return mean, weight


def _block_means(field: Field, reach: tuple[int, int], destriped: bool, guide: Guide) -> Floats:
    """Weight, mean and level. The mean is of each row less that of those `reach` above and below."""
    rows, columns = field.shape
    sums = np.empty((3, len(block_centres(columns)), rows), np.float32)
    guiding = guide.field.values, guide.field.valid, guide.slope, guide.tile_rows
    in_parallel(reduce_rows, rows, field.values, field.valid, *guiding, *reach, destriped, block_width(columns), sums)
    sums[1:] /= np.maximum(sums[0], np.float32(1e-30))
    return sums


def _evenness(mean: Floats, weight: Floats) -> Floats:
    """A factor on the weights, 1 / (1 + excess²), that leaves out what does not go on along the rows.

    The excess is a tile's mean square ripple over `_UNEVEN` times the lower quartile of that along the same rows.
    """
    starts = np.arange(0, mean.shape[1], _TILE_ROWS)
    count = np.add.reduceat(weight > 0, starts, axis=1, dtype=np.float32)
    energy = np.add.reduceat(np.square(mean), starts, axis=1)
    energy /= np.maximum(count, 1)
    usual = usual_on_rows(energy, count > 0)
    factor = 1 / (1 + (energy / (_UNEVEN * usual + 1)).astype(np.float64) ** 2)
    return np.repeat(np.maximum(factor, 1e-6).astype(np.float32), _TILE_ROWS, axis=1)[:, : mean.shape[1]]
