"""An opened file as a dataset under the CF conventions, as a file would hold it before decoding.

Stacking keeps only the first slot's attributes, so what differs between slots is also a variable. Every band has the
same variables whatever became of it, or appending to a store would leave some short. All are numbers, so that
arithmetic works on a whole dataset.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import xarray
from numpy.typing import DTypeLike, NDArray

import destripe_core
from destripe_core.agri.chunks import Window
from destripe_core.agri.errors import BadGranule
from destripe_core.agri.header import Header
from destripe_core.arrays import Floats
from destripe_core.flags import Flag, Flags
from destripe_core.methods import METHODS
from destripe_core.records import BandOutcome

from . import lazy
from .attributes import LateAttributes
from .bands import Band
from .calibration import Calibration
from .errors import error_variables
from .grid import GRID, grid_coordinates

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
# Smaller chunks than this cost more in dask than it takes to decode them.
_SMALLEST_DASK_CHUNK = 2**17


def as_dataset(header: Header, bands: Mapping[Band, Calibration]) -> xarray.Dataset:
    """Without the attributes that tell the bands' outcomes, which `with_outcomes` adds after decoding."""
    if header.projection is None:
        raise BadGranule("neither 'NOMCenterLon' nor the name gives the satellite's longitude")
    variables: dict[str, xarray.Variable] = {}
    for band, calibration in bands.items():
        variables |= variables_of(band, calibration)
    variables["scan_duration"] = xarray.Variable(
        (), (header.end - header.start).total_seconds(), {"long_name": "duration of the scan", "units": "s"}
    )
    variables["satellite_longitude"] = xarray.Variable(
        (),
        header.projection.longitude_degrees,
        {"long_name": "nominal longitude of the satellite, east", "units": "degrees"},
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
    }
    return xarray.Dataset(variables, coordinates, attributes)


def with_outcomes(dataset: xarray.Dataset, bands: Collection[Band]) -> xarray.Dataset:
    """The last step, since xarray's own would turn its variables and attributes into plain ones."""
    dataset = lazy.kept_lazy(dataset)
    for band in bands:
        if (variable := dataset.variables.get(band.channel.name)) is not None:
            names = ("destriping", "destriping_reason", "method", *_figures(band))
            outcome = partial(_outcome_attributes, band)
            variable.attrs = LateAttributes(variable.attrs, names, outcome, band.is_known, always_listed=True)
    # Printing a dataset or stacking it lists its attributes, and must not correct every band.
    refused, are_known = partial(_refused_bands, tuple(bands)), partial(_are_known, tuple(bands))
    late = LateAttributes(dataset.attrs, ("refused_bands",), refused, are_known, always_listed=False)
    lazy.set_attributes(dataset, late)
    return dataset


def variables_of(band: Band, calibration: Calibration) -> dict[str, xarray.Variable]:
    """The band itself, and all that describes it."""
    name = band.channel.name
    stripes = {
        "long_name": f"the stripes removed from {name}: the input is {name} plus this",
        "units": calibration.units,
    }
    ancillary = {
        f"{name}_flags": band_image(band, partial(flags, band), np.uint8, _flag_attributes(name)),
        f"{name}_stripes": band_image(band, partial(_stripes, band, calibration), np.float32, stripes),
        f"{name}_destriping": _code(band, _outcome, _OUTCOMES, f"what became of {name}"),
        f"{name}_method": _code(band, _method, _METHODS, f"the method that corrected {name}"),
    }
    if band.states_errors:
        ancillary |= error_variables(band, calibration, partial(band_image, band))
    for field, (meaning, units) in _figures(band).items():
        described = {"long_name": f"{meaning} in {name}", "units": units}
        ancillary[f"{name}_{field}"] = lazy.scalar(partial(_figure, band, field), band.is_known, float, described)
    attributes = calibration.attributes | {
        "long_name": f"{name}, {band.channel.wavelength_um} µm",
        "wavelength_um": band.channel.wavelength_um,
        "ancillary_variables": " ".join(ancillary),
    }
    return {name: band_image(band, partial(_values, band, calibration), calibration.dtype, attributes), **ancillary}


