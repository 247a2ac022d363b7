"""NSMC's own marks of quality. What their values mean is not documented, so they are copied and never interpreted."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from pydantic import JsonValue

from destripe_core.agri.granule import Granule

_ATTRIBUTES = ("Data Quality", "Incomplete Scans", "QA_Scan_Flag", "QA_Pixel_Flag", "Sun Avoidance Flag")
_DATASETS = ("L0QualityFlag", "L1QualityFlag", "PosQualityFlag", "NavQualityFlag", "CalQualityFlag")
# They hold one value, or one for each channel. Anything much longer stays in the file alone, where it is kept anyway.
_MOST_VALUES = 256


def nsmc_quality(granule: Granule) -> dict[str, JsonValue]:
    """Those that the file has: attributes by name, and datasets by path."""
    found: dict[str, JsonValue] = {}
    for name in _ATTRIBUTES:
        with suppress(OSError, TypeError, KeyError):
            found[name] = _plain(np.ravel(granule.file.attrs[name]))
    for path, dataset in granule.datasets.items():
        if path.rpartition("/")[2].lower() in map(str.lower, _DATASETS) and 0 < (dataset.size or 0) <= _MOST_VALUES:
            found[path] = _plain(np.ravel(dataset[()]))
    return found


def _plain(values: np.ndarray) -> JsonValue:
    plain = [_scalar(value) for value in values[:_MOST_VALUES].tolist()]
    return plain[0] if len(plain) == 1 else plain


def _scalar(value: object) -> JsonValue:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)  # JSON has no NaN.
