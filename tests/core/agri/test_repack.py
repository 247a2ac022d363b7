"""The copy is held against the original by plain h5py and by netCDF."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

from destripe_core.agri.repack import repacked

VALUES = np.random.default_rng(0).integers(0, 4096, (200, 300)).astype(">u2")


def copied(name="a"):
    """With one dataset written anew."""
    with h5py.File("old.h5") as old, repacked(old, Path("new.h5"), [old[name]]) as new:
        new[name][...] = old[name][...]
    return h5py.File("old.h5"), h5py.File("new.h5")


def described(node):
    attributes = [(name, node.attrs.get_id(name).get_type().encode(), repr(node.attrs[name])) for name in node.attrs]
    if isinstance(node, h5py.Dataset):
        storage = node.id.get_type().encode(), node.maxshape, node.chunks, node._filters, node.fillvalue
        return attributes, repr(storage), repr(node[()]), node[()].tobytes() if node.dtype.kind == "u" else None
    links = ((name, node.get(name, getlink=True)) for name in node)
    return attributes, [(name, getattr(link, "path", None) or described(node[name])) for name, link in links]


@pytest.mark.parametrize("options", [{}, {"libver": "latest", "track_order": True}, {"userblock_size": 512}])
@pytest.mark.parametrize(
    "storage", [{}, {"compression": 6, "fillvalue": 7}, {"compression": "lzf", "fletcher32": True}]
)
def test_objects_links_attributes_and_their_order_survive(options, storage):
    with h5py.File("old.h5", "w", **options) as file:
        group = file.create_group("z 风云", track_order=options.get("track_order"))
        file.create_dataset("a", data=VALUES, track_order=options.get("track_order"), **storage)
        group["b"], group["again"], file["soft"], file["nowhere"] = (
            VALUES,
            file["a"],
            h5py.SoftLink("/a"),
            h5py.SoftLink("/x"),
        )
        file["text"] = ["one", "two"]
        for node in (file, group, file["a"], group["b"]):
            node.attrs.update(
                {"z/slash": np.bytes_(b"\xb7\xe7 a\0b"), "text": "风", "empty": h5py.Empty("f4"), "none": []}
            )
            node.attrs.update({"pair": np.array([(1, 2.5)], ">i2,f8"), "flag": True, "texts": ["a", "bb"]})
            node.attrs.update(
                {f"many {n}": n for n in range(12)} | ({"large": np.arange(20_000)} if "libver" in options else {})
            )
    with Path("old.h5").open("r+b") as stream:
        stream.write(b"a user's block"[: options.get("userblock_size", 0)])
    old, new = copied()
    assert described(new) == described(old)
    assert new["a"] == new["z 风云/again"]
    assert Path("new.h5").read_bytes()[:8] == Path("old.h5").read_bytes()[:8]
    assert new.id.get_create_plist().get_version() <= old.id.get_create_plist().get_version()


def test_netcdf_keeps_its_dimensions():
    with netCDF4.Dataset("old.h5", "w") as file:
        dimensions = file.createDimension("y", 200), file.createDimension("x", 300)
        for name in "ab":
            file.createVariable(name, "u2", dimensions, compression="zlib")[:] = VALUES
        file.createVariable("x", "f4", ["x"])[:] = np.arange(300)
    old, new = copied()
    assert {new[reference].name for reference, _ in new["x"].attrs["REFERENCE_LIST"]} == {"/a", "/b"}
    old.close(), new.close()
    with netCDF4.Dataset("new.h5") as file:
        assert [(name, each.dimensions) for name, each in file.variables.items()] == [
            ("a", ("y", "x")),
            ("b", ("y", "x")),
            ("x", ("x",)),
        ]
        np.testing.assert_array_equal(file["a"], VALUES)


@pytest.mark.parametrize("unusual", ["region", "references", "type"])
def test_what_cannot_be_copied_object_by_object_is_kept_all_the_same(unusual):
    with h5py.File("old.h5", "w") as file:
        file["a"] = VALUES
        if unusual == "region":
            file.attrs["corner"] = file["a"].regionref[:2, :2]
        else:
            file["b"] = np.dtype("u2") if unusual == "type" else [file["a"].ref]
    _, new = copied()
    if unusual == "region":
        np.testing.assert_array_equal(new["a"][new.attrs["corner"]], VALUES[:2, :2])
    else:
        assert new["b"].dtype == "u2" if unusual == "type" else new[new["b"][0]] == new["a"]
