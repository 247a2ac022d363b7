"""The datasets that a product adds: what was removed from each band, its flags, and the model of its error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from destripe_core.agri.chunks import LEVEL, read_array, write_array
from destripe_core.agri.prediction import read_predicted
from destripe_core.arrays import Counts
from destripe_core.error_model import ErrorModel
from destripe_core.flags import Flag, Flags

# Deflate looks back 32 kB. In a narrow chunk that holds many sweeps, whose stripes repeat.
_CHUNK = (2048, 256)
# A layer is stored in single bytes if it stays within this. The next value, -127, is netCDF's default fill.
_LARGEST_BYTE = 126


def write_removed(group: h5py.Group, band: str, removed: NDArray[np.int16]) -> None:
    fits_bytes = removed.min() >= -_LARGEST_BYTE and removed.max() <= _LARGEST_BYTE
    dataset = _write_layer(group, band, removed, "i1" if fits_bytes else "<i2")
    dataset.attrs["long_name"] = np.bytes_("removed stripes: original counts = corrected counts + this")
    dataset.attrs["units"] = np.bytes_("DN")


def write_flags(group: h5py.Group, band: str, flags: Flags) -> None:
    dataset = _write_layer(group, f"{band}_flags", flags, "u1")
    dataset.attrs["long_name"] = np.bytes_("flags: a pixel must not be trusted unless this is 0")
    dataset.attrs["flag_masks"] = np.array(list(Flag), np.uint8)
    dataset.attrs["flag_meanings"] = np.bytes_(" ".join(flag.meaning for flag in Flag))


def write_errors(group: h5py.Group, band: str, errors: ErrorModel) -> None:
    """The maps are transposed, since they change least down the rows. All else is an attribute."""
    arrays = errors.as_arrays()
    maps = np.vstack([arrays.pop("by_place").T, arrays.pop("lasting").T])
    dataset = _write_layer(group, f"{band}_error_model", maps, "u1", maps.shape)
    dataset.attrs["long_name"] = np.bytes_("coded variances of the stripe error; see the manual's page on formats")
    for name, array in arrays.items():
        dataset.attrs[name] = np.atleast_1d(array)


def read_errors(dataset: h5py.Dataset) -> ErrorModel:
    by_place, lasting = np.split(read_array(dataset), 2)
    return ErrorModel.of_arrays({**dataset.attrs, "by_place": by_place.T, "lasting": lasting.T})


def _write_layer(
    group: h5py.Group, name: str, values: NDArray[Any], dtype: str, largest_chunk: tuple[int, ...] = _CHUNK
) -> h5py.Dataset:
    dataset = group.create_dataset(
        name,
        values.shape,
        dtype,
        chunks=tuple(map(_even_part, values.shape, largest_chunk)),
        compression="gzip",
        compression_opts=LEVEL,
        shuffle=np.dtype(dtype).itemsize > 1,
        track_times=False,
    )
    write_array(dataset, values)
    return dataset


def _even_part(side: int, most: int) -> int:
    """The side of chunks that share an image's side evenly, since the last is padded to full size."""
    parts = -(-side // most)
    return -(-side // parts)


def read_removed(datasets: Mapping[str, h5py.Dataset], path: str, corrected: Counts) -> NDArray[Any]:
    """A band's removed layer, in whichever form it is stored. `path` is where the plain one would be."""
    if f"{path}_residual" in datasets:
        return read_predicted(datasets, path, corrected)
    return read_array(datasets[path])
