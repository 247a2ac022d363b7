"""What every method takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from destripe_core.arrays import Floats
from destripe_core.detection import Analysis
from destripe_core.models import Model


@dataclass(frozen=True)
class Estimate:
    """The stripe layer, in the units of the field, and how the solver fared. Missing pixels hold any finite value."""

    stripes: Floats
    iterations: int = 0
    converged: bool = True


@dataclass(frozen=True)
class Method:
    """A method's module defines one of these, as `METHOD`."""

    parameters: type[Model]
    estimate: Callable[[Analysis, Any], Estimate]
