"""Simulated granules, in the layout of either satellite."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np

from destripe_core.agri.band import Band
from destripe_core.agri.instrument import DISK_SIZE, SPACE, Channel, agri_geometry, channels_of
from destripe_core.agri.names import GranuleName
from destripe_core.arrays import Counts, Doubles
from destripe_core.geometry import ScanGeometry
from destripe_core.simulation.scenes import Weather
from destripe_core.simulation.stripes import StripeModel, stripe_layer

_TOP = 4095
_NOISE_COUNTS = 1.2
_SECOND_RADIATION_CONSTANT = 14387.77  # µm K
# Pattern and drift in counts, by wavelength in µm, of about the size seen on FY-4B. The 3.75 µm bands are clean.
_STRIPES = {6.25: (2, 3), 7.1: (2.5, 3.5), 8.5: (3.5, 1.5), 11.4: (1.5, 0.7), 13.4: (7, 4)}
# The solar bands differ in gain alone, by about this much.
_SOLAR_GAIN = 0.003


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """A granule to simulate: the full disk, unless `rows` or `columns` cut a regional strip from it.

    Attributes:
        bands: Channel numbers.
        strength: Scales the usual stripes; 0 gives none.
        stripes: Replaces the usual stripes of these channels.
    """

    platform: str = "FY4B"
    start: datetime = datetime(2025, 1, 15, 6, tzinfo=UTC)
    resolution: int = 4000
    rows: range | None = None
    columns: range | None = None
    bands: tuple[int, ...] = (2, 8, 9, 12, 14)
    strength: float = 1.0
    stripes: Mapping[int, StripeModel] = field(default_factory=dict)
    seed: int = 0

    def __post_init__(self) -> None:
        disk = round(2 * agri_geometry(self.resolution).centre_row + 1)
        if any(not span or span.start < 0 or span.stop > disk for span in self.extent):
            raise ValueError(f"the rows and columns must lie within the disk's {disk}")
        if strangers := set(self.bands) - channels_of(self.platform).keys():
            raise ValueError(f"{self.platform} has no band C{min(strangers):02d}")

    @property
    def extent(self) -> tuple[range, range]:
        whole = range(DISK_SIZE[self.resolution])
        return whole if self.rows is None else self.rows, whole if self.columns is None else self.columns

    @property
    def name(self) -> GranuleName:
        region, seconds = ("DISK", 899) if self.rows is None and self.columns is None else ("REGC", 257)
        longitude, end = "1047E" if self.platform == "FY4A" else "1050E", self.start + timedelta(seconds=seconds)
        return GranuleName(self.platform, region, longitude, "FDI", self.start, end, self.resolution)

    @property
    def geometry(self) -> ScanGeometry:
        """The true one, a little off the nominal."""
        rng = np.random.default_rng([self.seed, 1])
        rows, columns = self.extent
        nominal = agri_geometry(
            self.resolution, first_row=rows.start, first_column=columns.start, platform=self.platform
        )
        return replace(nominal, period=(nominal.period or 0) * rng.uniform(0.995, 1.005), tilt=rng.uniform(-6e-4, 6e-4))

    def render(self) -> Iterator[tuple[Band, Counts]]:
        """Each striped band with its true counts."""
        geometry = self.geometry
        weather = Weather.random((len(self.extent[0]), len(self.extent[1])), geometry, self.seed)
        for number in sorted(set(self.bands)):
            channel, rng = channels_of(self.platform)[number], np.random.default_rng([self.seed, 2, number])
            exact, table = _observe(weather, channel)
            truth = np.rint(exact + _NOISE_COUNTS * rng.standard_normal(exact.shape, dtype=np.float32))
            scene = np.where(weather.earth, truth, np.nan).astype(np.float32)
            model = self.stripes.get(number) or _usual_stripes(channel, self.strength)
            striped = truth
            if model != StripeModel() and weather.earth.any():
                striped = np.rint(truth + stripe_layer(scene, geometry, model, int(rng.integers(2**31)), self.seed))
            after, before = (
                np.where(weather.earth, np.clip(c, 0, _TOP), SPACE).astype(np.uint16) for c in (striped, truth)
            )
            yield Band(channel, after, table.astype(np.float32)), before

    def write(self, folder: Path) -> tuple[Path, dict[str, Counts]]:
        """The granule's file, which appears only when whole, and the true counts by band."""
        folder.mkdir(parents=True, exist_ok=True)
        path, truths = folder / str(self.name), {}
        partial = path.with_name(f".{path.name}.part")
        with h5py.File(partial, "w") as file:
            _set(file, self._attributes())
            for band, truths[band.channel.name] in self.render():
                self._store(file, band)
        return partial.replace(path), truths

    def _store(self, file: h5py.File, band: Band) -> None:
        data, tables, order = ("", "", "<") if self.platform == "FY4A" else ("Data/", "Calibration/", ">")
        number, (rows, columns) = band.channel.number, band.counts.shape
        counts = file.create_dataset(
            f"{data}NOMChannel{number:02d}", data=band.counts, dtype=f"{order}u2",
            chunks=(min(rows, 229), columns), compression="gzip", compression_opts=1, shuffle=True,
        )  # fmt: skip
        wavelength = {"center_wavelength": f"{band.channel.wavelength_um}um"}
        _set(
            counts,
            wavelength | {"FillValue": np.uint16(SPACE), "valid_range": np.array([0, _TOP], "u2"), "units": "DN"},
        )
        table = file.create_dataset(f"{tables}CALChannel{number:02d}", data=band.table, dtype=f"{order}f4")
        _set(table, wavelength | {"valid_range": np.array([100, 500] if band.channel.infrared else [0, 1.5], "f4")})
        rows = len(channels_of(self.platform))
        coefficients = file.require_dataset(f"{tables}CALIBRATION_COEF(SCALE+OFFSET)", (rows, 2), f"{order}f4")
        ends = (
            _radiance(band.table[[0, -1]].astype(float), band.channel) if band.channel.infrared else band.table[[0, -1]]
        )
        coefficients[number - 1] = (ends[1] - ends[0]) / _TOP, ends[0]

    def _attributes(self) -> dict[str, object]:
        name, (rows, columns), is_a = self.name, self.extent, self.platform == "FY4A"
        found: dict[str, object] = {
            "File Name": str(name), "Satellite Name": "FY4A" if is_a else "FY-4B", "OBIType": name.region,
            "Sensor Name": "AGRI", "Sensor Identification Code": "AGRI", "Additional Annotation": "simulated",
            "NOMCenterLat": np.float32(0), "NOMCenterLon": np.float32(int(name.longitude[:-1]) / 10),
            "NOMSatHeight": np.float32(42164140 if is_a else 35786000),
            "RegLength": np.float32(len(rows)), "RegWidth": np.float32(len(columns)),
        }  # fmt: skip
        if is_a:
            found |= {"dEA": 6378.14, "dObRecFlat": 298.257223563}
        else:
            found |= {"Semimajor axis of ellipsoid": 6378137.0, "Semiminor axis of ellipsoid": 6356752.0}
        for axis, span in (("Line", rows), ("Pixel", columns)):
            found |= {f"Begin {axis} Number": np.uint16(span[0]), f"End {axis} Number": np.uint16(span[-1])}
        for which, time in (("Beginning", name.start), ("Ending", name.end)):
            found |= {f"Observing {which} Date": f"{time:%Y-%m-%d}", f"Observing {which} Time": f"{time:%H:%M:%S}.000"}
        return found


