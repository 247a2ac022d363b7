"""The geostationary grid: the same for every slot from one position, and never mixed with another position's."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas
import xarray

from destripe_core.agri.chunks import Window
from destripe_core.agri.header import Header
from destripe_core.agri.projection import Projection, pixel_angles
from destripe_core.arrays import Floats
from destripe_core.geometry import ScanGeometry
from destripe_core.parallel.strips import strips

from . import lazy, recent

GRID, _LONGITUDE = "geostationary", "projection_longitude"


class SatelliteIndex(xarray.Index):
    """Makes xarray compare longitudes when it aligns datasets. `x` and `y` alone are the same from any longitude."""

    def __init__(self, longitude_degrees: float) -> None:
        self.longitude_degrees = longitude_degrees

    @classmethod
    def from_variables(cls, variables: Mapping[Any, xarray.Variable], *, options: Mapping[str, Any]) -> Self:
        return cls(float(variables[_LONGITUDE].values))

    def equals(self, other: xarray.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return isinstance(other, SatelliteIndex) and other.longitude_degrees == self.longitude_degrees

    def join(self, other: Self, how: str = "inner") -> Self:
        if not self.equals(other):
            raise ValueError(
                f"granules seen from {self.longitude_degrees:g}°E and {other.longitude_degrees:g}°E are on different "
                "grids; resample them to one before combining them"
            )
        return self

    def to_pandas_index(self) -> pandas.Index:
        """`combine_by_coords` and `map_blocks` ask this of every index."""
        return pandas.Index([self.longitude_degrees])

    def __repr__(self) -> str:
        return f"SatelliteIndex({self.longitude_degrees:g}°E)"


def with_satellite_index(dataset: xarray.Dataset) -> xarray.Dataset:
    """On a coordinate after `GRID`: xarray's arithmetic on groups fails if the first scalar has an index."""
    return dataset.set_xindex(_LONGITUDE, SatelliteIndex)


def grid_coordinates(header: Header, projection: Projection) -> dict[str, xarray.Variable]:
    """At the nominal height. The file's own differs by metres between slots, and would move every pixel."""
    height = Projection.height_metres
    mapping = {
        "grid_mapping_name": "geostationary",
        "longitude_of_projection_origin": projection.longitude_degrees,
        "latitude_of_projection_origin": 0.0,
        "perspective_point_height": height,
        "semi_major_axis": projection.equator_metres,
        "semi_minor_axis": projection.pole_metres,
        "sweep_angle_axis": "y",
    }
    origin = {"long_name": "longitude of the projection's origin", "units": "degrees"}
    coordinates = {
        GRID: xarray.Variable((), np.int32(0), mapping),
        _LONGITUDE: xarray.Variable((), projection.longitude_degrees, origin),
    }
    for axis, angles in zip("xy", pixel_angles(header.geometry, header.shape), strict=True):
        attributes = {"standard_name": f"projection_{axis}_coordinate", "units": "m", "axis": axis.upper()}
        coordinates[axis] = xarray.Variable(axis, angles * height, attributes, {"_FillValue": None})
    nominal = replace(projection, height_metres=height)
    for name, units in (("latitude", "degrees_north"), ("longitude", "degrees_east")):
        read = partial(_degrees, name, nominal, header.geometry, header.shape)
        attributes = {"standard_name": name, "long_name": f"{name} of the pixel's centre", "units": units}
        coordinates[name] = lazy.image(read, header.shape, np.float32, attributes)
    return coordinates


def _degrees(
    name: str, projection: Projection, geometry: ScanGeometry, shape: tuple[int, int], window: Window
) -> Floats:
    """Latitude or longitude, with NaN in space. Both are kept, since xarray compares those of any two slots."""

    def both() -> Floats:
        east, north = pixel_angles(geometry, shape)
        east, north = east[window[1]], north[window[0], None]
        degrees = np.empty((2, len(north), len(east)), np.float32)
        for rows in strips(degrees.shape[1:]):
            longitude, latitude = projection.on_earth(east, north[rows])
            longitude -= 360 * np.floor(longitude / 360 + 0.5)
            degrees[:, rows] = np.where(projection.shows_earth(east, north[rows]), (latitude, longitude), np.nan)
        return degrees

    key = geometry, shape, *((part.start, part.stop, part.step) for part in window)
    latitude, longitude = recent.remembered(projection, key, both)
    return np.array(latitude if name == "latitude" else longitude)
