"""What Windows does in another way. These tests use nothing that it lacks, so they can be run there too."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from agri_destripe.machine.files import of_any_length
from agri_destripe.scratch import locked, scratch_folder
from agri_destripe.settings import Settings
from agri_destripe.storage import ABSENT, Conflict, open_file, open_store
from agri_destripe.text import label_of
from tests.support import COMMAND, slot_name


def test_a_child_whose_parent_does_not_end_a_hang_ends_itself():
    program = "from agri_destripe.granule import child; child._GRACE_SECONDS = 0; "
    program += "child._reply(abs, (1,), 0.1); import time; time.sleep(0.3); print('idle', flush=True); "
    program += "child._reply(pow, (7, 7**11), 0.1)"  # Holds the interpreter lock throughout.
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (1, "idle\n", "")


def test_a_lock_keeps_out_its_own_process_too_until_it_is_let_go(tmp_path):
    with locked(tmp_path / "lock"), pytest.raises(TimeoutError), locked(tmp_path / "lock", 0):
        pass
    with locked(tmp_path / "lock", 0):
        assert (tmp_path / "lock").exists()


def test_a_work_folder_in_use_is_kept_and_an_abandoned_one_is_not(tmp_path):
    with scratch_folder(tmp_path) as in_use:
        (abandoned := tmp_path / "agri-destripe-work-abandoned").mkdir()
        with scratch_folder(tmp_path):
            assert (in_use.exists(), abandoned.exists()) == (True, False)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


def test_rivals_lose_no_conditional_write_of_the_same_size(out):
    store = open_store(str(out))
    store.write("count", b"00", ABSENT)

    def add_one(_):
        for _ in range(1000):
            with suppress(Conflict, PermissionError):  # Windows does not replace a file that a rival is reading.
                content, version = store.read("count")
                return store.write("count", b"%02d" % (int(content) + 1), version)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add_one, range(15)))
    assert store.read("count")[0] == b"15"


def test_a_long_key_has_its_bytes_and_one_version_however_it_is_asked_for(out):
    store, key, content = open_store(str(out / "数据")), f"ledger/{'d' * 100}/{'f' * 220}", b"\r\n\n\x1a"
    version = store.write(key, content)
    assert store.read(key) == (content, version)
    assert (
        [(entry.key, entry.version) for entry in store.list()] == [(key, store.stat(key).version)] == [(key, version)]
    )
    assert store.delete(key, version)
    shutil.rmtree(of_any_length(out))


def test_a_location_has_forward_slashes_and_leads_back_to_its_file(out):
    open_store(str(out)).write("a/b", b"content")
    location = open_store(str(out)).location("a/b")
    store, key = open_file(location)
    assert (location.endswith("/out/a/b"), store.read(key)[0]) == (True, b"content")
    assert label_of(str(out / str(slot_name(0)))) == slot_name(0).label


def test_a_drive_is_neither_a_scheme_nor_a_password():
    assert open_store("D://data").location().endswith("D:/data")
    assert Settings(scratch="D:/me@work/x").scratch == Path("D:/me@work/x")


def test_a_pattern_that_matches_nothing_is_no_file_and_a_folder_is_none_either(tmp_path):
    (tmp_path / "folder").mkdir()
    assert open_store(str(tmp_path)).stat("FY4*.HDF") is None
    with pytest.raises(IsADirectoryError):
        open_store(str(tmp_path)).read("folder")


def test_a_name_that_the_code_page_lacks_is_spelt_out(out):
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = subprocess.run([*COMMAND, "process", "风云.HDF", "--out", out], env=variables, capture_output=True)
    assert (run.returncode, run.stdout.strip()) == (4, rb"rejected \u98ce\u4e91.HDF: there is no such file")
