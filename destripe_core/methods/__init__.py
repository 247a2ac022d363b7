"""The table of methods. Each is a module of this package, imported when it is first asked for."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING

from pydantic import ValidationError

from destripe_core.messages import describe_problems, unknown
from destripe_core.methods.memory import NotEnoughMemory, check_memory

if TYPE_CHECKING:
    from destripe_core.methods.base import Method
    from destripe_core.models import Model

__all__ = ["DEFAULT_METHOD", "METHODS", "NotEnoughMemory", "check_memory", "find_method", "parse_parameters"]

DEFAULT_METHOD = "scanline"
METHODS = {
    "scanline": "Fits the detector pattern and the drift of each scan line, weighted by how quiet the scene is",
    "l1": "A sparse stripe layer with edge weights, by ADMM",
    "hmatv": "Histogram matching, then anisotropic total variation",
    "multiscale": "A hierarchical decomposition by a quadratic model",
    "adaptive_tv": "Each line's gain and offset, then spatially adaptive total variation; it smooths noise too",
    "histogram": "Matches each detector's histogram",
    "moment": "Matches each detector's mean and standard deviation",
    "wavelet": "Removes the wavelet details that lie along the lines",
    "wfaf": "Removes each line's trimmed mean from the wavelet details",
    "sld": "One offset for each line, under an edge-preserving prior",
    "utv": "Unidirectional total variation",
    "atv": "`hmatv` without the matching",
    "tv": "`adaptive_tv` with equal weights",
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise ValueError(unknown("method", name, METHODS))
    method: Method = import_module(f"{__name__}.{name}").METHOD
    return method


def parse_parameters(name: str, given: Mapping[str, object]) -> Model:
    """A method's parameters, checked, with its defaults filled in."""
    model = find_method(name).parameters
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise ValueError(f"method {name}: {describe_problems(error, model)}") from None
