"""A product is written inside a local output when that is on the scratch folder's file system, and is not copied."""

import errno
import os
import struct
from pathlib import Path

import pytest

from agri_destripe.granule.pipeline import process_granule
from agri_destripe.settings import Settings
from agri_destripe.storage import ABSENT, Conflict, local, open_store
from tests.support import deliver, problems_in


@pytest.fixture
def copied(monkeypatch):
    real, sources = local._copy, []
    monkeypatch.setattr(local, "_copy", lambda source, target: (sources.append(source.name), real(source, target)))
    return sources


def published(tmp_path, out):
    outcome = process_granule(deliver(tmp_path / "in", slight=True), str(out), Settings(scratch=tmp_path / "scratch"))
    assert (outcome.status, problems_in(out)) == ("published", [])
    assert [path for path in (out / ".staging").iterdir() if path.is_dir()] == []
    return Path(outcome.product)


def test_the_file_that_was_checked_is_the_one_that_is_published(tmp_path, out, copied):
    assert (published(tmp_path, out).stat().st_nlink, copied.count("product")) == (1, 0)


def test_it_is_copied_where_there_are_no_links(tmp_path, out, copied, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    published(tmp_path, out)
    assert copied.count("product") == 1


def test_it_has_the_default_rights_of_the_output(tmp_path, out):
    # Linux's stored form of an access list: the owner, user 1234, the group, the mask and the others.
    entries = [(1, 7, -1), (2, 5, 1234), (4, 5, -1), (16, 5, -1), (32, 0, -1)]
    out.mkdir()
    try:
        os.setxattr(out, "system.posix_acl_default", b"\2\0\0\0" + b"".join(struct.pack("<HHi", *e) for e in entries))
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    assert struct.pack("<HHi", *entries[1]) in os.getxattr(published(tmp_path, out), "system.posix_acl_access")


def test_a_draft_outlives_a_conflict_and_no_other_file_is_linked(tmp_path, out):
    store, own = open_store(str(out)), tmp_path / "own"
    own.write_bytes(b"first")
    version = store.write("a/b", own)
    own.write_bytes(b"changed")
    assert store.read("a/b")[0] == b"first"
    with store.drafts(tmp_path) as folder:
        (draft := folder / "draft").write_bytes(b"second")
        with pytest.raises(Conflict):
            store.write("a/b", draft, ABSENT)
        store.write("a/b", draft, version)
    assert store.read("a/b")[0] == b"second"


@pytest.mark.parametrize("case", ["another file system", "a file in the way"])
def test_there_is_no_folder_for_drafts(tmp_path, out, case):
    if case == "a file in the way":
        out.touch()
    with open_store(str(out)).drafts(Path("/dev") if case == "another file system" else tmp_path) as folder:
        assert (folder, out.is_dir()) == (None, False)
