"""The arrays that one step leaves for the next, as files beside a granule's copy in the run's scratch folder."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any

from destripe_core.agri.instrument import Channel
from destripe_core.agri.sizes import column_stride

from ..machine.page_cache import write_in_pieces
from .fetch import Copy

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from destripe_core.agri.layers import Change
    from destripe_core.band import Band


class Part(StrEnum):
    COUNTS = auto()
    TABLE = auto()
    HISTOGRAM = auto()
    RIPPLE = auto()
    STREETS = auto()
    SCREENED = auto()  # The flags that the counts alone show.
    FLAGS = auto()  # With those that the analysis has added.
    CORRECTED = auto()


@dataclass(frozen=True)
class Workbench:
    """One band's."""

    copy: Copy
    channel: Channel

    def save(self, part: Part, values: NDArray[Any] | list[NDArray[Any]]) -> None:
        """Arrays of one shape and type are stored as their stack. A step that is killed leaves no half of one."""
        import numpy as np
        from numpy.lib import format as npy

        arrays, shape = (
            (values, (len(values), *values[0].shape)) if isinstance(values, list) else ([values], values.shape)
        )
        with (unfinished := self._path(part).with_suffix(".part.npy")).open("wb") as file:
            npy.write_array_header_1_0(file, {"descr": arrays[0].dtype.str, "fortran_order": False, "shape": shape})
            for array in arrays:
                content = np.ascontiguousarray(array, arrays[0].dtype).reshape(-1).view(np.uint8).data
                if part is Part.COUNTS:  # In large blocks, which the product takes over: HDF5 does not write in pieces.
                    file.write(content)
                else:
                    write_in_pieces(file, content)
        unfinished.replace(self._path(part))

    def has(self, part: Part) -> bool:
        return self._path(part).exists()

    def load(self, part: Part) -> NDArray[Any]:
        """Mapped, so it takes memory only where it is read, and only for as long as it is kept."""
        import numpy as np

        return np.asarray(np.load(str(self._path(part)), mmap_mode="c"))

    def take(self, part: Part) -> NDArray[Any] | None:
        """What is needed only once, or None the second time. Its space goes to the files that are written next."""
        if not self.has(part):
            return None
        values = self.load(part)
        self.drop(part)
        return values

    def drop(self, part: Part) -> None:
        self._path(part).unlink(missing_ok=True)

    @property
    def stride(self) -> int:
        """That of the sample which stands in for this band."""
        return column_stride(self.load(Part.COUNTS).shape)

    def screen(self) -> None:
        """Find the flags and the histogram of the counts, once."""
        from destripe_core.band import Band

        band = Band(self.channel, self.load(Part.COUNTS), self.load(Part.TABLE))
        if band.flags is not None:
            self.save(Part.SCREENED, band.flags)
        self.save(Part.HISTOGRAM, band.histogram)

    def band(self, stride: int = 1, part: Part = Part.COUNTS) -> Band:
        """After `screen`. The corrected counts have the same pixels flagged and saturated as the original."""
        from destripe_core.band import Band, Screening
        from destripe_core.sample import sampled

        def load() -> Band:
            flags = self.load(Part.SCREENED) if self.has(Part.SCREENED) else None
            return Band(
                self.channel, self.load(part), self.load(Part.TABLE), Screening(flags, None, self.load(Part.HISTOGRAM))
            )

        return sampled(load, stride)

    def change(self) -> Change:
        from destripe_core.agri.layers import Change

        return Change(self.channel, self.load(Part.COUNTS), self.load(Part.CORRECTED))

    def _path(self, part: Part) -> Path:
        return self.copy.path.with_name(f"{self.channel.name}-{part}.npy")


def clear_away(copy: Copy) -> None:
    """Delete a copy and every band's arrays, once no step can need them. A product beside them stays."""
    for path in (copy.path, *copy.path.parent.glob("*.npy")):
        path.unlink(missing_ok=True)
