"""Detector stripes: made line by line, as the instrument makes them, then resampled onto the image grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from destripe_core.arrays import Doubles, Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.parallel.strips import strips
from destripe_core.simulation.array import DetectorArray
from destripe_core.simulation.faults import Faults
from destripe_core.upsampling import upsample_columns

# The wavelengths by which the true lines wander.
_WANDER_ROWS = (700, 1300, 2900)


@dataclass(frozen=True, kw_only=True)
class StripeModel:
    """What is wrong with the detectors. Amplitudes are rms, in the scene's units.

    Attributes:
        pattern: The offsets that repeat with every sweep.
        gain: The part of the pattern that follows the scene, at one standard deviation of its level.
        drift: Noise that is independent from line to line and slow along the line.
        slope: The drift's power falls as frequency ** -slope.
        resampling: How the ground segment maps lines to rows.
        wander: Rows by which the true lines stray from the geometry, smoothly down the image.
        bad_lines: How many single lines are far off.
        bad_line_offset: How far off those are.
        change_at: The share of the height after which the detectors have another pattern.
        curve: The part of the pattern that follows the square of the level.
        relative_gain: The rms of the detectors' gains about 1, on the scene's excess over its lowest value.
        faults: What else is wrong.
        array: Detectors that are given one by one, on top of the patterns that are drawn at random.
    """

    pattern: float = 0.0
    gain: float = 0.0
    drift: float = 0.0
    slope: float = 1.4
    resampling: Literal["nearest", "linear", "cubic"] = "cubic"
    wander: float = 0.0
    bad_lines: int = 0
    bad_line_offset: float = 0.0
    change_at: float | None = None
    curve: float = 0.0
    relative_gain: float = 0.0
    faults: Faults = field(default_factory=Faults)
    array: DetectorArray | None = None


def stripe_layer(scene: Floats, geometry: ScanGeometry, model: StripeModel, seed: int, scan_seed: int = 0) -> Floats:
    """The stripes that `model` adds to `scene`. Bands of one granule share `scan_seed`, and so their lines."""
    stripes, layer = Stripes(scene.shape, geometry, model, seed, scan_seed), np.empty(scene.shape, np.float32)
    levels = Levels.of(scene)
    for rows in strips(scene.shape):
        layer[rows] = stripes.on(rows, scene[rows], levels)
    return layer


class Levels(NamedTuple):
    """Of a whole scene, which the stripes that follow its level are measured against."""

    mean: float
    spread: float
    lowest: float

    @classmethod
    def of(cls, scene: Floats) -> Levels:
        values = scene[np.isfinite(scene)]
        return cls(values.mean(), max(float(values.std()), 1e-12), values.min()) if values.size else cls(0, 1, 0)


class Stripes:
    """One draw of a model's stripes, held on the scan lines and put onto the grid some rows at a time.

    For a large image, what varies along a line is drawn on one column in every `stride`, and interpolated.
    """

    def __init__(
        self, shape: tuple[int, ...], geometry: ScanGeometry, model: StripeModel, seed: int, scan_seed: int = 0,
        stride: int = 1,
    ) -> None:  # fmt: skip
        self._geometry, self._model, self._stride, self._columns = geometry, model, stride, shape[1]
        rng, scan = np.random.default_rng(seed), np.random.default_rng(scan_seed)
        self._wander_phases, self._origin = scan.uniform(0, 2 * np.pi, len(_WANDER_ROWS)), 0.0
        self._origin = np.floor(self._positions(slice(0, 1)).min()) - 4 - scan.integers(geometry.detectors)
        lines, width = int(self._positions(slice(shape[0] - 1, shape[0])).max()) + 5, -(-shape[1] // stride)

        def pattern(rms: float) -> Doubles:
            values = _detector_values(geometry.detectors, lines, rng)
            if model.change_at is not None:
                change = int(model.change_at * lines)
                values[change:] = _detector_values(geometry.detectors, lines, rng)[change:]
            return rms * values

        offsets = pattern(model.pattern)
        bad = rng.choice(lines, model.bad_lines, replace=False)
        offsets[bad] += model.bad_line_offset * rng.choice([-1, 1], model.bad_lines)
        varying = _drift(lines, width, model.slope, rng)
        varying *= model.drift
        self._offsets = self._prepared(offsets)
        self._gain = self._prepared(pattern(model.gain)) if model.gain or model.curve else None
        self._curve = self._prepared(pattern(model.curve)) if model.curve else None
        self._relative_gain = self._prepared(pattern(model.relative_gain)) if model.relative_gain else None
        if model.faults != Faults():
            varying += model.faults.on_lines(
                (lines, width), geometry.detectors, lambda: _drift(lines, width, model.slope, rng), rng
            )
        self._own_offsets = self._own_gains = None
        if array := model.array:
            if len(array.offsets) != geometry.detectors:
                raise ValueError(f"a sweep has {geometry.detectors} detectors here, not {len(array.offsets)}")
            self._own_offsets = self._prepared(np.resize(array.offsets, lines))
            self._own_gains = self._prepared(np.resize(array.gains, lines))
            if any(array.noise):
                varying += np.resize(array.noise, lines)[:, None] * rng.standard_normal((lines, width), np.float32)
        self._garbled = None
        if model.faults.garbled_lines:
            garbled = np.isin(np.arange(lines), rng.choice(lines, model.faults.garbled_lines, replace=False))
            varying += garbled[:, None] * rng.integers(1, 4095, (lines, width))
            self._garbled = self._prepared(garbled.astype(float))
        self._varying = self._prepared(varying) if varying.any() else None

    def on(self, rows: slice, scene: Floats, levels: Levels) -> Floats:
        """What they add to those rows of the scene."""
        coarse = self._positions(rows)
        taps = self._taps(upsample_columns(coarse, self._stride, self._columns))

        def on_grid(by_line: Floats) -> Floats:
            return np.asarray(sum(weight * by_line.take(line) for line, weight in taps))

        layer = on_grid(self._offsets)
        if (varying := self._varying) is not None:
            columns, coarse_taps = np.arange(varying.shape[1]), taps if self._stride == 1 else self._taps(coarse)
            parts = (weight * varying.take(line * len(columns) + columns) for line, weight in coarse_taps)
            layer += upsample_columns(np.asarray(sum(parts)), self._stride, self._columns)
        level = np.nan_to_num((scene - levels.mean) / levels.spread)
        if self._gain is not None:
            layer += level * on_grid(self._gain)
        if self._curve is not None:
            layer += np.minimum(level * level, 9) * on_grid(self._curve)
        if self._relative_gain is not None:
            layer += np.nan_to_num(scene - levels.lowest) * on_grid(self._relative_gain)
        if self._model.array and self._own_offsets is not None and self._own_gains is not None:
            layer += on_grid(self._own_offsets)
            layer += np.nan_to_num(scene - self._model.array.level) * on_grid(self._own_gains)
        if self._garbled is not None:
            layer -= np.nan_to_num(scene) * on_grid(self._garbled)
        return layer

    def _positions(self, rows: slice) -> Doubles:
        """The fractional line number under each pixel. Straight lines one row apart fall exactly on rows."""
        columns = (np.arange(-(-self._columns // self._stride)) + 0.5) * self._stride - 0.5
        scan_row = self._geometry.scan_row(np.arange(rows.start, rows.stop), columns)
        if reach := self._model.wander * math.sqrt(2 / 3):
            for wavelength, phase in zip(_WANDER_ROWS, self._wander_phases.tolist(), strict=True):
                # In single precision a sine takes a tenth of the time, and errs by a millionth of a row.
                scan_row += reach * np.sin(scan_row.astype(np.float32) * (2 * math.pi / wavelength) + phase)
        return scan_row / self._geometry.line_spacing - self._origin

    def _prepared(self, by_line: NDArray[np.floating]) -> Floats:
        """A cubic spline passes through the lines' values only if they are filtered first."""
        values = np.asarray(by_line, np.float32)
        if self._model.resampling == "cubic":
            ndimage.spline_filter1d(values, 3, axis=0, output=values)
        return values

    def _taps(self, position: Doubles) -> list[tuple[NDArray[np.intp], NDArray[np.floating]]]:
        """The lines that make each pixel, with their weights."""
        if self._model.resampling == "nearest":
            return [(np.rint(position).astype(np.intp), np.ones(1, np.float32))]
        below = position.astype(np.intp)
        t = (position - below).astype(np.float32)
        u = 1 - t
        if self._model.resampling == "linear":
            return [(below, u), (below + 1, t)]
        weights = u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t * t * t / 6
        return [(below + offset, weight) for offset, weight in enumerate(weights, start=-1)]


def _detector_values(detectors: int, lines: int, rng: np.random.Generator) -> NDArray[np.float64]:
    values = rng.standard_normal(detectors)
    values -= values.mean()
    return np.resize(values / max(values.std(), 1e-12), lines)


def _drift(lines: int, width: int, slope: float, rng: np.random.Generator) -> Floats:
    """Unit noise with a power-law spectrum, cut from longer lines so that its ends do not join up."""
    length = fft.next_fast_len(2 * width, real=True)
    frequency = fft.rfftfreq(length)
    amplitude = (np.hypot(frequency, 1 / 3000) ** (-slope / 2) * np.exp(-((frequency * 14) ** 4))).astype(np.float32)
    noise, squares = np.empty((lines, width), np.float32), 0.0
    for some in strips((lines, length)):
        white = rng.standard_normal((some.stop - some.start, length), dtype=np.float32)
        noise[some] = fft.irfft(fft.rfft(white) * amplitude, length)[:, :width]
        squares += float(np.square(noise[some]).sum(dtype=np.float64))
    noise /= np.sqrt(squares / noise.size - noise.mean(dtype=np.float64) ** 2)
    return noise
