"""HDF5 attributes as plain values, whether stored as scalars or one-element arrays, as bytes or as text."""

from __future__ import annotations

import math
from datetime import UTC, datetime

import h5py
import numpy as np


def text(node: h5py.HLObject, key: str) -> str | None:
    value = _first(node, key)
    if isinstance(value, bytes):
        # Only ASCII fields are ever interpreted, and every encoding seen in these files agrees on those.
        value = value.decode("utf-8", errors="replace")
    return None if value is None else str(value).replace("\0", "").strip("\ufeff\ufffd \t\r\n") or None


def number(node: h5py.HLObject, key: str) -> float | None:
    try:
        value = float(text(node, key) or "")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def moment(node: h5py.HLObject, which: str) -> datetime | None:
    """The time at which observing began or ended: `which` is `Beginning` or `Ending`."""
    date, time = text(node, f"Observing {which} Date"), text(node, f"Observing {which} Time")
    try:
        found = datetime.fromisoformat(f"{date}T{time}")
    except ValueError:
        return None
    return found if found.tzinfo else found.replace(tzinfo=UTC)


def _first(node: h5py.HLObject, key: str) -> object:
    try:
        stored = node.attrs.get(key)
    except (OSError, TypeError):
        return None
    if stored is None or isinstance(stored, h5py.Empty):
        return None
    values = np.ravel(stored)
    return values[:1].tolist()[0] if values.size else None
