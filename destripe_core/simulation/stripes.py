"""Detector stripes: made line by line, as the instrument makes them, then resampled onto the image grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from destripe_core.arrays import Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.simulation.faults import Faults

_SPLINE_ORDER = {"nearest": 0, "linear": 1, "cubic": 3}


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


def stripe_layer(scene: Floats, geometry: ScanGeometry, model: StripeModel, seed: int, scan_seed: int = 0) -> Floats:
    """The stripes that `model` adds to `scene`. Bands of one granule share `scan_seed`, and so their lines."""
    rng = np.random.default_rng(seed)
    position = _line_positions(scene.shape, geometry, model.wander, np.random.default_rng(scan_seed))
    lines, width = int(position.max()) + 5, scene.shape[1]

    def pattern(rms: float) -> NDArray[np.float64]:
        values = _detector_values(geometry.detectors, lines, rng)
        if model.change_at is not None:
            change = int(model.change_at * lines)
            values[change:] = _detector_values(geometry.detectors, lines, rng)[change:]
        return rms * values

    offsets = pattern(model.pattern)
    bad = rng.choice(lines, model.bad_lines, replace=False)
    offsets[bad] += model.bad_line_offset * rng.choice([-1, 1], model.bad_lines)
    layer = _on_grid(offsets[:, None] + model.drift * _drift(lines, width, model.slope, rng), position, model)

    def by_line(values: NDArray[np.float64]) -> Floats:
        return _on_grid(np.repeat(values[:, None], width, axis=1), position, model)

    if model.gain or model.curve:
        level = np.nan_to_num((scene - np.nanmean(scene)) / max(float(np.nanstd(scene)), 1e-12))
        layer += level * by_line(pattern(model.gain))
        if model.curve:
            layer += np.minimum(level * level, 9) * by_line(pattern(model.curve))
    if model.relative_gain:
        layer += np.nan_to_num(scene - np.nanmin(scene)) * by_line(pattern(model.relative_gain))
    if (faults := model.faults) != Faults():
        added = faults.on_lines((lines, width), geometry.detectors, lambda: _drift(lines, width, model.slope, rng), rng)
        layer += _on_grid(added, position, model)
    if faults.garbled_lines:
        garbled = np.isin(np.arange(lines), rng.choice(lines, faults.garbled_lines, replace=False)).astype(float)
        garbage = garbled[:, None] * rng.integers(1, 4095, (lines, width))
        layer += _on_grid(garbage, position, model) - np.nan_to_num(scene) * by_line(garbled)
    return layer


def _line_positions(
    shape: tuple[int, ...], geometry: ScanGeometry, wander: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    """The fractional line number under each pixel. Straight lines one row apart fall exactly on rows."""
    scan_row = geometry.scan_row(np.arange(shape[0]), np.arange(shape[1]))
    for wavelength in (700, 1300, 2900):
        scan_row += wander * np.sqrt(2 / 3) * np.sin(2 * np.pi * scan_row / wavelength + rng.uniform(0, 2 * np.pi))
    position = scan_row / geometry.line_spacing
    return np.asarray(position - np.floor(position.min()) + 4 + rng.integers(geometry.detectors))


def _detector_values(detectors: int, lines: int, rng: np.random.Generator) -> NDArray[np.float64]:
    values = rng.standard_normal(detectors)
    values -= values.mean()
    return np.resize(values / max(values.std(), 1e-12), lines)


def _drift(lines: int, width: int, slope: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Unit noise with a power-law spectrum, cut from longer lines so that its ends do not join up."""
    length = fft.next_fast_len(2 * width, real=True)
    frequency = fft.rfftfreq(length)
    amplitude = np.hypot(frequency, 1 / 3000) ** (-slope / 2) * np.exp(-((frequency * 14) ** 4))
    noise = fft.irfft(fft.rfft(rng.standard_normal((lines, length), dtype=np.float32)) * amplitude, length)[:, :width]
    return np.asarray(noise / noise.std())


def _on_grid(lines: NDArray[np.float64], position: NDArray[np.float64], model: StripeModel) -> Floats:
    order = _SPLINE_ORDER[model.resampling]
    if order == 0:
        return np.take_along_axis(lines, np.rint(position).astype(np.intp), axis=0).astype(np.float32)
    below = position.astype(np.intp)
    t = (position - below).astype(np.float32)
    taps: dict[int, NDArray[np.floating]]
    if order == 1:
        taps = {0: 1 - t, 1: t}
    else:
        lines = ndimage.spline_filter1d(lines, 3, axis=0)
        u = 1 - t
        taps = {-1: u**3 / 6, 0: 2 / 3 - t * t * (1 - t / 2), 1: 2 / 3 - u * u * (1 - u / 2), 2: t**3 / 6}
    layer = np.zeros(position.shape, np.float32)
    for offset, weight in taps.items():
        layer += weight * np.take_along_axis(lines, below + offset, axis=0)
    return layer
