"""Stripe detection and correction for scanner images.

The names in `__all__` are the public interface; the submodules are not. They load on first use, so that the command
line does not wait for the compiler to print its help.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from destripe_core.agri.instrument import agri_geometry
    from destripe_core.api import Destriped, destripe, detect
    from destripe_core.geometry import ScanGeometry
    from destripe_core.records import Detection

__version__ = "0.3.0"
__all__ = ["Destriped", "Detection", "ScanGeometry", "agri_geometry", "destripe", "detect"]

_HOMES = {"agri_geometry": "agri.instrument", "Detection": "records", "ScanGeometry": "geometry"}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
