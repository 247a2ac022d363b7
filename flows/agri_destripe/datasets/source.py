"""The version of a file that was opened. It holds nothing open, and can be sent to another process."""

from __future__ import annotations

import os
import pickle
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self, cast
from weakref import WeakValueDictionary

import h5py
from numpy.typing import NDArray

import destripe_core
from destripe_core.agri.chunks import Window, read_array, whole_chunks
from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.granule import Granule, open_granule
from destripe_core.agri.names import PACKED

from ..settings import Settings
from ..storage import open_file
from ..storage.ranges import RangeStream
from . import recent
from .workspace import Workspace

# Datasets of the same file and settings share their work.
_workspaces: WeakValueDictionary[tuple[object, ...], Workspace] = WeakValueDictionary()
# A worker of dask's cluster drops its arrays between computations, and would correct the same bands again.
_kept_for_pickles: deque[Workspace] = deque(maxlen=8)
_lock = threading.Lock()


@dataclass(frozen=True)
class Layer:
    """A 2-D dataset of the file. It has no `chunks` if it is stored in one plain piece."""

    path: str
    shape: tuple[int, int]
    chunks: tuple[int, int] | None

    @classmethod
    def of(cls, granule: Granule, path: str) -> Layer:
        dataset = granule.datasets.get(path)
        if dataset is None or dataset.shape != granule.header.shape or dataset.dtype.kind not in "iu":
            raise BadGranule(f"the product has lost /{path}, or that is not an image of its size")
        return cls(path, dataset.shape, dataset.chunks)


class Source:
    """Every read gives bytes of the version that was opened, or raises OSError."""

    def __init__(self, location: str, settings: Settings) -> None:
        store, key = open_file(location, settings)
        if not key or (entry := store.stat(key)) is None:
            raise BadGranule("there is no such file")
        if control_file := store.unfinished(key):
            raise OSError(f"{location} is still being downloaded: {control_file} lies beside it")
        self.location, self.entry, self.settings = store.location(key), entry, settings
        self.release = destripe_core.__version__  # Dask's names are made from all that is pickled.
        self.was_pickled = False
        self._held: Workspace | None = _shared_workspace(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"was_pickled": True, "_held": None}

    def __deepcopy__(self, _: object) -> Self:
        return self

    @property
    def workspace(self) -> Workspace:
        held = self._held
        if held is None or held.process != os.getpid():
            held = self._held = _shared_workspace(self)
        return held

    def close(self) -> None:
        """Give up the temporary folder and the decoded chunks. As with any engine, a later read still works."""
        with _lock:
            if self._held and self._held in _kept_for_pickles:
                _kept_for_pickles.remove(self._held)
        self._held = None

    @contextmanager
    def granule(self) -> Iterator[Granule]:
        """For the header, the tables and whatever else is small."""
        with self._stream() as (stream, name), open_granule(stream, name) as granule:
            yield granule

    def read(self, layer: Layer, window: Window) -> NDArray[Any]:
        """A window of a 2-D dataset, read-only. Only the chunks that it touches are decoded."""
        block = whole_chunks(window, layer.chunks or (1, 1), layer.shape)

        def decode() -> NDArray[Any]:
            what = f"{layer.path} of {self.location}"
            with self._stream() as (stream, _), blaming_the_file(what), h5py.File(stream, "r") as file:
                return read_array(file[layer.path], block)

        workspace = self.workspace
        if workspace.copy is None:
            workspace.check_unchanged()
        key = layer.path, *((part.start, part.stop) for part in block)
        rows, columns = (
            slice(part.start - whole.start, part.stop - whole.start, part.step)
            for part, whole in zip(window, block, strict=True)
        )
        return recent.remembered(workspace.id, key, decode)[rows, columns]

    @contextmanager
    def _stream(self) -> Iterator[tuple[BinaryIO, str]]:
        """And the file's name. It is the private copy if there is one, and a compressed file can be read only so."""
        workspace = self.workspace
        if workspace.copy or Path(workspace.key).suffix.lower() in PACKED:
            copy = workspace.fetched()
            with copy.path.open("rb") as stream:
                yield stream, copy.file_name
            return
        ranges = RangeStream(workspace.read_range, self.entry.size)
        try:
            yield cast(BinaryIO, ranges), workspace.key
        finally:
            workspace.check_unchanged()  # A file may be written to in place, even while one range is read.
            if ranges.failure:
                raise ranges.failure


def _shared_workspace(source: Source) -> Workspace:
    key = os.getpid(), source.location, source.entry.version, pickle.dumps(source.settings.model_dump())
    with _lock:
        if (workspace := _workspaces.get(key)) is None:
            workspace = _workspaces[key] = Workspace(source.location, source.entry, source.settings)
            if source.was_pickled:
                _kept_for_pickles.append(workspace)
        return workspace
