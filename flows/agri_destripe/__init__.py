"""Destriping FY-4 AGRI granules from Python, and from other Prefect projects.

    outcome = agri_destripe.process(source, out)

The names in `__all__` are the public interface; the submodules are not. They load on first use, and only those that
are flows import Prefect.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from destripe_core.records import BandRecord

    from .datasets.means import error_of_mean
    from .library import process
    from .orchestration.granule import granule_flow
    from .orchestration.results import outcome_of
    from .outcome import BandRefused, NeedsAttention, Outcome, Status
    from .settings import SettingsError
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES.get(name, ".outcome"), __name__), name)


__all__ = [
    "BandRecord", "BandRefused", "NeedsAttention", "Outcome", "SettingsError", "Status", "error_of_mean",
    "granule_flow", "outcome_of", "process",
]  # fmt: skip
_HOMES = {
    "error_of_mean": ".datasets.means",
    "process": ".library",
    "granule_flow": ".orchestration.granule",
    "outcome_of": ".orchestration.results",
    "SettingsError": ".settings",
    "BandRecord": "destripe_core.records",
}
