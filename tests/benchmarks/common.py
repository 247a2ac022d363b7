"""What the benchmarks share. Each is a generator of lines, given a work folder; name some to run only those."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.isolation import isolate
from tests.support import ROOT

DATA = ROOT.parent / "shared" / "data"


def real_disk():
    return next(DATA.glob("FY4B*4000M*.HDF"))


def timed(function, *arguments, **options):
    return clocked(function, *arguments, **options)[1]


def main(*benchmarks):
    if not DATA.is_dir():
        sys.exit("the benchmarks need the real imagery in ../shared/data")
    for benchmark in benchmarks:
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n## {benchmark.__name__}\n", flush=True)
            with tempfile.TemporaryDirectory() as work:
                isolate(work)
                for line in benchmark(Path(work)):
                    print(line, flush=True)


def table(header, rows):
    yield f"| {' | '.join(header)} |"
    yield "|" + "---|" * len(header)
    for row in rows:
        yield f"| {' | '.join(row)} |"


def peak_megabytes(*command):
    """The peak resident memory of a process, added to that of each child. Linux keeps those, so none is missed."""
    process, peaks = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), {}
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            for one in (process, *process.children(recursive=True)):
                if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{one.pid}/status").read_text()):
                    peaks[one.pid] = 1024 * int(found[1])
        time.sleep(0.05)
    assert process.returncode == 0
    return sum(peaks.values()) / 1e6


def clocked(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start