def band_image(
    band: Band, read: Callable[[Window], NDArray[Any]], dtype: DTypeLike, attributes: dict[str, Any]
) -> xarray.Variable:
    """A variable on the band's grid, which is read by window. By default dask follows the chunks of its counts."""
    variable = lazy.image(read, band.header.shape, dtype, attributes | {"grid_mapping": GRID})
    if (chunks := band.stored.chunks) and chunks[0] * chunks[1] >= _SMALLEST_DASK_CHUNK:
        variable.encoding["preferred_chunks"] = dict(zip(lazy.DIMENSIONS, chunks, strict=True))
    return variable


def flags(band: Band, window: Window) -> Flags:
    """As the dataset gives them."""
    record, marks = band.record(), band.flags(window)
    everywhere = np.uint8(0 if record and record.is_sound else _NOT_DESTRIPED)
    if marks is None:
        return np.full([len(range(part.start, part.stop, part.step)) for part in window], everywhere)
    return marks | everywhere


def _values(band: Band, calibration: Calibration, window: Window) -> NDArray[Any]:
    return calibration.values(band.counts(window))


def _stripes(band: Band, calibration: Calibration, window: Window) -> Floats:
    table, corrected = calibration.full_table(), band.counts(window)
    return table[band.original_counts(window)] - table[corrected]


def _outcome(band: Band) -> str:
    if (record := band.record()) is None:
        return "not selected"
    return "refused" if record.outcome is BandOutcome.PASSTHROUGH else str(record.outcome)


def _method(band: Band) -> str:
    record = band.record()
    return record.method if record and record.method else "none"


def _figures(band: Band) -> dict[str, tuple[str, str]]:
    """The fields of its record that are given, each with its meaning and its units."""
    quantity, units = ("kelvin", "K") if band.channel.infrared else ("reflectance", "1")
    return {
        f"amplitude_{quantity}": ("rms of the stripes found", units),
        f"error_left_{quantity}": ("rms of the stripe error left", units),
        "error_left_counts": ("rms of the stripe error left", "count"),
    }


def _figure(band: Band, field: str) -> float:
    value = getattr(band.record(), field, None)
    return np.nan if value is None else float(value)


def _outcome_attributes(band: Band) -> dict[str, Any]:
    attributes: dict[str, Any] = {"destriping": _outcome(band)}
    if record := band.record():
        attributes |= {"destriping_reason": record.reason, "method": record.method}
        attributes |= {field: getattr(record, field) for field in _figures(band)}
    return {name: value for name, value in attributes.items() if value is not None}


def _refused_bands(bands: Sequence[Band]) -> dict[str, str]:
    return {"refused_bands": " ".join(band.channel.name for band in bands if _outcome(band) == "refused")}


def _are_known(bands: Sequence[Band]) -> bool:
    return all(band.is_known() for band in bands)


def _flag_attributes(name: str) -> dict[str, Any]:
    return {
        "standard_name": "status_flag",
        "long_name": f"do not trust a pixel of {name} unless this is 0",
        "flag_masks": np.array([*Flag, _NOT_DESTRIPED], np.uint8),
        "flag_meanings": " ".join([*(flag.meaning for flag in Flag), "not_destriped"]),
    }


def _code(band: Band, meaning_of: Callable[[Band], str], meanings: Sequence[str], long_name: str) -> xarray.Variable:
    attributes = {
        "long_name": long_name,
        "flag_values": np.arange(len(meanings), dtype=np.int8),
        "flag_meanings": " ".join(each.replace(" ", "_") for each in meanings),
    }
    return lazy.scalar(partial(_place, band, meaning_of, meanings), band.is_known, np.int8, attributes)


def _place(band: Band, meaning_of: Callable[[Band], str], meanings: Sequence[str]) -> int:
    return meanings.index(meaning_of(band))
