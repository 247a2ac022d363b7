"""The arrays that one step leaves for the next, as files beside a granule's copy in the run's scratch folder."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from destripe_core.agri.instrument import Channel

from .fetch import Copy


class Part(StrEnum):
    COUNTS = auto()
    TABLE = auto()
    HISTOGRAM = auto()
    RIPPLE = auto()
    FLAGS = auto()
    CORRECTED = auto()


@dataclass(frozen=True)
class Workbench:
    """One band's."""

    copy: Copy
    channel: Channel

    def save(self, part: Part, values: ArrayLike) -> None:
        """A step that is killed leaves no half of one."""
        np.save(unfinished := self._path(part).with_suffix(".part.npy"), values)
        unfinished.replace(self._path(part))

    def has(self, part: Part) -> bool:
        return self._path(part).exists()

    def load(self, part: Part) -> NDArray[Any]:
        """Mapped, so it takes memory only where it is read, and only for as long as it is kept."""
        return np.asarray(np.load(self._path(part), mmap_mode="c"))

    def _path(self, part: Part) -> Path:
        return self.copy.path.with_name(f"{self.channel.name}-{part}.npy")
