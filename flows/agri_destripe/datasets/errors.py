"""The variables that give a band's stripe error pixel by pixel, and all that `error_of_mean` needs beside it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray

from destripe_core.agri.chunks import Window
from destripe_core.arrays import Floats
from destripe_core.error_model import slopes
from destripe_core.flags import DAMAGE

from . import lazy
from .bands import Band
from .calibration import Calibration

Image = Callable[[Callable[[Window], Floats], type[np.float32], dict[str, Any]], xarray.Variable]
SHARES = {"white_share": "is new in each pixel", "periodic_share": "repeats with each sweep"}


def error_variables(band: Band, calibration: Calibration, image: Image) -> dict[str, xarray.Variable]:
    """They are NaN for a band that was not judged. `image` makes a variable on the band's grid."""
    name, header = band.channel.name, band.header
    error = {"long_name": f"rms of the stripe error in each pixel of {name}", "units": calibration.units}
    if calibration.standard_name:
        error["standard_name"] = f"{calibration.standard_name} standard_error"
    rows = {
        "long_name": f"the number of rows over which the stripe error of {name} is correlated",
        "units": "1",
        "sweep_rows": header.geometry.detectors,
        "pixel_metres": header.name.resolution,
    }
    variables = {
        f"{name}_error": image(partial(_error, band, calibration), np.float32, error),
        f"{name}_error_rows": image(partial(_correlated_rows, band), np.float32, rows),
    }
    for share, meaning in SHARES.items():
        described = {"long_name": f"the share of the error's variance in {name} that {meaning}", "units": "1"}
        variables[f"{name}_error_{share}"] = lazy.scalar(partial(_share, band, share), band.is_known, float, described)
    return variables


def _error(band: Band, calibration: Calibration, window: Window) -> Floats:
    counts, errors = band.counts(window), band.errors()
    if errors is None:
        return np.full(counts.shape, np.nan, np.float32)
    error = np.sqrt(errors.variance(counts, window)) * slopes(calibration.full_table())[counts]
    if (flags := band.flags(window)) is not None:
        error[flags & np.uint8(DAMAGE) > 0] = np.nan  # Garbage has no stripe error, but a far larger one.
    return np.asarray(error)


def _correlated_rows(band: Band, window: Window) -> Floats:
    counts, errors = band.counts(window), band.errors()
    if errors is None:
        return np.full(counts.shape, np.nan, np.float32)
    return errors.lasting_variance(window) / errors.variance(counts, window)


def _share(band: Band, name: str) -> float:
    share = getattr(band.record(), f"error_{name}", None)
    return np.nan if share is None else float(share)
