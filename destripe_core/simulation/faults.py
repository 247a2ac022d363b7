"""Faults beyond steady stripes, made on the scan lines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from destripe_core.arrays import Doubles, Floats


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Sizes are in the scene's units, and rms unless they are offsets.

    Attributes:
        detector_drift: One detector drifts by this much more.
        jump: One detector switches between two levels this far apart, about every `jump_columns`.
        burst: `burst_lines` adjacent lines drift by this much more.
        stretches: How many parts of single lines are off, each by 0.6 to 1.4 times `stretch_offset`.
        sweep_offset: One whole sweep is off by this much.
        sweep_drift: Drift that all the lines of a sweep share.
        detector_noise: White noise on one detector.
        interference: A wave of `interference_columns` along every line, with a phase of its own on each.
        garbled_lines: How many lines hold random 12-bit counts in place of the scene.
    """

    detector_drift: float = 0.0
    jump: float = 0.0
    jump_columns: float = 350.0
    burst: float = 0.0
    burst_lines: int = 60
    stretches: int = 0
    stretch_offset: float = 0.0
    sweep_offset: float = 0.0
    sweep_drift: float = 0.0
    detector_noise: float = 0.0
    interference: float = 0.0
    interference_columns: float = 21.0
    garbled_lines: int = 0

    def on_lines(
        self, shape: tuple[int, int], detectors: int, drift: Callable[[], Floats], rng: np.random.Generator
    ) -> Doubles:
        """What they add on [line, column], garbage aside. `drift` draws unit drift of that shape."""
        (lines, width), added = shape, np.zeros(shape)
        line = np.arange(lines)[:, None]
        chosen = line % detectors == rng.integers(detectors)
        if self.detector_drift:
            added += self.detector_drift * chosen * drift()
        if self.jump:
            switches = np.cumsum(rng.random(shape) < 1 / self.jump_columns, axis=1) + rng.integers(2, size=(lines, 1))
            added += self.jump * chosen * (switches % 2 - 0.5)
        if self.burst:
            first = rng.integers(max(lines - self.burst_lines, 1))
            added += self.burst * ((line >= first) & (line < first + self.burst_lines)) * drift()
        for _ in range(self.stretches):
            length = int(rng.uniform(160, max(0.4 * width, 200)))
            first = rng.integers(max(width - length, 1))
            offset = self.stretch_offset * rng.uniform(0.6, 1.4) * rng.choice([-1, 1])
            added[rng.integers(lines), first : first + length] += offset
        if self.sweep_offset:
            added += self.sweep_offset * (line // detectors == int(rng.uniform(0.15, 0.85) * lines) // detectors)
        if self.sweep_drift:
            added += self.sweep_drift * drift()[line[:, 0] // detectors]
        if self.detector_noise:
            added += self.detector_noise * chosen * rng.standard_normal(shape)
        if self.interference:
            turns = np.arange(width) / self.interference_columns + rng.random((lines, 1))
            added += self.interference * np.sqrt(2) * np.sin(2 * np.pi * turns)
        return added
