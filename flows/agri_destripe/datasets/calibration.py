"""The units in which a band is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.granule import Granule
from destripe_core.agri.instrument import INVALID, SPACE, Channel
from destripe_core.arrays import Counts, Floats

CALIBRATIONS = (None, "counts", "radiance")
# On a real disk, Planck's law at the nominal wavelength is within 4%. Radiance by wavenumber is 1.4 to 18 times off.
_RADIANCE_TOLERANCE = 1.35


@dataclass(frozen=True, eq=False)
class Calibration:
    """Turns counts into values, with NaN at fill. Without a `table` they stay counts, and if `raw` they keep the fill.

    Attributes:
        table: The value of each count, from 0.
    """

    units: str
    standard_name: str | None = None
    table: Floats | None = None
    raw: bool = False

    @property
    def dtype(self) -> type[np.generic]:
        return np.uint16 if self.raw else np.float32

    @property
    def attributes(self) -> dict[str, Any]:
        named = {"standard_name": self.standard_name} if self.standard_name else {}
        fill = {"_FillValue": np.uint16(SPACE), "valid_range": np.array([0, INVALID - 1], np.uint16)}
        return named | {"units": self.units} | (fill if self.raw else {})

    def values(self, counts: Counts) -> NDArray[Any]:
        return counts.copy() if self.raw else self.full_table()[counts]

    def full_table(self) -> Floats:
        """The value of each of the 65536 counts, or NaN."""
        known = np.arange(INVALID) if self.table is None else self.table[:INVALID]
        table = np.full(2**16, np.nan, np.float32)
        table[: len(known)] = known
        return table


def calibration_of(granule: Granule, channel: Channel, table: Floats, name: str | None, *, masked: bool) -> Calibration:
    """`name` is one of `CALIBRATIONS`. A file gives no radiance for a solar band, which so stays a reflectance."""
    if name == "counts":
        return Calibration("count", raw=not masked)
    if not channel.infrared:
        return Calibration("1", "toa_bidirectional_reflectance", table)
    if name == "radiance":
        radiance = _radiance_table(granule, channel, table)
        return Calibration("W m-2 sr-1 um-1", "toa_outgoing_radiance_per_unit_wavelength", radiance)
    return Calibration("K", "toa_brightness_temperature", table)


def _radiance_table(granule: Granule, channel: Channel, kelvin: Floats) -> Floats:
    """The file does not state its coefficients' units, so they are held against the temperatures."""
    scale, offset = granule.scale_and_offset(channel)
    radiance = np.where(np.isnan(kelvin), np.nan, scale * np.arange(len(kelvin)) + offset)
    if (warm := kelvin > 270).any():
        ratio = np.median(radiance[warm] / _planck(kelvin[warm].astype(float), channel.wavelength_um))
        if not 1 / _RADIANCE_TOLERANCE < ratio < _RADIANCE_TOLERANCE:
            raise BadGranule(
                f"the scale and offset of {channel.name} give {ratio:.3g} times the radiance of its temperatures in "
                "W m-2 sr-1 um-1, so they are damaged or in other units"
            )
    return radiance.astype(np.float32)


def _planck(kelvin: NDArray[np.float64], wavelength_um: float) -> NDArray[np.float64]:
    metres = wavelength_um * constants.micro
    exponent = constants.h * constants.c / (constants.k * metres * kelvin)
    return np.asarray(2 * constants.h * constants.c**2 / metres**5 / np.expm1(exponent) * constants.micro)
