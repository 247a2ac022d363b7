"""The marks on pixels that hold no measurement, as a product stores them. `faults` finds such pixels."""

from __future__ import annotations

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.uint8]


class Flag(IntFlag):
    """The bits of a flag layer."""

    GARBLED = 1
    STUCK = 2
    CLIPPED = 4  # Saturated by a fault of its line.
    SATURATED = 8  # By the scene, so it is no damage.

    @property
    def meaning(self) -> str:
        return str(self.name).lower()


DAMAGE = Flag.GARBLED | Flag.STUCK | Flag.CLIPPED
