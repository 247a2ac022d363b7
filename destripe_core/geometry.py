"""Where the scan lines lie in an image."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The Earth's angular radius from geostationary orbit.
EARTH_RADIANS = 0.1518


@dataclass(frozen=True, kw_only=True)
class ScanGeometry:
    """The paths of a scanner's lines across an image. The default is straight rows of unknown period.

    >>> ScanGeometry(period=10).curved
    False

    Attributes:
        period: Rows from one sweep of the detectors to the next, where known. It is a starting point: the
            image's own spectral peak, if it has one, takes precedence.
        tilt: Rows that a line climbs for each column.
        step: Radians a pixel on a geostationary grid, which bends the lines. 0 keeps them straight.
        centre_row: The sub-satellite point's row, counted from the image's first. It may lie outside.
        centre_column: The same for columns.
    """

    period: float | None = None
    tilt: float = 0.0
    step: float = 0.0
    centre_row: float = 0.0
    centre_column: float = 0.0

    def __post_init__(self) -> None:
        numbers = (self.period or 0.0, self.tilt, self.step, self.centre_row, self.centre_column)
        if not all(map(math.isfinite, numbers)):
            raise ValueError(f"a scan geometry must be finite, not {self}")
        if self.period is not None and self.period < 1.9:
            raise ValueError(f"a period must be about 2 rows or more, not {self.period}")

    @property
    def curved(self) -> bool:
        return bool(self.step)

    @property
    def detectors(self) -> int:
        """Lines in one sweep; 1 when the period is unknown."""
        return round(self.period) if self.period else 1

    @property
    def line_spacing(self) -> float:
        """Rows from one detector's line to the next."""
        return self.period / self.detectors if self.period else 1.0

    def straightened(self) -> ScanGeometry:
        return replace(self, step=0.0, tilt=0.0)

    def scan_row(self, rows: ArrayLike, columns: ArrayLike) -> NDArray[np.float64]:
        """The north-south mirror angle, in rows, on the grid `rows` × `columns`. Stripes follow its contours."""
        down = np.asarray(rows, dtype=np.float64)[:, None] - self.centre_row
        along = whole_columns(self, columns)[None, :] - self.centre_column
        if self.curved:
            # From there on the scan rows would not be in order, which the kernels rely on.
            if max(np.abs(down).max(initial=0), np.abs(along).max(initial=0)) * abs(self.step) >= np.pi / 2:
                raise ValueError(f"the image reaches 90° from its centre at a step of {self.step:g} radians a pixel")
            down = np.arctan(np.tan(down * self.step) / np.cos(along * self.step)) / self.step
        return np.asarray(down + (self.centre_row + self.tilt * along))


@dataclass(frozen=True, kw_only=True)
class _Sampled(ScanGeometry):
    """A whole image's geometry, for an array that holds one of its columns in every `stride`."""

    stride: int


def with_stride(geometry: ScanGeometry, stride: int) -> ScanGeometry:
    """The same scan as a sample of the image sees it, or with a stride of 1 as the image does."""
    fields = {name: value for name, value in asdict(geometry).items() if name != "stride"}
    return ScanGeometry(**fields) if stride == 1 else _Sampled(**fields, stride=stride)


def stride_of(geometry: ScanGeometry) -> int:
    return geometry.stride if isinstance(geometry, _Sampled) else 1


def whole_columns(geometry: ScanGeometry, columns: ArrayLike) -> NDArray[np.float64]:
    """Where some columns of an array lie in the whole image."""
    stride = stride_of(geometry)
    return np.asarray(columns, dtype=np.float64) * stride + stride // 2
