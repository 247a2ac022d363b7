"""One band's detectors, given one by one, so that they can stay the same from granule to granule or change at will."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class DetectorArray:
    """From north to south, in the scene's units. Which of them draws an image's first line differs with the scan.

    Attributes:
        offsets: What each adds where the scene is at `level`.
        gains: What it adds for each unit by which the scene is above that.
        noise: The rms of its white noise, on top of the scene's.
    """

    offsets: tuple[float, ...]
    gains: tuple[float, ...]
    noise: tuple[float, ...]
    level: float = 0.0

    @classmethod
    def perfect(cls, detectors: int) -> DetectorArray:
        nothing = (0.0,) * detectors
        return cls(nothing, nothing, nothing)

    @classmethod
    def random(
        cls, detectors: int, offset: float, gain: float, level: float, rng: np.random.Generator
    ) -> DetectorArray:
        """With these rms. The highest offset comes first, as in a band's record."""
        drawn = rng.standard_normal((2, detectors))
        drawn = (drawn - drawn.mean(axis=1, keepdims=True)) / drawn.std(axis=1, keepdims=True)
        offsets, gains = np.roll(drawn, -drawn[0 if offset else 1].argmax(), axis=1) * [[offset], [gain]]
        return replace(cls.perfect(detectors), offsets=tuple(offsets), gains=tuple(gains), level=level)

    def worse(self, detector: int, *, offset: float = 0, gain: float = 0, noise: float = 0) -> DetectorArray:
        """With so much more on one detector, counted from 1."""
        if not 1 <= detector <= len(self.offsets):
            raise ValueError(f"there is no detector {detector}; they are numbered from 1 to {len(self.offsets)}")

        def plus(values: tuple[float, ...], more: float) -> tuple[float, ...]:
            return tuple(value + more * (number == detector) for number, value in enumerate(values, start=1))

        return DetectorArray(plus(self.offsets, offset), plus(self.gains, gain), plus(self.noise, noise), self.level)
