"""Facts about AGRI on each satellite. A new satellite is a new entry of `PLATFORMS`."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal

from destripe_core.geometry import ScanGeometry
from destripe_core.messages import unknown

SPACE, INVALID = 65535, 65534
DISK_SIZE = {4000: 2748, 2000: 5496, 1000: 10992, 500: 21984}
_STEP_AT_4_KM = math.radians(2**16 / 10233137)
# Measured on FY-4B. A band keeps the nominal geometry only if no band of its granule has a spectral peak.
_TILT = -0.0003


@dataclass(frozen=True, kw_only=True)
class Platform:
    """All that differs between the satellites.

    Attributes:
        wavelengths_um: Of its channels, from the first.
        channels_by_resolution: The numbers of those that a file of each resolution, in metres, can hold.
        period_at_4_km: Of its stripes, in rows. Measured on one disk of FY-4B, and on 200 scenes of FY-4A.
        longitude: Where it usually stands, as a file's name gives it.
        layout: How its files are laid out, by the satellite that had that first. Only the simulator needs these two.
    """

    wavelengths_um: tuple[float, ...]
    channels_by_resolution: Mapping[int, Container[int]]
    period_at_4_km: float
    longitude: str
    layout: Literal["FY4A", "FY4B"]


PLATFORMS = {
    "FY4A": Platform(
        wavelengths_um=(0.47, 0.65, 0.825, 1.375, 1.61, 2.25, 3.75, 3.75, 6.25, 7.1, 8.5, 10.7, 12.0, 13.5),
        channels_by_resolution={4000: range(1, 15), 2000: range(1, 9), 1000: range(1, 4), 500: (2,)},
        period_at_4_km=4.002,
        longitude="1047E",
        layout="FY4A",
    ),
    "FY4B": Platform(
        wavelengths_um=(0.47, 0.65, 0.825, 1.379, 1.61, 2.225, 3.75, 3.75, 6.25, 6.95, 7.42, 8.55, 10.8, 12.0, 13.3),
        channels_by_resolution={4000: range(1, 16), 2000: range(1, 9), 1000: range(1, 4), 500: (2,)},
        period_at_4_km=3.954,
        longitude="1050E",
        layout="FY4B",
    ),
}


@dataclass(frozen=True)
class Channel:
    number: int
    wavelength_um: float

    @property
    def name(self) -> str:
        return f"C{self.number:02d}"

    @property
    def infrared(self) -> bool:
        return self.wavelength_um > 3

    @property
    def thermal(self) -> bool:
        """Beyond the reach of reflected sunlight."""
        return self.wavelength_um >= 5

    @property
    def sees(self) -> Literal["sunlight", "water vapour", "surface and cloud"]:
        if not self.infrared:
            return "sunlight"
        return "water vapour" if 5 < self.wavelength_um < 8 else "surface and cloud"

    @property
    def sees_fires(self) -> bool:
        return self.infrared and not self.thermal


def channels_of(platform: str) -> dict[int, Channel]:
    return {number: Channel(number, um) for number, um in enumerate(PLATFORMS[platform].wavelengths_um, start=1)}


def channels_at(platform: str, resolution: int) -> list[Channel]:
    """The channels that a file of this resolution can hold. For one that it does not have, all."""
    channels = channels_of(platform)
    numbers = PLATFORMS[platform].channels_by_resolution.get(resolution, channels)
    return [channel for number, channel in channels.items() if number in numbers]


@cache
def holds_thermal_bands(platform: str, resolution: int) -> bool:
    """Whether such a file has the bands that users wait for. An unknown satellite's is taken to."""
    return platform not in PLATFORMS or any(channel.thermal for channel in channels_at(platform, resolution))


def geometry_sources(channel: Channel, channels: Iterable[Channel]) -> list[Channel]:
    """The bands of a file to which this one's scan geometry is fitted.

    The infrared bands keep to themselves, so that the default settings need not analyse the solar ones. Those have
    weak stripes, and take all the help there is.
    """
    return [other for other in channels if other.infrared or not channel.infrared]


def guides_among(channels: Iterable[Channel]) -> list[Channel]:
    """The bands that show cloud best and stripes least: 12 µm, and then the other half of the split window."""
    return sorted((channel for channel in channels if 10 < channel.wavelength_um < 12.5), key=lambda c: -c.number)


def neighbour_of(channel: Channel, channels: Iterable[Channel]) -> Channel | None:
    """The band whose scene is most like this one's: the nearest in wavelength of those that see the same things.

    The two bands at 3.75 µm do not serve each other: on the real disk, what is removed from one shows in the other.
    """
    distances = {
        other: abs(other.wavelength_um - channel.wavelength_um) for other in channels if other.sees == channel.sees
    }
    return min((other for other in distances if distances[other]), key=distances.__getitem__, default=None)


def plain_platform(text: str) -> str:
    """`FY-4B`, `fy4b` and `FY_4B` all give `FY4B`, whether or not that satellite is known."""
    return re.sub(r"[\s_-]", "", text).upper()


def platform_name(text: str) -> str:
    if (name := plain_platform(text)) not in PLATFORMS:
        raise ValueError(unknown("satellite", text, PLATFORMS))
    return name


def band_name(text: str | int) -> str:
    """`9`, `c9` and `C09` all give `C09`."""
    most = max(len(platform.wavelengths_um) for platform in PLATFORMS.values())
    found = re.fullmatch(r"(?:c|ch|b|band|channel)?[ _]?([0-9]{1,2})", str(text).strip(), re.IGNORECASE)
    if not found or not 1 <= int(found[1]) <= most:
        raise ValueError(f"unknown band {text!r}; bands are C01 to C{most}")
    return f"C{int(found[1]):02d}"


def agri_geometry(
    resolution: int = 4000, *, first_row: int = 0, first_column: int = 0, platform: str = "FY4B"
) -> ScanGeometry:
    """The nominal scan geometry of an AGRI image.

    Args:
        resolution: In metres: 4000, 2000, 1000 or 500.
        first_row: Where a regional strip or a crop begins on the full disk, from 0.
        first_column: The same for columns.
        platform: FY4A or FY4B, whose periods differ.
    """
    if resolution not in DISK_SIZE:
        raise ValueError(f"AGRI has no resolution of {resolution} m; choose from {', '.join(map(str, DISK_SIZE))}")
    centre = DISK_SIZE[resolution] / 2 - 0.5
    return ScanGeometry(
        period=PLATFORMS[platform_name(platform)].period_at_4_km * 4000 / resolution,
        tilt=_TILT,
        step=_STEP_AT_4_KM * resolution / 4000,
        centre_row=centre - first_row,
        centre_column=centre - first_column,
    )
