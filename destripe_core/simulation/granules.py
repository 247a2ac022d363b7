"""Simulated granules, in the layout of either satellite."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np

from destripe_core.agri.chunks import write_array
from destripe_core.agri.instrument import DISK_SIZE, PLATFORMS, SPACE, Channel, agri_geometry, channels_of
from destripe_core.agri.names import GranuleName
from destripe_core.arrays import Counts, Doubles, Floats
from destripe_core.band import Band
from destripe_core.geometry import ScanGeometry
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map
from destripe_core.simulation.array import DetectorArray
from destripe_core.simulation.scenes import Weather, on_earth
from destripe_core.simulation.stripes import Levels, StripeModel, Stripes
from destripe_core.upsampling import upsample

_TOP, _TOP_REFLECTANCE = 4095, 1.3
_NOISE_COUNTS = 1.2
_SECOND_RADIATION_CONSTANT = 14387.77  # µm K
# Pattern and drift in counts, by wavelength in µm, of about the size seen on FY-4B. The 3.75 µm bands are clean.
_STRIPES = {6.25: (2, 3), 7.1: (2.5, 3.5), 8.5: (3.5, 1.5), 11.4: (1.5, 0.7), 13.4: (7, 4)}
# The solar bands differ in gain alone, by about this much.
_SOLAR_GAIN = 0.003
# The mean of an infrared scene and its standard deviation, roughly, in counts.
_USUAL_LEVEL, _USUAL_SPREAD = {"water vapour": 3550, "surface and cloud": 2500}, 500


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """A granule to simulate: the full disk, unless `rows` or `columns` cut a regional strip from it.

    Attributes:
        bands: Channel numbers.
        strength: Scales the usual stripes; 0 gives none.
        stripes: Replaces the usual stripes of these channels.
        instrument: Granules with the same number have the same detectors. With None, each `seed` has its own.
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
    instrument: int | None = None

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
        longitude, end = PLATFORMS[self.platform].longitude, self.start + timedelta(seconds=seconds)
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

    def stripes_of(self, number: int) -> StripeModel:
        """Those of one channel."""
        if number in self.stripes:
            return self.stripes[number]
        channel = channels_of(self.platform)[number]
        usual = _usual_stripes(channel, self.strength)
        if self.instrument is None or usual == StripeModel():
            return usual
        rng = np.random.default_rng([self.instrument, 3, number, list(PLATFORMS).index(self.platform)])
        gain, level = usual.gain / _USUAL_SPREAD + usual.relative_gain, _USUAL_LEVEL.get(channel.sees, 0)
        array = DetectorArray.random(self.geometry.detectors, usual.pattern, gain, level, rng)
        return StripeModel(array=array, drift=usual.drift, wander=usual.wander)

    def with_drifting_detector(self, number: int, detector: int, counts: float) -> Simulation:
        """With so many counts more on one detector of a channel, counted from 1."""
        model, detectors = self.stripes_of(number), self.geometry.detectors
        if number not in self.bands:
            raise ValueError(f"C{number:02d} is not among the bands that are simulated")
        array = (model.array or DetectorArray.perfect(detectors)).worse(detector, offset=counts)
        return replace(self, stripes={**self.stripes, number: replace(model, array=array)})

    def render(self) -> Iterator[tuple[Band, Counts]]:
        """Each striped band with its true counts. A large image is a 4 km scene, enlarged, with its own noise."""
        shape, geometry = (len(self.extent[0]), len(self.extent[1])), self.geometry
        factor = 4000 // self.resolution if shape[0] * shape[1] > DISK_SIZE[4000] ** 2 else 1
        coarse = replace(geometry, step=geometry.step * factor, centre_row=(geometry.centre_row + 0.5) / factor - 0.5)
        coarse = replace(coarse, centre_column=(geometry.centre_column + 0.5) / factor - 0.5)
        weather = Weather.random((-(-shape[0] // factor), -(-shape[1] // factor)), coarse, self.seed)
        for number in sorted(set(self.bands)):
            yield self._render_band(channels_of(self.platform)[number], weather, shape, factor)

    def _render_band(
        self, channel: Channel, weather: Weather, shape: tuple[int, int], factor: int
    ) -> tuple[Band, Counts]:
        rng, geometry = np.random.default_rng([self.seed, 2, channel.number]), self.geometry
        exact, truth = np.empty(weather.earth.shape, np.float32), np.empty(shape, np.uint16)
        for rows in strips(exact.shape):
            exact[rows] = _exact_counts(weather.part(rows), channel)
        for rows in strips(shape):
            scene = upsample(exact, factor, rows, shape[1])
            noisy = scene + _NOISE_COUNTS * rng.standard_normal(scene.shape, dtype=np.float32)
            truth[rows] = np.where(on_earth(geometry, rows, shape[1]), np.rint(noisy).clip(0, _TOP), SPACE)
        counts, model = truth.copy(), self.stripes_of(channel.number)
        if model != StripeModel():
            levels = Levels.of(_as_scene(truth[::factor, ::factor]))
            stripes = Stripes(shape, geometry, model, int(rng.integers(2**31)), self.seed, factor)

            def add_stripes(rows: slice) -> None:
                striped = np.rint(truth[rows] + stripes.on(rows, _as_scene(truth[rows]), levels)).clip(0, _TOP)
                counts[rows] = np.where(truth[rows] == SPACE, SPACE, striped)

            parallel_map(add_stripes, strips(shape))
        return Band(channel, counts, _table(channel).astype(np.float32)), truth

    def write(self, folder: Path) -> tuple[Path, dict[str, Counts]]:
        """The granule's file, which appears only when whole, and the true counts by band."""
        truths: dict[str, Counts] = {}
        return self.write_by_band(folder, truths.__setitem__), truths

    def write_by_band(self, folder: Path, on_truth: Callable[[str, Counts], None]) -> Path:
        """The same, but each band's true counts are handed on and not kept."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / str(self.name)
        partial = path.with_name(f".{path.name}.part")
        with h5py.File(partial, "w") as file:
            _set(file, self._attributes())
            for band, truth in self.render():
                self._store(file, band)
                on_truth(band.channel.name, truth)
                del band, truth  # Each may be a gigabyte.
        return partial.replace(path)

    @property
    def _has_the_first_layout(self) -> bool:
        return PLATFORMS[self.platform].layout == "FY4A"

    def _store(self, file: h5py.File, band: Band) -> None:
        data, tables, order = ("", "", "<") if self._has_the_first_layout else ("Data/", "Calibration/", ">")
        number, (rows, columns) = band.channel.number, band.counts.shape
        counts = file.create_dataset(
            f"{data}NOMChannel{number:02d}", (rows, columns), f"{order}u2",
            chunks=(min(rows, 229), columns), compression="gzip", compression_opts=1, shuffle=True,
        )  # fmt: skip
        write_array(counts, band.counts)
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
        name, (rows, columns), is_a = self.name, self.extent, self._has_the_first_layout
        found: dict[str, object] = {
            "File Name": str(name), "Satellite Name": name.platform if is_a else name.platform.replace("FY", "FY-"),
            "OBIType": name.region,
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


def _radiance_at_the_ends(channel: Channel) -> Doubles:
    """At the first count and the last. Infrared counts are linear in radiance, and fall as it rises."""
    return _radiance(np.array([305.0 if 5 < channel.wavelength_um < 8 else 335.0, 150.0]), channel)


def _exact_counts(weather: Weather, channel: Channel) -> Doubles:
    if not channel.infrared:
        return np.asarray(weather.reflectance().astype(float) / _TOP_REFLECTANCE * _TOP)
    hot, cold = _radiance_at_the_ends(channel)
    return np.asarray(
        (hot - _radiance(weather.kelvin(channel.wavelength_um).astype(float), channel)) / (hot - cold) * _TOP
    )


def _table(channel: Channel) -> Doubles:
    if not channel.infrared:
        return np.asarray(np.linspace(0, _TOP_REFLECTANCE, _TOP + 1))
    kelvin, (hot, cold) = np.linspace(150, 340, 20_000), _radiance_at_the_ends(channel)
    return np.asarray(np.round(np.interp(np.linspace(hot, cold, _TOP + 1), _radiance(kelvin, channel), kelvin), 2))


def _as_scene(counts: Counts) -> Floats:
    return np.where(counts == SPACE, np.float32("nan"), counts)


def _set(node: h5py.HLObject, values: Mapping[str, object]) -> None:
    for key, value in values.items():
        node.attrs[key] = np.bytes_(value) if isinstance(value, str) else np.atleast_1d(np.asarray(value))
