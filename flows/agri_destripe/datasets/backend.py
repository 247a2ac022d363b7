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

    No pixel is read until it is needed. A granule's band is corrected then, in a temporary folder that `close` removes.

    `bands`, such as ["C09", "C13"], leaves out the others. `calibration` is "counts" or "radiance", in place of kelvin
    and reflectance. `config` and `settings` are those of `agri_destripe.process`, and are refused for a product. The
    other options are those of `xarray.decode_cf`.
    """

    description = "FY-4 AGRI Level-1 granules, destriped"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        bands: str | Iterable[str] | None = None,
        calibration: Literal["counts", "radiance"] | None = None,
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
        from destripe_core.agri.instrument import band_name

        from ..settings import load_settings
        from .calibration import CALIBRATIONS
        from .cf import as_dataset, with_outcomes
        from .grid import with_satellite_index
        from .loading import open_bands

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise TypeError(f"this engine takes a path or an s3:// URI, not a {type(filename_or_obj).__name__}")
        if calibration not in CALIBRATIONS:
            raise ValueError(
                f'calibration is "counts", "radiance", or None for kelvin and reflectance; not {calibration!r}'
            )
        in_force = load_settings(None if config is None else Path(config), **(settings or {}))
        location, has_own_settings = os.fspath(filename_or_obj), bool(config or settings)
        opened = open_bands(location, in_force, calibration, masked=mask_and_scale, has_own_settings=has_own_settings)
        present = {band.channel.name for band in opened.bands}
        wanted = present if bands is None else {band_name(band) for band in _listed(bands)}
        if missing := sorted(wanted - present):
            raise ValueError(f"{location} has no {' or '.join(missing)}, only {', '.join(sorted(present))}")
        dropped = set(_listed(drop_variables or ()))
        kept = {band: units for band, units in opened.bands.items() if band.channel.name in wanted - dropped}
        for band in kept:
            if band.is_known():
                band.warn_if_refused(band.record())
        dataset = xarray.decode_cf(
            as_dataset(opened.header, kept),
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            decode_coords=decode_coords,
            concat_characters=concat_characters,
            use_cftime=use_cftime,
        )
        dataset = with_outcomes(with_satellite_index(dataset).drop_vars(dropped, errors="ignore"), kept)
        dataset.set_close(opened.source.close)
        return dataset


def _listed(names: str | Iterable[str]) -> Iterable[str]:
    return [names] if isinstance(names, str | int) else names
