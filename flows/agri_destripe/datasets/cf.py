"""Loaded bands as a dataset under the CF conventions, as a file would hold it before decoding.

Stacking keeps only the first slot's attributes, so what differs between slots is also a variable. Every band has the
same variables whatever became of it, or appending to a store would leave some short. All are numbers, so that
arithmetic works on a whole dataset.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

import destripe_core
from destripe_core.agri.errors import BadGranule
from destripe_core.agri.instrument import INVALID
from destripe_core.flags import Flag
from destripe_core.methods import METHODS
from destripe_core.records import BandOutcome

from .grid import GRID, grid_coordinates
from .loading import Loaded, LoadedBand

_DIMENSIONS = ("y", "x")
# A code is a place in one of these. Users' stores hold the codes, so a new meaning goes at the end.
_OUTCOMES = ("corrected", "clean", "unusable", "refused", "not selected")
_METHODS = ("none", *METHODS)
# The flag on all of a band that is neither corrected nor clean. The low bits are those of a product's layer,
# and the highest would be the sign in classic netCDF.
_NOT_DESTRIPED = 64
# Left to itself, xarray picks units that suit the first slot written, and they are too coarse for the next.
_EPOCH, _TICK, _TIME_UNITS = (
    datetime(2016, 1, 1, tzinfo=UTC),
    timedelta(milliseconds=1),
    "milliseconds since 2016-01-01",
)


class _LookedUp(BackendArray):
    """Counts that are looked up in a table when they are asked for, so that only the counts take memory."""

    def __init__(self, counts: NDArray[np.uint16], table: NDArray[Any]) -> None:
        self._counts, self._table = counts, table
        self.shape, self.dtype = counts.shape, table.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        def look_up(basic: tuple[Any, ...]) -> NDArray[Any]:
            return np.asarray(self._table[self._counts[basic]])

        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, look_up)


def as_dataset(loaded: Loaded) -> xarray.Dataset:
    header = loaded.header
    if header.projection is None:
        raise BadGranule("neither 'NOMCenterLon' nor the name gives the satellite's longitude")
    variables = {name: variable for band in loaded.bands for name, variable in variables_of(band).items()}
    variables["scan_duration"] = _number((header.end - header.start).total_seconds(), "duration of the scan", "s")
    variables["satellite_longitude"] = _number(
        header.projection.longitude_degrees, "nominal longitude of the satellite, east", "degrees"
    )
    # A float, since classic netCDF has no integer of 64 bits.
    ticks = float(round((header.start - _EPOCH) / _TICK))
    time_attributes = {"standard_name": "time", "units": _TIME_UNITS, "calendar": "proleptic_gregorian"}
    coordinates = grid_coordinates(header, header.projection)
    coordinates["time"] = xarray.Variable((), ticks, time_attributes, {"_FillValue": None})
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
    return xarray.Dataset(variables, coordinates, attributes)


def variables_of(band: LoadedBand) -> dict[str, xarray.Variable]:
    """The band itself, and all that describes it."""
    name, record = band.channel.name, band.record
    method = record.method if record else None
    ancillary = {
        f"{name}_flags": _flags(band),
        f"{name}_destriping": _code(_outcome(band), _OUTCOMES, f"what became of {name}"),
        f"{name}_method": _code(method or "none", _METHODS, f"the method that corrected {name}"),
    }
    attributes = _band_attributes(band)
    if record:
        attributes["destriping_reason"] = record.reason
    if method:
        attributes["method"] = method
    quantity, units = ("kelvin", "K") if band.channel.infrared else ("reflectance", "1")
    for field, meaning, its_units in (
        (f"amplitude_{quantity}", "rms of the stripes found", units),
        (f"error_left_{quantity}", "rms of the stripe error left", units),
        ("error_left_counts", "rms of the stripe error left", "count"),
    ):
        value = getattr(record, field) if record else None
        ancillary[f"{name}_{field}"] = _number(value, f"{meaning} in {name}", its_units)
        if value is not None:
            attributes[field] = value
    attributes["ancillary_variables"] = " ".join(ancillary)
    table = np.full(2**16, np.nan, np.float32)
    table[: min(len(band.table), INVALID)] = band.table[:INVALID]
    return {name: xarray.Variable(_DIMENSIONS, _looked_up(band, table), attributes), **ancillary}


def _outcome(band: LoadedBand) -> str:
    if band.record is None:
        return "not selected"
    return "refused" if band.record.outcome is BandOutcome.PASSTHROUGH else str(band.record.outcome)


def _band_attributes(band: LoadedBand) -> dict[str, Any]:
    channel = band.channel
    quantity, units = ("brightness_temperature", "K") if channel.infrared else ("bidirectional_reflectance", "1")
    return {
        "standard_name": f"toa_{quantity}",
        "long_name": f"{channel.name}, {channel.wavelength_um} µm",
        "units": units,
        "wavelength_um": channel.wavelength_um,
        "grid_mapping": GRID,
        "destriping": _outcome(band),
    }


def _flags(band: LoadedBand) -> xarray.Variable:
    attributes = {
        "standard_name": "status_flag",
        "long_name": f"do not trust a pixel of {band.channel.name} unless this is 0",
        "flag_masks": np.array([*Flag, _NOT_DESTRIPED], np.uint8),
        "flag_meanings": " ".join([*(flag.meaning for flag in Flag), "not_destriped"]),
        "grid_mapping": GRID,
    }
    everywhere = np.uint8(0 if band.record and band.record.is_sound else _NOT_DESTRIPED)
    values = _looked_up(band, np.full(2**16, everywhere)) if band.flags is None else band.flags | everywhere
    return xarray.Variable(_DIMENSIONS, values, attributes)


def _looked_up(band: LoadedBand, table: NDArray[Any]) -> indexing.LazilyIndexedArray:
    return indexing.LazilyIndexedArray(_LookedUp(band.counts, table))


def _code(meaning: str, meanings: Sequence[str], long_name: str) -> xarray.Variable:
    attributes = {
        "long_name": long_name,
        "flag_values": np.arange(len(meanings), dtype=np.int8),
        "flag_meanings": " ".join(each.replace(" ", "_") for each in meanings),
    }
    return xarray.Variable((), np.int8(meanings.index(meaning)), attributes)


def _number(value: float | None, long_name: str, units: str) -> xarray.Variable:
    return xarray.Variable((), np.nan if value is None else float(value), {"long_name": long_name, "units": units})
