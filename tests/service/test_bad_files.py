"""Each is rejected with exit code 4 and one line that names the cause, and nothing is published."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from agri_destripe.text import markdown, printable
from tests.support import cli, deliver, keys, process


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


def content(make):
    return lambda path: path.write_bytes(make(path.read_bytes())) and None


def renamed(old, new):
    return lambda path: path.rename(path.with_name(path.name.replace(old, new)))


def corrupt_chunk(name):
    def apply(path):
        with h5py.File(path) as file:
            chunk = file[name].id.get_chunk_info(0)
        with path.open("r+b") as stream:
            stream.seek(chunk.byte_offset + chunk.size // 2)
            stream.write(b"\xaa" * 8)

    return apply


def replace_band(file, **how):
    del file["Data/NOMChannel09"]
    file.create_dataset("Data/NOMChannel09", **how)


def virtual(file):
    layout = h5py.VirtualLayout((4,), "u2")
    layout[:] = h5py.VirtualSource("elsewhere.h5", "x", (4,))
    file.create_virtual_dataset("view", layout)


BAD = {
    "the file is empty": content(lambda data: b""),
    "truncated": content(lambda data: data[:-1]),
    "an HTML or XML page": content(lambda data: b"\n<!DOCTYPE html><title>404</title>"),
    "gzip-compressed": content(gzip.compress),
    "corrupt": content(lambda data: data[:8] + bytes(len(data) - 8)),
    "band C09 is corrupt": corrupt_chunk("Data/NOMChannel09"),
    "'Data/NOMChannel02' is corrupt": corrupt_chunk("Data/NOMChannel02"),
    "'GIIRS', not AGRI": edit(lambda file: file.attrs.create("Sensor Identification Code", "GIIRS")),
    "FY4C is not supported": renamed("FY4B", "FY4C"),
    "the name says FY4A but the content says 'FY-4B'": renamed("FY4B", "FY4A"),
    "the name says 2025-01-16": renamed("20250115", "20250116"),
    "the name says GEO": renamed("FDI", "GEO"),
    "no resolution of 3000 m": renamed("4000M", "3000M"),
    "cannot be placed on the disk": edit(lambda file: file.attrs.create("Begin Line Number", 2700)),
    "C09 has no usable calibration table": edit(lambda file: file.pop("Calibration/CALChannel09")),
    "differ in shape": edit(lambda file: replace_band(file, shape=(9, 9), dtype="u2")),
    "not an image of counts": edit(lambda file: replace_band(file, shape=(256, 512), dtype="f4")),
    "claim the same channel": edit(lambda file: file.copy("Data/NOMChannel09", "NOMChannel09")),
    "an external link": edit(lambda file: file.__setitem__("link", h5py.ExternalLink("elsewhere.h5", "/"))),
    "'raw' keeps its data in other files": edit(
        lambda f: f.create_dataset("raw", (4,), "u1", external=[("other", 0, 4)])
    ),
    "'view' keeps its data in other files": edit(virtual),
    "needs the HDF5 filter 32999": edit(
        lambda file: file.create_dataset("x", (4,), "u1", compression=32999, allow_unknown_filter=True)
    ),
}
TOO_LARGE = {
    "limit of 24000 a side": edit(lambda file: replace_band(file, shape=(10**6, 10**6), dtype="u2", chunks=True)),
    "the datasets hold": edit(
        lambda file: [file.create_dataset(str(n), (20_000, 20_000), "f8", chunks=True) for n in (1, 2)]
    ),
    "chunks, more than": edit(lambda file: file.create_dataset("x", (2000, 2000), "u1", chunks=(1, 1))),
    "1000 objects": edit(lambda file: [file.create_group(str(number)) for number in range(1001)]),
    "the file has 5368709120 bytes": lambda path: os.truncate(path, 5 * 2**30),
}


@pytest.mark.parametrize("cause", BAD)
def test_is_rejected_with_its_cause(granule, out, cause):
    result = cli("process", BAD[cause](granule) or granule, "--out", out)
    assert (result.exit_code, keys(out, "published", "")) == (4, [])
    ((line,), (logged,)) = result.stdout.splitlines(), result.stderr.splitlines()
    assert line.startswith("rejected") and cause in line and "rejected" in logged


def test_files_past_the_limits_are_refused_under_a_cap_on_memory(tmp_path, out):
    sources = [Path(deliver(tmp_path / "in", slot)) for slot in range(len(TOO_LARGE))]
    for source, damage in zip(sources, TOO_LARGE.values(), strict=True):
        damage(source)
    program = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); "
    program += "from agri_destripe.__main__ import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", program, "process", *sources, "--out", out], capture_output=True, text=True
    )
    assert run.returncode == 4
    assert [cause in line for cause, line in zip(TOO_LARGE, run.stdout.splitlines(), strict=True)] == [True] * 5


def test_damage_anywhere_in_the_metadata_gives_a_verdict_and_never_a_fault(granule, tmp_path):
    whole, rng = np.frombuffer(granule.read_bytes(), "u1"), np.random.default_rng(0)
    for trial in range(12):
        damaged = whole.copy()
        damaged[rng.integers(0, 9000, 12)] = rng.integers(0, 256, 12)
        granule.write_bytes(damaged.tobytes())
        _, (outcome,) = process(granule, "--out", tmp_path / str(trial))
        assert outcome["status"] in ("rejected", "published"), outcome["reason"]


def test_text_from_a_file_stays_text(api, granule, out):
    hostile = "[red]![x](y) <b>|{a}\x1b[2J\n=1"
    edit(lambda file: file.attrs.create("Sensor Identification Code", hostile))(granule)
    result = cli("process", granule.rename(granule.with_name(hostile)), "--out", out)
    assert (result.exit_code, len(result.stdout.splitlines()), len(result.stderr.splitlines())) == (4, 1, 1)
    assert "\x1b" not in result.output and "[red]![x](y) <b>|{a}\\x1b[2J\\n=1" in result.stdout
    report = api.get("/artifacts/granule-report/latest").json()["data"]
    assert markdown(hostile) in report
    assert not any(part in report for part in ("![x]", "<b>", "\x1b", "|{"))


def test_passwords_in_urls_are_masked(granule):
    assert printable("https://me:hush@host/x?X-Amz-Signature=hush&a=1") == "https://***@host/x?***&a=1"
    result = cli("process", granule, "--out", "s3://key:hu/sh@bucket/x")
    assert (result.exit_code, "hu" in result.output) == (2, False)
