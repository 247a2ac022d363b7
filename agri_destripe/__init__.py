"""Destriping FY-4 AGRI granules from Python, and from other Prefect projects.

    outcome = agri_destripe.process(source, out)

The names in `__all__` are the public interface; the submodules are not. They load on first use, and only those that
are flows import Prefect.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

# Many Prefect projects have a `flows` of their own, so ours is imported under this name. A wheel holds its modules in
# this folder. In a checkout they lie beside it.
if not Path(__file__).with_name("library.py").exists():
    __path__.append(str(Path(__file__).parent.with_name("flows")))

if TYPE_CHECKING:
    from .library import (
        BandRecord,
        BandRefused,
        NeedsAttention,
        Outcome,
        SettingsError,
        Status,
        granule_flow,
        outcome_of,
        process,
    )
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES.get(name, ".library"), __name__), name)


__all__ = [
    "BandRecord", "BandRefused", "NeedsAttention", "Outcome", "SettingsError", "Status", "granule_flow", "outcome_of",
    "process",
]  # fmt: skip
_HOMES = {"granule_flow": ".orchestration.granule", "outcome_of": ".orchestration.results"}
