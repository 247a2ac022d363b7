"""The stripe error of block means. It needs only a dataset's variables, so it also serves a stack or a Zarr store."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import xarray

from destripe_core.error_model import variance_of_mean


def error_of_mean(dataset: xarray.Dataset, band: str, *, y: int = 1, x: int = 1) -> xarray.DataArray:
    """The rms stripe error of `dataset[band].coarsen(y=y, x=x, boundary="trim").mean()`, on the same coordinates.

    Stripes are correlated, so this is several times `dataset[f"{band}_error"] / sqrt(y * x)`. Like the mean, it leaves
    out the pixels at which the band is NaN. It is NaN for a block that has a damaged pixel in its mean, so mask the
    flagged pixels first. Under dask it is lazy.

    Args:
        dataset: From the engine "agri_destripe", in any calibration. It may be cut to a window, masked, stacked along
            time or read from a store, but not thinned or resampled.
        band: Such as "C09".
        y: The rows in a block.
        x: The columns in a block.

    Raises:
        ValueError: The dataset lacks the band's error variables or has left its grid, or the blocks do not fit.
    """
    _check(dataset, band, {"y": y, "x": x})
    values, grid = dataset[band], dataset[f"{band}_error_rows"].attrs
    present = values.reset_coords(drop=True).notnull()

    def own(name: str) -> xarray.DataArray:
        return dataset[f"{band}_{name}"].reset_coords(drop=True)

    def along(pixels: xarray.DataArray) -> xarray.DataArray:
        return pixels.where(present, 0).coarsen(x=x, boundary="trim").reduce(np.sum).astype(float)

    def across(rows: xarray.DataArray) -> xarray.DataArray:
        return rows.coarsen(y=y, boundary="trim").reduce(np.sum)

    # Errors add up along a row, and their squares from row to row. A block with gaps counts as a smaller whole one.
    in_rows = along(present)
    pixels, squares = (total.where(total > 0) for total in (across(in_rows), across(in_rows**2)))

    def share(name: str) -> xarray.DataArray:
        """Masking a whole dataset makes an image of it."""
        return across(along(own(name))) / pixels if {"y", "x"} & set(own(name).dims) else own(name)

    variance = variance_of_mean(
        across(along(own("error")) ** 2) / squares,
        across(along(own("error") * own("error_rows") ** 0.5) ** 2) / squares,
        rows=pixels**2 / squares,
        columns=squares / pixels,
        white_share=share("error_white_share"),
        periodic_share=share("error_periodic_share"),
        sweep_rows=grid["sweep_rows"],
        pixel_metres=grid["pixel_metres"],
    )
    blocks = present.assign_coords(values.coords).coarsen(y=y, x=x, boundary="trim").reduce(np.sum)
    error = blocks.copy(data=(variance**0.5).transpose(*blocks.dims).data.astype(np.float32))
    error.attrs = {name: value for name, value in own("error").attrs.items() if name != "long_name"}
    error.attrs["long_name"] = f"rms of the stripe error in means of {band} over {y} rows and {x} columns"
    return error.rename(f"{band}_error_of_mean")


def _check(dataset: xarray.Dataset, band: str, block: dict[str, int]) -> None:
    if not isinstance(dataset, xarray.Dataset):
        raise TypeError(f"give the whole dataset, which has the band's error variables, not a {type(dataset).__name__}")
    if band not in dataset:
        raise ValueError(f"the dataset has no band {band!r}")
    needed = [f"{band}_error{end}" for end in ("", "_rows", "_white_share", "_periodic_share")]
    if missing := [name for name in needed if name not in dataset]:
        raise ValueError(
            f"the dataset lacks {', '.join(missing)}. Keep them when you select variables. A product of release 0.1 or "
            "0.2 has none: open its input, which `agri-destripe restore` gives back"
        )
    grid = dataset[f"{band}_error_rows"].attrs
    if not {"sweep_rows", "pixel_metres"} <= grid.keys():
        raise ValueError(f"{band}_error_rows has lost its attributes; keep them with keep_attrs=True")
    for axis, side in block.items():
        size = dataset[band].sizes.get(axis, 0)
        if not isinstance(side, Integral) or not 1 <= side <= size:
            raise ValueError(f"{axis} must be a whole number of pixels from 1 to the dataset's {size}, not {side!r}")
        if not np.allclose(np.abs(np.diff(dataset[axis])), grid["pixel_metres"], rtol=0.01):
            raise ValueError(f"the pixels are no longer adjacent along {axis}; give the dataset before it is thinned")
