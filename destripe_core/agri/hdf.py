"""Opening an untrusted HDF5 file: what it is if it is none, the limits on its size, and no way out of it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

import h5py

from destripe_core.agri.errors import BadGranule, blaming_the_file
from destripe_core.agri.limits import MOST_CHUNKS, MOST_DECOMPRESSED_BYTES, MOST_OBJECTS, MOST_PIXELS_A_SIDE

_OTHER_FORMATS = {
    b"<": "an HTML or XML page, such as a server's error message",
    b"\x1f\x8b": "gzip-compressed",
    b"BZh": "bzip2-compressed",
    b"PK": "a zip archive",
    b"CDF": "classic netCDF",
    b"\x0e\x03\x13\x01": "HDF4",
}


@contextmanager
def open_checked(source: Path | BinaryIO) -> Iterator[tuple[h5py.File, dict[str, h5py.Dataset]]]:
    """The file, read-only, and all its datasets by path. A stream must be at its start, and able to seek."""
    with source.open("rb") if isinstance(source, Path) else nullcontext(source) as stream:
        head = stream.read(256)
    if not head:
        raise BadGranule("the file is empty")
    with blaming_the_file("the file's header"):
        try:
            file = _opened(source) if isinstance(source, Path) else h5py.File(source, "r")
        except OSError as error:
            if "file signature not found" in str(error):
                head = head.removeprefix(b"\xef\xbb\xbf").lstrip()
                kind = next((f": it is {kind}" for magic, kind in _OTHER_FORMATS.items() if head.startswith(magic)), "")
                raise BadGranule(f"not an HDF5 file{kind}") from None
            if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
                raise BadGranule(f"the file is truncated: {sizes[1]} of {sizes[2]} bytes") from error
            raise
    with file:
        with blaming_the_file("the file's structure"):
            datasets = _datasets(file)
        yield file, datasets


def _opened(path: Path) -> h5py.File:
    """Without a lock, which some file systems refuse. If this process has it open already, HDF5 needs the same way."""
    for locking in (False, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "flag values don't match" not in str(error):
                raise
    return h5py.File(path, "r", locking=True)


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    links: list[tuple[bytes, int]] = []

    def note(name: bytes, info: h5py.h5l.LinkInfo) -> bool | None:
        links.append((name, info.type))
        return len(links) > MOST_OBJECTS or None

    # Visiting links, unlike opening them, follows none to another file.
    file.id.links.visit(note, info=True)
    if len(links) > MOST_OBJECTS:
        raise BadGranule(f"the file holds more than the limit of {MOST_OBJECTS} objects")
    found, size = {}, 0
    for link, kind in links:
        name = link.decode(errors="replace")
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            raise BadGranule(f"{name!r} is an external link, which is never followed")
        if kind == h5py.h5l.TYPE_HARD and isinstance(node := file[link], h5py.Dataset):
            size += _checked_size(name, node)
            found[name] = node
    if size > MOST_DECOMPRESSED_BYTES:
        raise BadGranule(f"the datasets hold {size} bytes, more than the limit of {MOST_DECOMPRESSED_BYTES}")
    return found


def _checked_size(name: str, dataset: h5py.Dataset) -> int:
    storage = dataset.id.get_create_plist()
    if storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count():
        raise BadGranule(f"{name!r} keeps its data in other files, which are never opened")
    for code, *_ in map(storage.get_filter, range(storage.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise BadGranule(f"{name!r} needs the HDF5 filter {code}, which is not installed; see HDF5_PLUGIN_PATH")
    shape, chunks = dataset.shape or (), dataset.chunks
    if any(side > MOST_PIXELS_A_SIDE for sides in (shape, chunks or ()) if len(sides) > 1 for side in sides):
        raise BadGranule(
            f"{name!r} has shape {shape} in chunks of {chunks}, past the limit of {MOST_PIXELS_A_SIDE} a side"
        )
    if chunks:
        grid = [-(-side // chunk) for side, chunk in zip(shape, chunks, strict=True)]
        if math.prod(grid) > MOST_CHUNKS:
            raise BadGranule(f"{name!r} has {math.prod(grid)} chunks, more than the limit of {MOST_CHUNKS}")
        shape = (math.prod(grid), *chunks)
    return int(math.prod(shape) * dataset.id.get_type().get_size())
