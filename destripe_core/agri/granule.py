"""Reading a granule. Datasets are found by their names wherever they lie, so one reader serves every layout."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.agri import attributes
from destripe_core.agri.chunks import read_array
from destripe_core.agri.errors import BadGranule, NothingToDo, blaming_the_file
from destripe_core.agri.hdf import open_checked
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import DISK_SIZE, PLATFORMS, Channel, agri_geometry, channels_of, plain_platform
from destripe_core.agri.names import GranuleName
from destripe_core.agri.projection import Projection
from destripe_core.agri.sizes import bands_at_once
from destripe_core.parallel.threads import parallel_map
from destripe_core.result import mapped

PRODUCT_GROUP = "Destriping"
_COEFFICIENTS = "CALIBRATION_COEF(SCALE+OFFSET)"
_KEPT = "{}-original.npy"
# A name gives the slot and the attributes the true time, which lies within minutes of it.
_CLOCK_TOLERANCE = timedelta(hours=1)


@dataclass(frozen=True)
class Granule:
    """An open file. `cache` is a folder for the bands that `unpack` has decoded, if it has one."""

    header: Header
    file: h5py.File
    datasets: dict[str, h5py.Dataset]
    count_paths: dict[int, str]
    table_paths: dict[int, str]
    cache: Path | None

    def counts_dataset(self, channel: Channel) -> h5py.Dataset:
        return self.datasets[self.count_paths[channel.number]]

    def counts(self, channel: Channel) -> NDArray[np.uint16]:
        if self.cache and (kept := self.cache / _KEPT.format(channel.name)).exists():
            return mapped(kept)
        with blaming_the_file(f"band {channel.name}"):
            return as_counts(read_array(self.counts_dataset(channel)), channel)

    def table(self, channel: Channel) -> NDArray[np.float32]:
        """Calibrated values by count; NaN where the file has none or declares the count out of range."""
        dataset = self.datasets.get(self.table_paths.get(channel.number, ""))
        if dataset is None or dataset.dtype.kind != "f" or not 2 <= (dataset.size or 0) <= 2**16:
            raise BadGranule(f"band {channel.name} has no usable calibration table")
        with blaming_the_file(f"the table of {channel.name}"):
            table = np.ravel(dataset[()]).astype(np.float32)
            declared = np.ravel(self.counts_dataset(channel).attrs.get("valid_range", ()))
        lowest, highest = (0, 1000) if channel.infrared else (-1, 200)
        table[~((table > lowest) & (table < highest))] = np.nan
        if declared.size == 2 and declared.dtype.kind in "iuf" and 0 <= declared[0] < declared[1] < 2**16:
            table[: int(declared[0])] = table[int(declared[1]) + 1 :] = np.nan
        return table

    def scale_and_offset(self, channel: Channel) -> tuple[float, float]:
        """What turns an infrared band's counts into radiance. There is a row for each channel, or for each present."""
        dataset = next((each for path, each in self.datasets.items() if path.upper().endswith(_COEFFICIENTS)), None)
        if dataset is None or dataset.dtype.kind != "f" or dataset.ndim != 2 or dataset.shape[1] != 2:
            raise BadGranule(f"the file has no usable {_COEFFICIENTS}, and so no radiance")
        numbers = list(self.count_paths)
        row = numbers.index(channel.number) if len(dataset) == len(numbers) else channel.number - 1
        if row >= len(dataset):
            raise BadGranule(f"{_COEFFICIENTS} has no row for {channel.name}")
        with blaming_the_file(_COEFFICIENTS):
            scale, offset = dataset[row].tolist()
        return scale, offset

    def unpack(self, channels: Collection[Channel]) -> None:
        """Decode every dataset, so that damage is found before any work and is never published in a product.

        The counts of these `channels` are kept in the `cache`, since they will be read several times.
        """
        wanted = {self.count_paths[channel.number]: channel for channel in channels}

        def decode(path: str) -> None:
            if self.cache and (channel := wanted.get(path)):
                unfinished = self.cache / f"{channel.name}-unfinished.npy"  # A process may be killed meanwhile.
                np.save(unfinished, self.counts(channel))
                unfinished.replace(self.cache / _KEPT.format(channel.name))
            else:
                with blaming_the_file(f"dataset {path!r}"):
                    read_array(self.datasets[path])

        paths = [path for path, dataset in self.datasets.items() if dataset.size]
        parallel_map(decode, paths, bands_at_once(self.header.shape))


