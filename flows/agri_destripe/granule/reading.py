"""The worker's first steps. They need no kernels, so they run while it is still importing those for `steps`."""

from __future__ import annotations

from contextlib import AbstractContextManager

from destripe_core.agri.granule import Granule, open_granule
from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel

from .fetch import Copy


def open_copy(copy: Copy) -> AbstractContextManager[Granule]:
    return open_granule(copy.path, copy.file_name, cache=copy.path.parent)


def read_header(copy: Copy) -> Header:
    with open_copy(copy) as granule:
        return granule.header


def unpack(copy: Copy, channels: tuple[Channel, ...]) -> None:
    with open_copy(copy) as granule:
        granule.unpack(channels)
