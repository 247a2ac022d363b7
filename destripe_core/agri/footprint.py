"""The part of the Earth that a granule shows, as GeoJSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from destripe_core.agri.projection import Projection, pixel_angles
from destripe_core.geometry import ScanGeometry

# Near the limb a few metres of the grid are kilometres on the ground. These keep the outline within about 0.2°.
_LIMB_POINTS, _STEP_RADIANS, _TOLERANCE_DEGREES = 1440, 2e-4, 0.05


def footprint(projection: Projection | None, geometry: ScanGeometry, shape: tuple[int, int]) -> dict[str, Any]:
    """A STAC Item's `geometry` and `bbox`. An image that cannot be placed, or that shows only space, has no `bbox`.

    As RFC 7946 asks, an outline that crosses 180° is split there, and its box then has its west greater than its east.
    """
    if projection is None:
        return {"geometry": None}
    (east, north), half = pixel_angles(geometry, shape), geometry.step / 2
    frame = shapely.box(east[0] - half, north[-1] - half, east[-1] + half, north[0] + half).segmentize(_STEP_RADIANS)
    seen = frame.intersection(shapely.Polygon(np.column_stack(projection.limb(_LIMB_POINTS))))
    if not seen.area:
        return {"geometry": None}
    outline = shapely.transform(seen, lambda points: np.column_stack(projection.on_earth(*points.T)))
    outline = outline.buffer(0).simplify(_TOLERANCE_DEGREES)
    parts = [
        orient(shapely.transform(part, lambda points, turn=turn: (points - [turn, 0]).round(4)))
        for turn in (-360, 0, 360)
        for part in shapely.get_parts(outline.intersection(shapely.box(turn - 180, -90, turn + 180, 90)))
        if part.area
    ]
    west, south, east_end, north_end = outline.bounds
    bbox = [round(value, 4) for value in (math.remainder(west, 360), south, math.remainder(east_end, 360), north_end)]
    return {"geometry": mapping(parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)), "bbox": bbox}