def _usual_stripes(channel: Channel, strength: float) -> StripeModel:
    if channel.sees_fires or not strength:
        return StripeModel()
    if not channel.infrared:
        return StripeModel(relative_gain=strength * _SOLAR_GAIN, wander=0.15)
    pattern, drift = _STRIPES[min(_STRIPES, key=lambda um: abs(um - channel.wavelength_um))]
    return StripeModel(pattern=strength * pattern, gain=strength * pattern / 4, drift=strength * drift, wander=0.15)


def _radiance(kelvin: Doubles, channel: Channel) -> Doubles:
    """Planck's law, in W / (m² sr µm)."""
    um = channel.wavelength_um
    return np.asarray(1.191042e8 / um**5 / np.expm1(_SECOND_RADIATION_CONSTANT / (um * kelvin)))


def _observe(weather: Weather, channel: Channel) -> tuple[Doubles, Doubles]:
    """Exact counts and their table. Infrared counts are linear in radiance and fall as it rises."""
    if not channel.infrared:
        return weather.reflectance().astype(float) / 1.3 * _TOP, np.linspace(0, 1.3, _TOP + 1)
    hot, cold = _radiance(np.array([305.0 if 5 < channel.wavelength_um < 8 else 335.0, 150.0]), channel)
    counts = (hot - _radiance(weather.kelvin(channel.wavelength_um).astype(float), channel)) / (hot - cold) * _TOP
    kelvin = np.linspace(150, 340, 20_000)
    return counts, np.round(np.interp(np.linspace(hot, cold, _TOP + 1), _radiance(kelvin, channel), kelvin), 2)


def _set(node: h5py.HLObject, values: Mapping[str, object]) -> None:
    for key, value in values.items():
        node.attrs[key] = np.bytes_(value) if isinstance(value, str) else np.atleast_1d(np.asarray(value))
