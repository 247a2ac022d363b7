"""Pixels that hold no measurement although they are not fill. They inform no estimate, and are never changed."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.arrays import Field, Mask
from destripe_core.faults.garbled import mark_garbled
from destripe_core.faults.roughness import measure_roughness
from destripe_core.faults.saturated import find_saturated
from destripe_core.faults.stuck import mark_stuck
from destripe_core.flags import Flag, Flags
from destripe_core.stripes.gaps import bridged


def find_flags(image: NDArray[Any], present: Mask, full_scale: float = np.inf) -> Flags | None:
    """The flag layer of an image of counts or of a field's values, or None if no pixel is flagged.

    Pixels that are not `present` must hold finite values, and are never flagged. `full_scale` is the range of the
    converter, if it is known. It exposes an image that is garbage throughout.
    """
    image, present = np.ascontiguousarray(image), np.ascontiguousarray(present)
    roughness = measure_roughness(image, present)
    flags = np.zeros(image.shape, np.uint8)  # Its pages cost nothing until they are written.
    garbled = mark_garbled(image, present, roughness, full_scale, flags, Flag.GARBLED)
    stuck = mark_stuck(image, present, roughness, flags, Flag.STUCK)
    return flags if garbled or stuck else None


def screened(image: NDArray[Any], valid: Mask) -> tuple[Field, Flags | None]:
    """A plain image as a field without the pixels that are flagged, and its flags."""
    field = Field.of(image, valid)
    flags = find_flags(field.values, field.valid)
    if (saturated := find_saturated(image, valid if flags is None else valid & (flags == 0))) is not None:
        flags = np.zeros(image.shape, np.uint8) if flags is None else flags
        flags[saturated] = Flag.SATURATED
    return bridged(field if flags is None else Field.of(image, valid & (flags == 0))), flags