def as_counts(stored: NDArray[Any], channel: Channel) -> NDArray[np.uint16]:
    """Signed 16-bit storage holds the same bits, with the fill codes read as -1 and -2."""
    if stored.itemsize != 2 and not 0 <= stored.min() <= stored.max() < 2**16:
        raise BadGranule(f"band {channel.name} holds counts beyond 16 bits")
    return stored.astype(np.uint16, copy=False)


@contextmanager
def open_granule(path: Path | BinaryIO, file_name: str | None = None, cache: Path | None = None) -> Iterator[Granule]:
    """Open a granule read-only. `file_name` is the name it was delivered under, if `path` is a copy or a stream.

    Raises:
        BadGranule: It is damaged, foreign, or not what its name says.
        NothingToDo: It is a GEO file.
    """
    with open_checked(path) as (file, datasets):
        with blaming_the_file("the file's metadata"):
            root = file["/"]  # A file opens it anew for each attribute.
            name = _identify(root, file_name or Path(path.name).name)
            counts, tables = _numbered(datasets, "NOMChannel"), _numbered(datasets, "CALChannel")
            header = _header(root, name, {number: datasets[path] for number, path in counts.items()})
        yield Granule(header, file, datasets, counts, tables, cache)


def _identify(root: h5py.Group, file_name: str) -> GranuleName:
    sensor = attributes.text(root, "Sensor Identification Code") or attributes.text(root, "Sensor Name")
    # A name in another script, in whatever encoding, contradicts nothing.
    if sensor and sensor.isascii() and "AGRI" not in sensor.upper() and "GEOSTATIONARY RADIATION" not in sensor.upper():
        raise BadGranule(f"the file is from the instrument {sensor[:40]!r}, not AGRI")
    name = GranuleName.parse(file_name) or GranuleName.parse(attributes.text(root, "File Name") or "")
    if name is None:
        raise BadGranule("not an AGRI L1 granule: neither its name nor its 'File Name' attribute is the name of one")
    if name.platform not in PLATFORMS:
        raise BadGranule(f"{name.platform} is not supported, only {' and '.join(PLATFORMS)}")
    satellite = attributes.text(root, "Satellite Name")
    if satellite and satellite.isascii() and plain_platform(satellite) != name.platform:
        raise BadGranule(f"the name says {name.platform} but the content says {satellite[:40]!r}")
    if name.resolution not in DISK_SIZE:
        raise BadGranule(f"AGRI has no resolution of {name.resolution} m")
    return name


def _numbered(datasets: dict[str, h5py.Dataset], stem: str) -> dict[int, str]:
    found: dict[int, str] = {}
    for path in datasets:
        if match := re.fullmatch(rf"(?:.*/)?{stem}([0-9]{{1,2}})", path, re.IGNORECASE):
            other = found.setdefault(int(match[1]), path)
            if other != path and datasets[other] != datasets[path]:
                raise BadGranule(f"both {other!r} and {path!r} claim the same channel")
    return dict(sorted(found.items()))


