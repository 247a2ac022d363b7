"""What a solver, and so a method, has found."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from destripe_core.arrays import Field, Floats
from destripe_core.stripes.ripple import Ripple

DIVERGED = "the solver diverged"
# Stripes that can be evaluated on any rows of the whole image, though they may have been fitted to a sample of its
# columns. Given those rows' pixels on the scale of the fitted field, and which rows they are, it returns their stripes.
FittedStripes = Callable[[Field, slice], Floats]


@dataclass(frozen=True)
class Estimate:
    """The stripe layer, in the units of the field, and how the solver fared. Missing pixels hold any finite value.

    Attributes:
        chosen: The values of the parameters that were left unset.
        observed: What `scanline` solved the drift from, with the trust in each.
        drift: That part of its stripes, on [block, row].
        fitted: The same stripes for the whole image, which are needed if the field is a sample of it.
    """

    stripes: Floats
    iterations: int = 0
    converged: bool = True
    chosen: Mapping[str, float] = field(default_factory=dict)
    observed: tuple[tuple[Ripple, float], ...] = ()
    drift: Floats | None = None
    fitted: FittedStripes | None = None

    @property
    def diverged(self) -> bool:
        """Then the stripes are not all finite, and none of them may be used."""
        return not np.isfinite(self.stripes.sum())
