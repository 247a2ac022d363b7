"""The ripple: what is left of an image after a second difference across its rows.

That removes most of a scene and little of a stripe. Each pixel is weighted by the inverse of the scene's local
variance, so clear sky counts and cloud hardly does, and the rows are reduced to means over blocks of columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from destripe_core.analysis.streets import find_streets, usual_on_rows
from destripe_core.arrays import Doubles, Field, Floats, Mask, Pixels, quantile
from destripe_core.kernels import in_parallel, inline, inner, kernel
from destripe_core.vectors import LANES, eight_totals, store_whole

# In columns. The kernels take a block in one vector.
BLOCK = LANES
# The ripple's variance for noise of variance 1 that is independent from row to row.
WHITE_GAIN = 1.5
# Added to each local variance, so that a few equal neighbours do not earn a pixel boundless trust.
_VARIANCE_FLOOR = 0.3
# A gain error can make true stripes several times stronger in one place, and so their energy this many times.
_UNEVEN, _TILE_ROWS = 25.0, 16
# The factor on the weights in cloud streets. It is not 0, which would say that there are no data.
_IN_STREETS = 1e-5
# Evened weights approach this quantile of the plain ones.
_EVENED_QUANTILE = 0.9
# Results are transposed so many rows at a time, which fills whole cache lines.
_HELD_ROWS = 16
# The image is reduced in strips of so many rows, each only as wide as its data, which passes over most of space.
_STRIP_ROWS = 64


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
        return replace(self, weight=capped(self.weight, float(quantile(present, _EVENED_QUANTILE))))


@dataclass(frozen=True)
class Guide:
    """Another band of the same scene. `slope`, on [row // tile_rows, column], turns its ripple into ours."""

    field: Field
    slope: Floats
    tile_rows: int


_NO_GUIDE = Guide(Field(np.empty((0, 0), np.uint16), np.empty((0, 0), bool), 0, 1), np.empty((0, 0), np.float32), 0)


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
    out = values * np.float32(-2)
    out[:, stride:] += values[:, :-stride]
    out[:, :-stride] += values[:, stride:]
    out *= np.float32(-0.5)
    return out


def measure_ripple(
    field: Field, *, stride: int = 1, destriped: bool = False, guide: Guide | None = None, like: Ripple | None = None
) -> Ripple:
    """Each row less the mean of the rows `stride` above and below it.

    The variance is judged along the rows, which stripes hardly touch. In a `destriped` field it is judged from the
    ripple itself, which also sees the edges that run along the rows. What a `guide` predicts is taken out.
    The levels and the cloud streets are measured, unless they are to be `like` those in another ripple of the scene.
    """
    sums = _block_means(field, (stride, stride), destriped, guide, terms=2 if like else 3)
    quietness, mean, level = sums[0], sums[1], like.level if like else sums[2]
    if (streets := like.streets if like else find_streets(mean, level, quietness > 0)) is not None:
        quietness[streets] *= _IN_STREETS
    weight = quietness if destriped else quietness * _evenness(mean, quietness)
    return Ripple(mean, weight, level, quietness, stride, streets)


def measure_steps(field: Field) -> tuple[Floats, Floats]:
    """Each row less the row above it, and the weight of that, on [block, row]."""
    weight, mean = _block_means(field, (1, -1), False, None, terms=2)
    return mean, weight


def _block_means(field: Field, reach: tuple[int, int], destriped: bool, guide: Guide | None, terms: int) -> Floats:
    """Weight, mean and, as a third term, level. The mean is of each row less that of those `reach` above and below."""
    rows, columns = field.shape
    sums = np.zeros((terms, len(block_centres(columns)), rows), np.float32)
    guide = guide or _NO_GUIDE
    slope = guide.slope * guide.field.scaling[1]
    own, other = (field.pixels, field.valid.view(np.uint8), *field.scaling), guide.field
    guiding = (other.pixels, other.valid.view(np.uint8), slope, guide.tile_rows)
    in_parallel(_reduce, -(-rows // _STRIP_ROWS), *own, *guiding, *reach, destriped, block_width(columns), sums)
    return sums


def _evenness(mean: Floats, weight: Floats) -> Floats:
    """A factor on the weights, 1 / (1 + excess²), that leaves out what does not go on along the rows.

    The excess is a tile's mean square ripple over `_UNEVEN` times the lower quartile of that along the same rows.
    """
    starts = np.arange(0, mean.shape[1], _TILE_ROWS)
    energy, count = np.zeros((2, len(mean), len(starts)), np.float32)
    _tile_energies(mean, weight, energy, count)
    usual = usual_on_rows(energy, count > 0)
    factor = 1 / (1 + (energy / (_UNEVEN * usual + 1)).astype(np.float64) ** 2)
    return np.repeat(np.maximum(factor, 1e-6).astype(np.float32), _TILE_ROWS, axis=1)[:, : mean.shape[1]]


@kernel
def _tile_energies(mean: Floats, weight: Floats, energy: Floats, count: Floats) -> None:
    for block in range(len(mean)):
        for tile in range(energy.shape[1]):
            squares = present = np.float32(0)
            for row in range(tile * _TILE_ROWS, min((tile + 1) * _TILE_ROWS, mean.shape[1])):
                squares += mean[block, np.uint64(row)] ** 2
                present += np.float32(weight[block, np.uint64(row)] > 0)
            energy[block, tile], count[block, tile] = squares / max(present, np.float32(1)), present


@kernel
def _reduce(
    start: int, stop: int, values: Pixels, valid: Mask, origin: np.float32, scale: np.float32, guide: Pixels,
    guided: Mask, slope: Floats, tile_rows: int, up: int, down: int, destriped: bool, width: int, out: Floats,
) -> None:  # fmt: skip
    rows, columns = values.shape
    seen = np.empty(columns, np.uint8)
    for strip in range(start, stop):
        top, bottom = strip * _STRIP_ROWS, min((strip + 1) * _STRIP_ROWS, rows)
        seen[:] = 0
        for row in range(top, bottom):
            has = valid[row]
            for column in range(columns):
                seen[column] |= has[column]
        left, right = 0, columns
        while left < right and not seen[left]:
            left += 1
        while left < right and not seen[right - 1]:
            right -= 1
        if left < right:
            _reduce_strip(
                top, bottom, left // width, -(-right // width), values, valid, origin, scale, guide, guided, slope,
                tile_rows, up, down, destriped, width, out,
            )  # fmt: skip


@inner
def _reduce_strip(
    start: int, stop: int, first_block: int, end_block: int, values: Pixels, valid: Mask, origin: np.float32,
    scale: np.float32, guide: Pixels, guided: Mask, slope: Floats, tile_rows: int, up: int, down: int, destriped: bool,
    width: int, out: Floats,
) -> None:  # fmt: skip
    # The variance is taken over 3 × 5 pixels, so the strip has a margin, in whole blocks.
    margin = -(-3 // width)
    skipped = min(margin, first_block)
    left, right = (first_block - skipped) * width, min((end_block + margin) * width, values.shape[1])
    rows, columns, blocks = len(values), right - left, -(-(right - left) // width)
    # Three rows in turn of each quantity. Pixels are counted in bytes, of which a vector holds four times as many.
    ripple, energy = np.zeros((3, columns), np.float32), np.zeros((3, columns), np.float32)
    usable, present = np.zeros((3, columns), np.uint8), np.zeros((3, columns), np.uint8)
    energies, presents = np.zeros(columns + 4, np.float32), np.zeros(columns + 4, np.uint8)
    levels = np.empty(columns, np.float32)
    known, counts = np.zeros(columns, np.uint8), np.zeros(columns, np.uint8)
    trust, pending = np.zeros(blocks * width, np.float32), np.zeros((_HELD_ROWS, 3, blocks), np.float32)
    for row in range(start - 1, stop + 1):
        slot = (row + 3) % 3
        here, has_here, squares, counted = ripple[slot], usable[slot], energy[slot], present[slot]
        if up <= row < rows - max(down, 0):
            _all_three(valid[row - up, left:], valid[row, left:], valid[row + down, left:], has_here)
            _across(values[row - up, left:], values[row, left:], values[row + down, left:], scale, here)
            if tile_rows:
                _all_three(guided[row - up, left:], guided[row, left:], guided[row + down, left:], known)
                factor = slope[row // tile_rows, left:]
                _less_predicted(
                    guide[row - up, left:], guide[row, left:], guide[row + down, left:], known, factor, here
                )
        else:
            here[:], has_here[:] = 0, 0
        if destriped:
            for column in range(columns):
                squares[column] = np.float32(has_here[column]) * (here[column] ** 2 + np.float32(_VARIANCE_FLOOR))
        elif 0 <= row < rows:
            _along(values[row, left:right], valid[row, left:right], scale, squares, counted)
        else:
            squares[:], counted[:] = 0, 0
        if row <= start:
            continue
        _add_rows(energy, energies[2:])
        _add_rows(usable if destriped else present, presents[2:])
        here, has_here, scene = ripple[(row + 2) % 3], usable[(row + 2) % 3], values[row - 1, left:right]
        for column in range(columns):
            counts[column] = has_here[column] * _five(presents, column)
        for column in range(columns):
            trust[column] = np.float32(counts[column]) / (_five(energies, column) + np.float32(1e-6))
        held = (row - 1 - start) % _HELD_ROWS + 1
        sums = pending[held - 1]
        block_sums(trust, width, sums[0])
        _weighted_block_sums(trust, here, width, sums[1])
        if len(out) > 2:
            for column in range(columns):
                levels[column] = (np.float32(scene[column]) - origin) * scale
            _weighted_block_sums(trust, levels, width, sums[2])
        for term in range(1, len(out)):
            total, weight = sums[term], sums[0]
            for block in range(len(total)):
                total[block] /= max(weight[block], np.float32(1e-30))
        if held == _HELD_ROWS or row == stop:
            for term in range(len(out)):
                for block in range(end_block - first_block):
                    for at in range(held):
                        place = np.uint64(first_block + block), np.uint64(row - held + at)
                        out[term, place[0], place[1]] = pending[at, term, np.uint64(skipped + block)]


@inline
def _all_three(above: Mask, here: Mask, below: Mask, out: Mask) -> None:
    for column in range(len(out)):
        out[column] = above[column] & here[column] & below[column]


@inline
def _across(above: Pixels, here: Pixels, below: Pixels, scale: np.float32, ripple: Floats) -> None:
    for column in range(len(ripple)):
        ripple[column] = scale * _second_difference(above[column], here[column], below[column])


@inline
def _less_predicted(above: Pixels, here: Pixels, below: Pixels, known: Mask, slope: Floats, ripple: Floats) -> None:
    for column in range(len(ripple)):
        guides = _second_difference(above[column], here[column], below[column])
        ripple[column] -= np.float32(known[column]) * slope[column] * guides


@inline
def _second_difference(above: float, here: float, below: float) -> np.float32:
    return np.float32(here) - np.float32(0.5) * (np.float32(above) + np.float32(below))


@inline
def _along(values: Pixels, valid: Mask, scale: np.float32, energy: Floats, present: Mask) -> None:
    for column in range(len(values) - 1):
        present[column] = valid[column] & valid[column + 1]
    for column in range(len(values) - 1):
        step = scale * (np.float32(values[column + 1]) - np.float32(values[column]))
        energy[column] = np.float32(present[column]) * (np.float32(0.5) * step * step + np.float32(_VARIANCE_FLOOR))


@inline
def _add_rows(rows: Floats, out: Floats) -> None:
    for column in range(rows.shape[1]):
        out[column] = rows[0, column] + rows[1, column] + rows[2, column]


@inline
def _five(line: Floats, first: int) -> np.float32:
    return line[first] + line[first + 1] + line[first + 2] + line[first + 3] + line[first + 4]  # type: ignore[no-any-return]


@inline
def _weighted_block_sums(weight: Floats, line: Floats, width: int, out: Floats) -> None:
    """`line` may end within the last block."""
    done = len(line) // BLOCK if width == BLOCK and len(line) >= 8 * BLOCK else 0
    for block in range(0, done, 8):
        first = min(block, done - 8)
        store_whole(out, first, eight_totals(weight, line, first * BLOCK))
    for block in range(done, len(out)):
        total = np.float32(0)
        for column in range(block * width, min((block + 1) * width, len(line))):
            total += weight[column] * line[column]
        out[block] = total


@inline
def block_sums(line: Floats, width: int, out: Floats) -> None:
    """Numba's cache does not see edits here: after one, touch the files that use it."""
    if width == BLOCK and len(out) >= 8:
        for block in range(0, len(out), 8):
            first = min(block, len(out) - 8)
            store_whole(out, first, eight_totals(line, None, first * BLOCK))
    else:
        for block in range(len(out)):
            # Not `.sum()`: loading a kernel that calls it imports all of SciPy's linear algebra, which takes 0.2 s.
            total = np.float32(0)
            for value in line[block * width : (block + 1) * width]:
                total += value
            out[block] = total
