"""A band's result: all that passes from correcting a band to writing it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from destripe_core.error_model import ErrorModel
from destripe_core.flags import Flags
from destripe_core.records import BandRecord


@dataclass(frozen=True)
class BandResult:
    """What became of one band.

    Attributes:
        counts: The new counts, or None if the band stays as it came. For a refused band they are the first method's,
            to be held for an operator to look at.
        flags: None if no pixel is flagged.
        errors: Those of the `counts` if the band was corrected, and else those of the band as it came.
    """

    record: BandRecord
    counts: NDArray[np.uint16] | None
    flags: Flags | None
    errors: ErrorModel | None = None

    def save(self, folder: Path) -> None:
        """Store the arrays. The record is small, and whoever keeps it can `load` the result in any process."""
        if self.counts is not None:
            np.save(folder / f"{self.record.band}-counts.npy", self.counts)
        if self.flags is not None:
            np.save(folder / f"{self.record.band}-flags.npy", self.flags)
        if self.errors:
            np.savez(folder / f"{self.record.band}-errors.npz", allow_pickle=False, **self.errors.as_arrays())

    @classmethod
    def load(cls, folder: Path, record: BandRecord) -> BandResult:
        counts = mapped(folder / f"{record.band}-counts.npy") if record.original_sha256 else None
        flags = mapped(folder / f"{record.band}-flags.npy") if record.flagged else None
        if not record.error_model_sha256:
            return cls(record, counts, flags)
        with np.load(folder / f"{record.band}-errors.npz") as arrays:
            return cls(record, counts, flags, ErrorModel.of_arrays(arrays))


def mapped(path: Path) -> NDArray[Any]:
    """A saved array, which takes memory only once it is read. Writing to it leaves the file as it is."""
    # Not read-only, since the kernels would be compiled anew for such arrays.
    return np.asarray(np.load(path, mmap_mode="c"))


def digest(counts: NDArray[np.integer]) -> str:
    """The SHA-256 that a record holds of a band's original counts."""
    return hashlib.sha256(np.ascontiguousarray(counts, "<u2").data).hexdigest()
