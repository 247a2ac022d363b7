"""Cloud-like scenes: clear sky that is smooth, cloud that is rough at every scale, and sharp edges between them."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import fft, special

from destripe_core.arrays import Floats, Mask
from destripe_core.geometry import EARTH_RADIANS, ScanGeometry

# By wavelength in µm: how warm clear sky looks, and how much of the surface shows through the air.
_WAVELENGTH = (3.75, 6.25, 6.95, 7.42, 8.55, 10.8, 12.0, 13.3)
_CLEAR_KELVIN = (298, 242, 252, 260, 290, 294, 292, 270)
_WINDOW = (1.0, 0.0, 0.02, 0.1, 0.85, 1.0, 0.92, 0.45)


def fractal(shape: tuple[int, int], slope: float, longest: float, rng: np.random.Generator) -> Floats:
    """Unit noise whose power falls as wavenumber ** -slope, for waves shorter than `longest` pixels."""
    padded = [fft.next_fast_len(side + 16, real=True) for side in shape]
    squared = fft.fftfreq(padded[0])[:, None] ** 2 + fft.rfftfreq(padded[1]) ** 2 + longest**-2
    filtered = fft.rfft2(rng.standard_normal(padded, dtype=np.float32)) * squared.astype(np.float32) ** (-slope / 4)
    field = fft.irfft2(filtered, padded)[: shape[0], : shape[1]]
    return np.asarray((field - field.mean()) / max(field.std(), 1e-12), np.float32)


def on_earth(geometry: ScanGeometry, rows: slice, columns: int) -> Mask:
    north = (np.arange(rows.start, rows.stop)[:, None] - geometry.centre_row) * geometry.step / EARTH_RADIANS
    east = (np.arange(columns) - geometry.centre_column) * geometry.step / EARTH_RADIANS
    return np.asarray(north**2 < 1 - east**2)


@dataclass(frozen=True)
class Weather:
    """The fields that all the bands of one scene share."""

    earth: Mask
    cover: Floats
    top_kelvin: Floats
    surface_kelvin: Floats
    humidity: Floats

    @classmethod
    def random(cls, shape: tuple[int, int], geometry: ScanGeometry, seed: int) -> Weather:
        rng = np.random.default_rng(seed)
        north = (np.arange(shape[0])[:, None] - geometry.centre_row) * geometry.step / EARTH_RADIANS
        cloud = fractal(shape, 3.1, 500, rng)
        return cls(
            earth=on_earth(geometry, slice(0, shape[0]), shape[1]),
            cover=special.expit(5 * (cloud - 0.3)),
            top_kelvin=np.clip(262 - 16 * cloud - 14 * fractal(shape, 3.4, 700, rng), 195, 285),
            surface_kelvin=(1.5 * fractal(shape, 3.3, 400, rng) - 22 * north**2).astype(np.float32),
            humidity=fractal(shape, 4.0, 700, rng),
        )

    def part(self, rows: slice) -> Weather:
        return Weather(*(getattr(self, field.name)[rows] for field in fields(self)))

    def kelvin(self, wavelength_um: float) -> Floats:
        clear, window = (float(np.interp(wavelength_um, _WAVELENGTH, values)) for values in (_CLEAR_KELVIN, _WINDOW))
        sky = clear + (0.3 + 0.7 * window) * self.surface_kelvin - (1 + 4 * (1 - window)) * self.humidity
        # Cloud shows only where it rises above the air that the band sees.
        return np.asarray(sky - self.cover * 3 * np.logaddexp(0, (sky - self.top_kelvin) / 3), np.float32)

    def reflectance(self) -> Floats:
        return np.asarray(0.06 + self.cover * (300 - self.top_kelvin) / 130, np.float32)