def _header(root: h5py.Group, name: GranuleName, images: dict[int, h5py.Dataset]) -> Header:
    if name.kind == "GEO":
        if images:
            raise BadGranule("the name says GEO but the file holds imagery")
        raise NothingToDo("a GEO file holds no imagery")
    if not images:
        raise BadGranule("the file holds no NOMChannel datasets")
    channels = channels_of(name.platform)
    if strangers := sorted(images.keys() - channels.keys()):
        raise BadGranule(f"the name says {name.platform}, which has no channel {strangers[0]}")
    images = {number: dataset for number, dataset in images.items() if dataset.size}
    shape = _common_shape(images, name)
    start, end = attributes.moment(root, "Beginning") or name.start, attributes.moment(root, "Ending") or name.end
    if abs(start - name.start) > _CLOCK_TOLERANCE:
        raise BadGranule(f"the name says {name.start:%Y-%m-%d %H:%M} but the content says {start:%Y-%m-%d %H:%M}")
    first_row, first_column = (
        _first(root, name, axis, size) for axis, size in zip(("Line", "Pixel"), shape, strict=True)
    )
    geometry = agri_geometry(name.resolution, first_row=first_row, first_column=first_column, platform=name.platform)
    present = tuple(channels[number] for number in images)
    return Header(
        name, start, max(start, end), shape, geometry, present, PRODUCT_GROUP in root, _projection(root, name)
    )


def _projection(root: h5py.Group, name: GranuleName) -> Projection | None:
    """The satellites spell these attributes differently. One that is missing or absurd takes its usual value."""

    def length(usual: float, *keys: str, less: float = 0) -> float:
        """Given in metres or in kilometres, and perhaps counted from `less` further."""
        given = (value * unit for key in keys if (value := attributes.number(root, key)) for unit in (1, 1000))
        return next(
            (value - shift for value in given for shift in (0, less) if abs(value - shift - usual) < usual / 100), usual
        )

    longitude = attributes.number(root, "NOMCenterLon")
    if longitude is None or abs(longitude) > 360:
        longitude = name.longitude_degrees
    if longitude is None:
        return None
    equator = length(Projection.equator_metres, "Semimajor axis of ellipsoid", "dEA")
    flattening = attributes.number(root, "dObRecFlat") or 0
    pole = equator * (1 - 1 / flattening) if 290 < flattening < 310 else Projection.pole_metres
    height = length(Projection.height_metres, "NOMSatHeight", less=equator)
    # It is stored in single precision.
    return Projection(
        round(math.remainder(longitude, 360), 4), height, equator, length(pole, "Semiminor axis of ellipsoid")
    )


def _common_shape(images: dict[int, h5py.Dataset], name: GranuleName) -> tuple[int, int]:
    for number, dataset in images.items():
        if dataset.ndim != 2 or dataset.dtype.kind not in "iu" or dataset.dtype.itemsize < 2:
            raise BadGranule(f"channel {number} is not an image of counts: {dataset.dtype} of shape {dataset.shape}")
    shapes = {dataset.shape for dataset in images.values()}
    if len(shapes) != 1:
        raise BadGranule(f"the channels differ in shape: {sorted(shapes)}" if shapes else "no channel has any pixels")
    rows, columns = shapes.pop()
    disk = DISK_SIZE[name.resolution]
    if max(rows, columns) > disk or (columns != disk and rows == columns and columns in DISK_SIZE.values()):
        raise BadGranule(
            f"the name says {name.resolution} m, a disk of {disk} pixels, but the image is {rows} × {columns}"
        )
    return rows, columns


def _first(root: h5py.Group, name: GranuleName, axis: str, size: int) -> int:
    """Where the image begins on the disk, along one axis."""
    room = DISK_SIZE[name.resolution] - size
    first, last = attributes.number(root, f"Begin {axis} Number"), attributes.number(root, f"End {axis} Number")
    if first is None and last is not None:
        first = last - size + 1
    if not room:
        return 0
    if first is None or not 0 <= first <= room + 1:
        raise BadGranule(
            f"the image cannot be placed on the disk: 'Begin {axis} Number' is {'missing' if first is None else first}"
        )
    return int(first)
