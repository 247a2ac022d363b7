"""Copying an HDF5 file object by object, with some datasets left empty to be written anew.

HDF5 leaves a hole where a rewritten chunk lay, and where each dataset is one chunk that adds a third to the file. A
fresh file has none. The other datasets' chunks are copied as they are stored, without being decoded.
"""

from __future__ import annotations

import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5, h5a, h5d, h5f, h5g, h5l, h5o, h5p, h5t


class _Unusual(Exception):
    """The file holds something that a copy of single objects would change."""


def repacked(source: h5py.File, target: Path, emptied: Collection[h5py.Dataset], without: str = "") -> h5py.File:
    """The copy, open for writing. The `emptied` datasets keep all but their values. The root's `without` is left out.

    A file with named types, or with references in a dataset or to a region, is copied byte for byte instead.
    """
    stored, access = source.id.get_create_plist(), h5p.create(h5p.FILE_ACCESS)
    creation = _like(source["/"].id, h5p.FILE_CREATE)
    creation.set_userblock(stored.get_userblock())
    # Whatever could read the input must be able to read this.
    is_old = stored.get_version()[0] < 2
    access.set_libver_bounds(h5f.LIBVER_EARLIEST if is_old else h5f.LIBVER_V18, h5f.LIBVER_LATEST)
    access.set_file_locking(False, True)
    copy = h5py.File(h5f.create(bytes(target), h5f.ACC_TRUNC, creation, access))
    try:
        _Copier(source, copy, {dataset.id for dataset in emptied}).run(without.encode())
    except _Unusual:
        copy.close()
        return _copied_whole(source, target, without)
    except BaseException:
        copy.close()
        raise
    with Path(source.filename).open("rb") as old, target.open("r+b") as new:
        new.write(old.read(stored.get_userblock()))  # HDF5 leaves these bytes alone.
    return copy


def _copied_whole(source: h5py.File, target: Path, without: str) -> h5py.File:
    copy = h5py.File(shutil.copyfile(source.filename, target), "r+", locking=False)
    if without:
        del copy[without]
    return copy


class _Copier:
    def __init__(self, source: h5py.File, target: h5py.File, emptied: set[Any]) -> None:
        self._source, self._target, self._emptied = source, target, emptied
        # Each object's first path. A second link to it stays a link.
        self._paths: dict[Any, bytes] = {}

    def run(self, without: bytes) -> None:
        old, new = self._source["/"].id, self._target["/"].id
        self._paths[old] = b"/"
        self._copy_group(old, new, b"", without)
        # An attribute may refer to any object, as netCDF's dimensions do, so these come last.
        for node, path in self._paths.items():
            for attribute in _attributes(node):
                if attribute.get_type().detect_class(h5t.REFERENCE):
                    h5a.open(h5o.open(new, path), attribute.name).write(self._redirected(_values(attribute)))

    def _copy_group(self, old: Any, new: Any, path: bytes, without: bytes = b"") -> None:
        _copy_attributes(old, new)
        names: list[bytes] = []
        old.links.iterate(names.append, idx_type=_order(old.get_create_plist().get_link_creation_order()))
        for name in (name for name in names if name != without):
            link, naming = old.links.get_info(name), h5p.create(h5p.LINK_CREATE)
            naming.set_char_encoding(link.cset)
            if link.type == h5l.TYPE_SOFT:
                new.links.create_soft(name, old.links.get_val(name), lcpl=naming)
            elif (node := h5o.open(old, name)) in self._paths:
                new.links.create_hard(name, new, self._paths[node], lcpl=naming)
            else:
                self._paths[node] = path + b"/" + name
                self._copy_object(node, old, new, name, naming)

    def _copy_object(self, node: Any, old: Any, new: Any, name: bytes, naming: Any) -> None:
        if isinstance(node, h5t.TypeID) or (
            isinstance(node, h5d.DatasetID) and node.get_type().detect_class(h5t.REFERENCE)
        ):
            raise _Unusual
        if isinstance(node, h5d.DatasetID) and node not in self._emptied:
            h5o.copy(old, name, new, name, lcpl=naming)
            return
        if isinstance(node, h5g.GroupID):
            self._copy_group(node, h5g.create(new, name, naming, _like(node, h5p.GROUP_CREATE)), self._paths[node])
        else:
            (creation := node.get_create_plist()).set_obj_track_times(False)
            _copy_attributes(node, h5d.create(new, name, node.get_type(), node.get_space(), creation, naming))

    def _redirected(self, values: Any) -> Any:
        """With each reference leading to the copy of its object."""
        if isinstance(values, h5py.RegionReference):
            raise _Unusual
        if isinstance(values, h5py.Reference):
            return self._target[self._paths[self._source[values].id]].ref if values else values
        if isinstance(values, np.ndarray) and values.dtype.names:
            for field in values.dtype.names:
                self._redirected(values[field])
        elif isinstance(values, np.ndarray) and values.dtype.hasobject:
            for index in np.ndindex(values.shape):
                values[index] = self._redirected(values[index])
        return values


def _like(group: Any, kind: Any) -> Any:
    """Properties for a new group or file. A group's own also say where its links are stored, so they cannot be used."""
    creation, fresh = group.get_create_plist(), h5p.create(kind)
    fresh.set_link_creation_order(creation.get_link_creation_order())
    fresh.set_attr_creation_order(creation.get_attr_creation_order())
    fresh.set_obj_track_times(False)
    return fresh


def _order(tracking: int) -> int:
    return int(h5.INDEX_CRT_ORDER if tracking & h5p.CRT_ORDER_TRACKED else h5.INDEX_NAME)


def _attributes(node: Any) -> list[Any]:
    names: list[bytes] = []
    h5a.iterate(node, names.append, index_type=_order(node.get_create_plist().get_attr_creation_order()))
    return [h5a.open(node, name) for name in names]


def _copy_attributes(old: Any, new: Any) -> None:
    for attribute in _attributes(old):
        kind = attribute.get_type()
        copy = h5a.create(new, attribute.name, kind, attribute.get_space())
        if attribute.shape is None or 0 in attribute.shape or kind.detect_class(h5t.REFERENCE):
            continue
        if _has_pointers(attribute):
            copy.write(_values(attribute))
        else:  # The very bytes, whatever NumPy would make of their type.
            attribute.read(raw := np.empty(attribute.shape, f"V{kind.get_size()}"), mtype=kind)
            copy.write(raw, mtype=kind)


def _has_pointers(attribute: Any) -> bool:
    try:
        return bool(attribute.dtype.hasobject)
    except (TypeError, ValueError):
        return False


def _values(attribute: Any) -> Any:
    if attribute.shape is None or attribute.dtype.subdtype:
        raise _Unusual
    attribute.read(values := np.zeros(attribute.shape, attribute.dtype))
    return values
