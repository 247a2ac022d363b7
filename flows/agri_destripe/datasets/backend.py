"""The engine "agri_destripe" of `xarray.open_dataset`. xarray imports this whenever it opens anything."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import xarray
from xarray.backends import BackendEntrypoint


class AgriBackend(BackendEntrypoint):
    """Opens an FY-4 AGRI L1 granule with its stripes removed, or a product of agri-destripe. It writes no product.

    `config` and `settings` are those of `agri_destripe.process`, and are refused for a product. The other options are
    those of `xarray.decode_cf`.
    """

    description = "FY-4 AGRI Level-1 granules, destriped"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        config: str | os.PathLike[str] | None = None,
        settings: Mapping[str, object] | None = None,
        mask_and_scale: bool = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: bool | Literal["coordinates", "all"] = True,
        concat_characters: bool = True,
        use_cftime: bool | None = None,
    ) -> xarray.Dataset:
        # Imported here, so that a program which opens other files with xarray does not wait for them.
        from ..settings import load_settings
        from .cf import as_dataset, variables_of
        from .dask_names import named_by_content
        from .grid import with_satellite_index
        from .loading import load_bands

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise TypeError(f"this engine takes a path or an s3:// URI, not a {type(filename_or_obj).__name__}")
        in_force = load_settings(None if config is None else Path(config), **(settings or {}))
        loaded = load_bands(os.fspath(filename_or_obj), in_force, has_own_settings=bool(config or settings))
        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        dropped |= {name for band in loaded.bands if band.channel.name in dropped for name in variables_of(band)}
        dataset = xarray.decode_cf(
            as_dataset(loaded),
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            decode_coords=decode_coords,
            concat_characters=concat_characters,
            use_cftime=use_cftime,
        )
        return named_by_content(with_satellite_index(dataset).drop_vars(dropped, errors="ignore"))
