"""Where a granule's pixels lie on the Earth: the normalised geostationary projection of CGMS.

A pixel is a pair of scan angles in radians, `east` and `north` of the point below the satellite. Times the satellite's
height they are the projection's coordinates in metres.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from destripe_core.geometry import ScanGeometry

Angles = NDArray[np.float64]


@dataclass(frozen=True)
class Projection:
    """The defaults are FY-4B's. The height is above the surface."""

    longitude_degrees: float
    height_metres: float = 35_786_000.0
    equator_metres: float = 6_378_137.0
    pole_metres: float = 6_356_752.0

    def on_earth(self, east: Angles, north: Angles) -> tuple[Angles, Angles]:
        """Longitude and latitude in degrees, for angles within the limb. The longitude may pass ±180."""
        flattening = (self.equator_metres / self.pole_metres) ** 2
        ahead, width = np.cos(east) * np.cos(north), np.cos(north) ** 2 + flattening * np.sin(north) ** 2
        root = np.sqrt(np.maximum((self._distance * ahead) ** 2 - width * self._tangent_squared, 0))
        slant = (self._distance * ahead - root) / width
        towards, aside, up = self._distance - slant * ahead, slant * np.sin(east) * np.cos(north), slant * np.sin(north)
        latitude = np.degrees(np.arctan2(flattening * up, np.hypot(towards, aside)))
        return self.longitude_degrees + np.degrees(np.arctan2(aside, towards)), latitude

    def shows_earth(self, east: Angles, north: Angles) -> NDArray[np.bool_]:
        """Whether these angles are within the limb."""
        flattening = (self.equator_metres / self.pole_metres) ** 2
        ahead, width = np.cos(east) * np.cos(north), np.cos(north) ** 2 + flattening * np.sin(north) ** 2
        return np.asarray((self._distance * ahead) ** 2 >= width * self._tangent_squared)

    def limb(self, points: int) -> tuple[Angles, Angles]:
        """The angles of the Earth's edge, all the way round."""
        turn = np.linspace(0, 2 * np.pi, points, endpoint=False)
        aside, up = self.equator_metres * np.cos(turn), self.pole_metres * np.sin(turn)
        ahead = np.sqrt(self._tangent_squared)
        return np.arctan2(aside, ahead), np.arctan2(up, np.hypot(aside, ahead))

    @property
    def _distance(self) -> float:
        """From the Earth's centre."""
        return self.height_metres + self.equator_metres

    @property
    def _tangent_squared(self) -> float:
        return self._distance**2 - self.equator_metres**2


def pixel_angles(geometry: ScanGeometry, shape: tuple[int, int]) -> tuple[Angles, Angles]:
    """`east` at the centre of each column, and `north` at that of each row, for an image's nominal geometry."""
    rows, columns = (np.arange(side, dtype=np.float64) for side in shape)
    return (columns - geometry.centre_column) * geometry.step, (geometry.centre_row - rows) * geometry.step
