"""The engine "agri_destripe" of `xarray.open_dataset`. xarray imports this whenever it opens anything."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray
from xarray.backends import BackendEntrypoint


class AgriBackend(BackendEntrypoint):
    """Opens an FY-4 AGRI L1 granule with its stripes removed, or a product of agri-destripe. It writes no product.

    `config` and `settings` are those of `agri_destripe.process`.
    """

    description = "FY-4 AGRI Level-1 granules, destriped"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        config: str | os.PathLike[str] | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> xarray.Dataset:
        from ..settings import load_settings
        from .cf import as_dataset
        from .loading import load_bands

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise TypeError(f"this engine takes a path or an s3:// URI, not a {type(filename_or_obj).__name__}")
        in_force = load_settings(None if config is None else Path(config), **(settings or {}))
        dataset = as_dataset(load_bands(os.fspath(filename_or_obj), in_force))
        dropped = [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or ())
        return dataset.drop_vars([*dropped, *(f"{name}_flags" for name in dropped)], errors="ignore")
