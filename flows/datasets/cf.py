"""Loaded bands as a dataset under the CF conventions, on the geostationary grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

import destripe_core
from destripe_core.agri.errors import BadGranule
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import INVALID
from destripe_core.agri.projection import pixel_angles
from destripe_core.faults.flags import Flag
from destripe_core.records import BandOutcome

from .loading import Loaded, LoadedBand

_DIMENSIONS, _GRID = ("y", "x"), "geostationary"
_OF_THE_RECORD = (
    "method", "amplitude_kelvin", "amplitude_reflectance", "error_left_counts", "error_left_kelvin",
    "error_left_reflectance",
)  # fmt: skip


class _Calibrated(BackendArray):
    """Counts that are looked up in their table when they are asked for, since floats take twice the memory."""

    def __init__(self, counts: NDArray[np.uint16], table: NDArray[np.float32]) -> None:
        self._counts, self._table = counts, np.full(2**16, np.nan, np.float32)
        self._table[: min(len(table), INVALID)] = table[:INVALID]
        self.shape, self.dtype = counts.shape, self._table.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        def look_up(basic: tuple[Any, ...]) -> NDArray[np.float32]:
            return np.asarray(self._table[self._counts[basic]])

        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, look_up)


def as_dataset(loaded: Loaded) -> xarray.Dataset:
    header, variables = loaded.header, {}
    for band in loaded.bands:
        values = indexing.LazilyIndexedArray(_Calibrated(band.counts, band.table))
        variables[band.channel.name] = xarray.Variable(_DIMENSIONS, values, _band_attributes(band))
        if band.record:
            variables[f"{band.channel.name}_flags"] = _flags(band)
    attributes = {
        "Conventions": "CF-1.11",
        "title": f"{header.name.label}, destriped",
        "platform": header.name.platform.replace("FY", "FY-"),
        "instrument": "AGRI",
        "source": str(header.name),
        "history": f"opened with agri-destripe {destripe_core.__version__}",
        "time_coverage_start": header.start.isoformat(),
        "time_coverage_end": header.end.isoformat(),
        "refused_bands": " ".join(band.channel.name for band in loaded.bands if _outcome(band) == "refused"),
    }
    return xarray.Dataset(variables, _coordinates(header), attributes)


def _outcome(band: LoadedBand) -> str:
    if band.record is None:
        return "not selected"
    return "refused" if band.record.outcome is BandOutcome.PASSTHROUGH else str(band.record.outcome)


def _band_attributes(band: LoadedBand) -> dict[str, Any]:
    channel, record = band.channel, band.record
    quantity, units = ("brightness_temperature", "K") if channel.infrared else ("bidirectional_reflectance", "1")
    attributes: dict[str, Any] = {
        "standard_name": f"toa_{quantity}",
        "long_name": f"{channel.name}, {channel.wavelength_um} µm",
        "units": units,
        "wavelength_um": channel.wavelength_um,
        "grid_mapping": _GRID,
        "destriping": _outcome(band),
    }
    if record:
        attributes |= {"destriping_reason": record.reason, "ancillary_variables": f"{channel.name}_flags"}
        attributes |= {name: value for name in _OF_THE_RECORD if (value := getattr(record, name)) is not None}
    return attributes


def _flags(band: LoadedBand) -> xarray.Variable:
    attributes = {
        "standard_name": "status_flag",
        "long_name": f"do not trust a pixel of {band.channel.name} unless this is 0",
        "flag_masks": np.array(list(Flag), np.uint8),
        "flag_meanings": " ".join(flag.meaning for flag in Flag),
        "grid_mapping": _GRID,
    }
    return xarray.Variable(
        _DIMENSIONS, np.zeros(band.counts.shape, np.uint8) if band.flags is None else band.flags, attributes
    )


def _coordinates(header: Header) -> dict[str, xarray.Variable]:
    if (projection := header.projection) is None:
        raise BadGranule("neither 'NOMCenterLon' nor the name gives the satellite's longitude")
    grid = {
        "grid_mapping_name": "geostationary",
        "longitude_of_projection_origin": projection.longitude_degrees,
        "latitude_of_projection_origin": 0.0,
        "perspective_point_height": projection.height_metres,
        "semi_major_axis": projection.equator_metres,
        "semi_minor_axis": projection.pole_metres,
        "sweep_angle_axis": "y",
    }
    coordinates = {
        _GRID: xarray.Variable((), np.int32(0), grid),
        "time": xarray.Variable((), np.datetime64(header.start.replace(tzinfo=None), "ns"), {"standard_name": "time"}),
    }
    for axis, angles in zip("xy", pixel_angles(header.geometry, header.shape), strict=True):
        attributes = {"standard_name": f"projection_{axis}_coordinate", "units": "m", "axis": axis.upper()}
        coordinates[axis] = xarray.Variable(axis, angles * projection.height_metres, attributes, {"_FillValue": None})
    return coordinates
